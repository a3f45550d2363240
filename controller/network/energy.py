"""The planner's model of the energy that `node_agent.core` consumes under field conditions.

docs/protocol.md derives the terms; `python -m benchmarks field` validates them against the emulator.
"""

import math
from typing import NamedTuple

import numpy as np

from controller.arrays import Floats
from controller.network.radios import MAX_LIGHT_SLEEP_MS, RC_DRIFT_PPM, SLEEP_ERROR_PPM, HardwareRadio, Radio
from protocol.config import ACK_COPIES, MIN_ATTEMPTS, SHORT_AIRTIME_MS, TYPICAL_FRAME_BYTES
from protocol.frames import ACK_BYTES

CAUSES = ("sleep", "boot", "processor", "guard", "data", "control")

LEAF_MS = 20
"""Processor time per round to sample and send."""
RELAY_MS = 25
"""Additional processor time to receive and merge."""

_MEAN_TURNAROUND = 1.29
"""Ratio of mean to nominal turnaround: a nominal 8 ms takes 6 to 14 ms, and occasionally 6 ms more."""
_WANDER = 150 / 3300
"""Standard deviation of a sleep clock's rate, as a fraction of the profile's drift."""
_WANDER_MS = 3_600_000
"""Time constant of the sleep clock's frequency wander."""
_SLEEP_ERROR = SLEEP_ERROR_PPM / math.sqrt(3) / RC_DRIFT_PPM
"""Standard deviation of each sleep's own rate error, as a fraction of the profile's drift."""
_STALE_PARENT = 1.5
"""Factor on a pair's clock error, because a sleeping parent propagates time that is one period old."""
_SAMPLE_NOISE_MS = 4
_GUARD_SIGMAS = 3
_FADE_FRACTION = 67 / (47 * 60 + 67)
"""Fraction of time for which a link's PDR is multiplied by `_FADE_DEPTH`."""
_FADE_DEPTH = 0.25
_BEACON_BUDGET = 0.05
"""Maximum fraction of a leaf's energy spent on beacons, subject to `_MAX_BEACON_INTERVAL`."""
_MAX_BEACON_INTERVAL = 4
"""Longest interval, in uplink periods, at which an orphan finds a parent before its operands expire."""
_AWAKE_MS = 2000
"""Time that a mote spends in light sleep between waking from deep sleep and its slot."""
_SLOT_ATTEMPTS = 12
"""Attempts per slot if the receiver sleeps. In a deep fade they deliver a frame 19 times in 20."""
_ATTEMPTS_RANGE = (6, 20)
"""Bounds on attempts if the receiver always listens; they may cost twice the rest of a round."""


class HopCost(NamedTuple):
    """Energy of one frame over each link of an array, in joules."""

    send_j: Floats
    receive_j: Floats
    guard_j: float
    """The portion of `send_j` or `receive_j` that is spent on guard time."""


def get_attempt_ms(radio: Radio, size: int = TYPICAL_FRAME_BYTES) -> int:
    """Return the duration of a failed attempt: a frame of `size` bytes plus the ACK timeout."""
    if not isinstance(radio, HardwareRadio):
        return 1
    airtime_ms = radio.get_airtime_ms(size) + radio.get_airtime_ms(ACK_BYTES)
    return int(airtime_ms + 3 * _MEAN_TURNAROUND * radio.turnaround_ms) + 2


def get_nominal_turnaround_ms(observed_ms: float) -> int:
    """Return the profile's `turnaround_ms` for boards whose mean turnaround is `observed_ms`."""
    return round(observed_ms / _MEAN_TURNAROUND)


def get_clock_error_ms(radio: Radio, span_ms: float, sleep_ms: float) -> float:
    """Return the standard deviation of the offset of two sleep clocks, `span_ms` after synchronisation.

    Each clock is corrected by its mean rate over the previous span. For an Ornstein-Uhlenbeck rate, the
    means of two short spans differ with a variance of 4/3 span/τ times the variance of the rate. Each
    sleep of `sleep_ms` adds an independent error, in this span and in the correction from the previous one.
    """
    if not radio.drift_ppm:
        return 0.0
    change = math.sqrt(min(4 / 3 * span_ms / _WANDER_MS, 1.0))
    sleep_error = _SLEEP_ERROR * math.sqrt(2 * min(sleep_ms / span_ms, 1.0))
    single_ms = math.hypot(_WANDER * change, sleep_error) * radio.drift_ppm * 1e-6 * span_ms
    return math.hypot(math.sqrt(2) * _STALE_PARENT * single_ms, _SAMPLE_NOISE_MS * radio.turnaround_ms / 8)


def compute_guard_ms(radio: Radio, span_ms: float, sleep_ms: float) -> int:
    return math.ceil(_GUARD_SIGMAS * get_clock_error_ms(radio, span_ms, sleep_ms))


def get_mean_boot_j(radio: HardwareRadio, sample_share: float) -> float:
    """Return the mean energy of a wake from deep sleep, if the fraction `sample_share` only samples."""
    return (radio.boot_j or 0.0) * (1 - sample_share * (1 - radio.sample_boot_ratio))


def get_min_deep_sleep_ms(radio: Radio, sample_share: float = 0.0) -> int:
    """Return the shortest idle time for which deep sleep is cheaper than light sleep; 0 if it never is."""
    if not isinstance(radio, HardwareRadio) or radio.boot_j is None or radio.deep_sleep_w >= radio.sleep_w:
        return 0
    break_even_s = get_mean_boot_j(radio, sample_share) / (radio.sleep_w - radio.deep_sleep_w)
    return max(math.ceil(1000 * break_even_s), 15_000 + radio.boot_ms)


def is_sleep_deep(radio: Radio, span_ms: float, sample_share: float) -> bool:
    """Return whether a mote that wakes every `span_ms` uses deep sleep."""
    return 0 < get_min_deep_sleep_ms(radio, sample_share) <= span_ms - _AWAKE_MS


def get_max_idle_listen_ms(radio: Radio) -> int:
    """Return the longest idle time for which listening is cheaper than another wake-up."""
    return int(1000 * radio.wake_j / radio.listen_w) if isinstance(radio, HardwareRadio) else 0


def get_sleep_energy_j(
    radio: HardwareRadio, span_ms: float, deep: bool = True, sample_share: float = 0.0
) -> dict[str, float]:
    """Return the energy of sleeping for `span_ms` between two wake-ups, by cause."""
    if deep and is_sleep_deep(radio, span_ms, sample_share):
        awake_ms = _AWAKE_MS * (1 - sample_share)
        sleep_j = (radio.deep_sleep_w * (span_ms - awake_ms) + radio.sleep_w * awake_ms) / 1000
        return {"sleep": sleep_j, "boot": get_mean_boot_j(radio, sample_share)}
    return {"sleep": radio.sleep_w * span_ms / 1000}


def get_beacon_j(radio: HardwareRadio) -> float:
    transmit_mj = _get_tx_excess_w(radio) * radio.get_airtime_ms(TYPICAL_FRAME_BYTES)
    return (radio.listen_w * get_attempt_ms(radio) + transmit_mj) / 1000


def get_beacon_interval(radio: Radio, uplink_ms: int) -> int:
    if not (isinstance(radio, HardwareRadio) and radio.sleeps):
        return 0
    budget_j = _BEACON_BUDGET * _get_leaf_j(radio, uplink_ms)
    return min(math.ceil(get_beacon_j(radio) / budget_j), _MAX_BEACON_INTERVAL)


def get_fade_attempts(radio: Radio, span_ms: int, receiver_sleeps: bool) -> int:
    """Return the number of attempts that a slot allows in order to tolerate a fade."""
    if not isinstance(radio, HardwareRadio):
        return 1
    if receiver_sleeps or not radio.sleeps:
        return _SLOT_ATTEMPTS
    affordable = 2 * _get_leaf_j(radio, span_ms) / (radio.listen_w * get_attempt_ms(radio) / 1000)
    return int(min(max(affordable, _ATTEMPTS_RANGE[0]), _ATTEMPTS_RANGE[1]))


def has_short_frames(radio: Radio) -> bool:
    return 0 < radio.get_airtime_ms(ACK_BYTES) < SHORT_AIRTIME_MS


def is_collision_prone(radio: Radio, size: int = TYPICAL_FRAME_BYTES) -> bool:
    """Return whether a frame of `size` bytes is so long that concurrent exchanges collide."""
    return radio.get_airtime_ms(size) >= min(SHORT_AIRTIME_MS, radio.turnaround_ms)


def get_ack_copies(radio: Radio) -> int:
    return ACK_COPIES if has_short_frames(radio) else 1


def estimate_link_quality(radio: Radio, ack_ratio: float) -> float:
    """Return p·q of a symmetric link on which `ack_ratio` of the first attempts are acknowledged."""
    if get_ack_copies(radio) == 1:
        return ack_ratio
    ratios = np.linspace(0, 1, 101)
    return float(np.interp(ack_ratio, ratios * (1 - (1 - ratios) ** 2), ratios) ** 2)


def compute_hop_cost(
    sender: HardwareRadio,
    receiver: HardwareRadio,
    forward: Floats,
    reverse: Floats,
    size: int,
    span_ms: int,
    active: float = 1.0,
    sleep_ms: int = MAX_LIGHT_SLEEP_MS,
) -> HopCost:
    """Return the energy of one slot per `span_ms`, where the fraction `active` of slots carries data.

    A profile with `sleeps` denotes a duty-cycled mote. An always-on mote pays only for transmitting.
    `sleep_ms` is the duration of one sleep, as in `get_clock_error_ms`.
    """
    copies, timeout_ms = get_ack_copies(sender), get_attempt_ms(sender, size)
    frame_ms, ack_ms = sender.get_airtime_ms(size), sender.get_airtime_ms(ACK_BYTES)
    turnaround_ms = _MEAN_TURNAROUND * sender.turnaround_ms
    limit = get_fade_attempts(sender, span_ms, receiver.sleeps)

    def get_mean_attempts(pdr: Floats, faded: Floats) -> Floats:
        in_fade = (1 - (1 - faded) ** limit) / np.maximum(faded, 1e-9)
        return np.asarray((1 - _FADE_FRACTION) / pdr + _FADE_FRACTION * in_fade)

    faded = _FADE_DEPTH * forward
    acked = 1 - (1 - reverse) ** copies
    attempts = get_mean_attempts(forward * acked, faded * (1 - (1 - _FADE_DEPTH * reverse) ** (3 * copies)))
    # The node that wakes first waits, so each waits for the one-sided mean of the clock offset.
    wait_ms = (
        get_clock_error_ms(sender, span_ms, sleep_ms) / math.sqrt(2 * math.pi) if receiver.sleeps else 0.0
    )
    send_ms = (attempts - 1) * timeout_ms + frame_ms + ack_ms + 2 * turnaround_ms + wait_ms
    retry_ms = (get_mean_attempts(forward, faded) - 1) * timeout_ms
    receive_ms = retry_ms + frame_ms + turnaround_ms + copies * ack_ms + wait_ms
    if receiver.sleeps:
        # An early sender wastes one attempt; if all ACK copies are lost, it wastes the entire slot.
        send_ms = send_ms + timeout_ms / 2 + (1 - acked) * (copies > 1) * limit * timeout_ms
        receive_ms = receive_ms + timeout_ms / 4 + 2 * timeout_ms * (copies == 1)
    transmissions = send_ms / timeout_ms if receiver.sleeps else attempts
    send_j = transmissions * frame_ms * _get_tx_excess_w(sender) / 1000
    receive_j = copies * ack_ms / acked * _get_tx_excess_w(receiver) / 1000
    if sender.sleeps:
        send_j = send_j + sender.wake_j + sender.listen_w * send_ms / 1000
    idle_j = 0.0
    if receiver.sleeps:
        awake_j = (receiver.listen_w * receive_ms + receiver.processor_w * RELAY_MS) / 1000
        receive_j = receive_j + receiver.wake_j + awake_j
        idle_j = receiver.wake_j + receiver.listen_w * MIN_ATTEMPTS * timeout_ms / 1000
    guard_j = active * sender.listen_w * (wait_ms + timeout_ms / 2 * receiver.sleeps) / 1000
    return HopCost(active * send_j, active * receive_j + (1 - active) * idle_j, guard_j)


def _get_tx_excess_w(radio: HardwareRadio) -> float:
    """Return transmit power minus listen power, kept positive so that no route has zero cost."""
    return max(radio.send_w - radio.listen_w, 1e-9)


def _get_leaf_j(radio: HardwareRadio, span_ms: int) -> float:
    sleep_j = sum(get_sleep_energy_j(radio, span_ms).values())
    return sleep_j + radio.wake_j + radio.listen_w * get_attempt_ms(radio) / 1000
