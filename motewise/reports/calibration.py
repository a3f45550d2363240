"""The report of `motewise doctor --calibrate`."""

from collections.abc import Iterator
from statistics import median

from hil.flashing.calibration import Calibration
from hil.flashing.diagnosis import SMALL_ANTENNA_HINT

_MIN_REPLY_RATIO = 0.8  # Two adjacent boards should lose almost no frames.


def format_calibration(data: Calibration) -> Iterator[str]:
    yield f"handling    {data.handling_ms:.1f} ms for a frame"
    replies = f"{len(data.round_trips_ms)} of {data.ping_count} pings answered"
    if trips := data.round_trips_ms:
        yield f"round trip  {median(trips):.1f} ms, from {trips[0]:.1f} to {trips[-1]:.1f}; {replies}"
    else:
        yield f"round trip  not measured: {replies if data.ping_count else 'name a second board with --peer'}"
    if len(trips) < _MIN_REPLY_RATIO * data.ping_count:
        hint = f"; {SMALL_ANTENNA_HINT}" if data.flashed_profile.name.startswith("esp32-c3") else ""
        yield f"warning     frames are lost: check both boards' antennas and supplies{hint}"
    if sleep := data.sleep:
        yield f"light wake  {sleep.wake_ms:.1f} ms until the radio listens"
        yield f"deep wake   {sleep.boot_ms:.0f} ms until the agent runs"
        yield f"drift       {sleep.drift_ppm:+.0f} ± {sleep.drift_error_ppm:.0f} ppm asleep"
    else:
        yield "sleep       not measured: this board stays on Wi-Fi, or is not an ESP32"
