"""`motewise doctor --calibrate`: measure round trip, wake-up times and sleep drift for a profile."""

import ast
import json
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from statistics import median
from typing import Any

from controller.network.radios import RADIOS, HardwareRadio
from hil.flashing.connection import BoardError, Connection
from hil.flashing.inspection import load_probe, require_installed, restart_agent, wait_for_agent

FRAME_BYTES = 48
"""Size of a frame that carries one aggregate."""

_MAX_PINGS = 30
_ECHO_TIMEOUT_MS = 300  # In addition to the airtime.
_DUTY_FRACTION = 0.25  # Maximum fraction of the hourly duty-cycle budget that pings may use.
_QUANTILE = 0.9  # Fraction of round trips that the profile's turnaround must cover.
_LIGHT_SLEEPS = 5
_TIME_SAMPLES = 20
_TIME_ERROR_MS = 2  # Total for two clock comparisons over USB, whose frames are 1 ms apart.
_DRIFT_MARGIN = 1.5  # RC oscillator drift varies with temperature, and only one is measured.
_RADIO_KEYS = ("module", "channel", "chip")

Notify = Callable[[str], None]


@dataclass(frozen=True)
class SleepMeasurement:
    """A board's wake-up times, and its clock drift during sleep."""

    wake_ms: float
    boot_ms: float
    drift_ppm: float
    """Positive if the clock runs fast."""
    drift_error_ppm: float


@dataclass(frozen=True)
class Calibration:
    """The measurements of one board, and the profile that it was flashed with."""

    flashed_profile: HardwareRadio
    handling_ms: float
    round_trips_ms: list[float]
    """Round-trip times of the answered pings, in ascending order."""
    ping_count: int
    sleep: SleepMeasurement | None

    def derive_profile(self) -> HardwareRadio:
        """Return the calibrated profile. No current is measured: energies use the flashed powers."""
        old = self.flashed_profile
        if self.round_trips_ms:
            round_trip_ms = self.round_trips_ms[math.ceil(_QUANTILE * len(self.round_trips_ms)) - 1]
            turnaround_ms = max(1, math.ceil(round_trip_ms / 2 - old.get_airtime_ms(FRAME_BYTES)))
        else:  # The driver's latency is unknown, and assumed to equal the handling time.
            turnaround_ms = max(old.turnaround_ms, math.ceil(2 * self.handling_ms))
        new = replace(old, turnaround_ms=turnaround_ms)
        if (sleep := self.sleep) is None:
            return new
        drift_ppm = _DRIFT_MARGIN * (abs(sleep.drift_ppm) + sleep.drift_error_ppm)
        boot_ms = max(1, math.ceil(sleep.boot_ms))
        return replace(
            new,
            drift_ppm=math.ceil(drift_ppm / 100) * 100,
            wake_j=round(max(sleep.wake_ms, 1) / 1000 * old.listen_w, 6),
            boot_ms=boot_ms,
            boot_j=old.boot_j and round(old.boot_j * boot_ms / old.boot_ms, 6),
        )


def format_profile(profile: HardwareRadio) -> str:
    """Return `profile` as JSON for `--profile` and network files, omitting built-in values."""
    fields = asdict(profile)
    if not isinstance(built_in := RADIOS.get(profile.name), HardwareRadio):
        return json.dumps(fields)
    changed = {name: value for name, value in fields.items() if value != getattr(built_in, name)}
    return json.dumps({"like": profile.name, **changed})


def calibrate_board(port: str, peer_port: str | None, sleep_s: float, notify: Notify) -> Calibration:
    """Measure the board at `port`, with `peer_port` echoing pings. Both are always restarted."""
    with _open_probe(port, notify) as (board, settings):
        profile = HardwareRadio(**settings["profile"])
        handling_ms = board.evaluate(f"measure_handling_us({FRAME_BYTES})") / 1000
        pings, round_trips_ms, sleep = 0, [], None
        if peer_port:
            with _open_probe(peer_port, notify) as (peer, peer_settings):
                if any(settings["radio"].get(key) != peer_settings["radio"].get(key) for key in _RADIO_KEYS):
                    raise BoardError("the two boards have different radios or channels")
                peer.start("echo_pings(radio)")
                budget_ms = _DUTY_FRACTION * profile.duty_cycle * 3_600_000
                pings = max(1, min(_MAX_PINGS, int(budget_ms / profile.get_airtime_ms(FRAME_BYTES))))
                try:
                    round_trips_ms = _measure_round_trips(board, profile, pings)
                finally:
                    peer.interrupt()
        if "wifi" not in settings and board.evaluate("hasattr(machine,'wake_reason')"):
            notify(f"{port}: sleeping for {sleep_s:g} s")
            sleep = _measure_sleep(board, sleep_s)
    return Calibration(profile, handling_ms, round_trips_ms, pings, sleep)


@contextmanager
def _open_probe(port: str, notify: Notify) -> Iterator[tuple[Connection, dict[str, Any]]]:
    with Connection(port, lambda text: notify(f"{port}: {text}")) as board:
        try:
            settings = require_installed(board)
            board.soft_reset()
            load_probe(board)
            board.run("radio=start_radio()")
            yield board, settings
        except BoardError:
            with suppress(BoardError):
                board.restart(None)
            raise
        restart_agent(board, settings["address"])


def _measure_round_trips(board: Connection, profile: HardwareRadio, pings: int) -> list[float]:
    timeout_ms = math.ceil(2 * profile.get_airtime_ms(FRAME_BYTES)) + _ECHO_TIMEOUT_MS
    times_us = [board.evaluate(f"time_ping_us(radio,{n},{FRAME_BYTES},{timeout_ms})") for n in range(pings)]
    return sorted(time_us / 1000 for time_us in times_us if time_us is not None)


def _measure_offset_ms(board: Connection) -> float:
    """Return the board's clock minus the host's, from the sample with the lowest latency."""
    lines = board.read_timed_lines(f"print_times({_TIME_SAMPLES})", _TIME_SAMPLES)
    offsets_ns = [int(line) - host_ns for host_ns, line in lines if line.strip().isdigit()]
    if not offsets_ns:
        raise BoardError("the board did not report its clock; try another cable")
    return max(offsets_ns) / 1e6


def _measure_sleep(board: Connection, sleep_s: float) -> SleepMeasurement:
    light_ms, deep_ms = round(sleep_s * 500 / _LIGHT_SLEEPS), round(sleep_s * 500)
    before_ms = _measure_offset_ms(board)
    board.start(f"run_sleep_cycle(radio,{light_ms},{_LIGHT_SLEEPS},{deep_ms})")
    wait_for_agent(board, sleep_s)
    board.interrupt()
    load_probe(board)
    gain_ms = _measure_offset_ms(board) - before_ms
    rtc_data, ready_ns = board.evaluate("take_sleep_results()")
    try:
        wakes_us, alarm_ns = ast.literal_eval(rtc_data.decode())
    except (ValueError, SyntaxError):
        raise BoardError("the board was reset or lost power while it slept; try again") from None
    slept_ms = _LIGHT_SLEEPS * light_ms + deep_ms
    wake_ms = median(wakes_us) / 1000
    # With no saved state the agent also starts its radio before it is ready, which `wake_j` accounts for.
    boot_ms = max(0, (ready_ns - alarm_ns) / 1e6 - wake_ms)
    return SleepMeasurement(wake_ms, boot_ms, gain_ms / slept_ms * 1e6, _TIME_ERROR_MS / slept_ms * 1e6)
