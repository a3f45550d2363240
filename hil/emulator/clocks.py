"""A board's clock: a crystal while its radio is on, and an RC oscillator while it sleeps."""

import math
from bisect import bisect_right
from random import Random
from typing import Protocol

from controller.network.radios import MAX_LIGHT_SLEEP_MS
from hil.emulator.conditions import Conditions

_TICKS_PERIOD = 1 << 30  # Where MicroPython's `ticks_ms` wraps.
_WRAP_WITHIN_MS = 1_800_000  # The tick counter wraps within the first half hour of every run.
_DAY_MS = 86_400_000
_DIURNAL_SHARE = 0.05  # Under `ideal`: the share of clock error that varies with daily temperature.
_SEGMENT_MS = 60_000  # The RC rate is constant in a segment; it wanders by about 0.2 sigma per segment.
_MAX_PAST_SEGMENTS = 1024  # Past segments are discarded beyond this count.
_ROUNDING_MS = 1e-4  # Added to wake-up times, so that floating-point error cannot make them early.


class Oscillator(Protocol):
    """A tick source with a small rate error relative to virtual time."""

    def to_count_ms(self, time_ms: float) -> float:
        """Return the count at virtual time `time_ms`, which must not decrease between calls."""

    def to_time_ms(self, count_ms: float) -> float:
        """Return the virtual time at which the count reaches `count_ms`."""


class Crystal:
    """An oscillator with a constant rate."""

    def __init__(self, error_ppm: float) -> None:
        self._rate = 1 + error_ppm * 1e-6

    def to_count_ms(self, time_ms: float) -> float:
        return time_ms * self._rate

    def to_time_ms(self, count_ms: float) -> float:
        return count_ms / self._rate


class DiurnalCrystal:
    """An oscillator with a constant rate plus a sinusoid with a period of one day."""

    def __init__(self, error_ppm: float, amplitude_ppm: float, phase: float) -> None:
        self._rate, self._phase = 1 + error_ppm * 1e-6, phase
        self._peak_ms = amplitude_ppm * 1e-6 * _DAY_MS / math.tau

    def to_count_ms(self, time_ms: float) -> float:
        return time_ms * self._rate + self._peak_ms * math.sin(time_ms * math.tau / _DAY_MS + self._phase)

    def to_time_ms(self, count_ms: float) -> float:
        guess = count_ms / self._rate
        while abs(error_ms := count_ms - self.to_count_ms(guess)) > max(_ROUNDING_MS / 10, guess * 1e-15):
            guess += error_ms / self._rate
        return guess


class RcOscillator:
    """An oscillator with a constant error, Ornstein-Uhlenbeck wander and rate steps, generated lazily."""

    def __init__(self, error_ppm: float, conditions: Conditions, rng: Random, since_ms: float) -> None:
        self._error_ppm, self._gauss = error_ppm, rng.gauss
        self._decay = math.exp(-_SEGMENT_MS / 1000 / conditions.wander_s)
        self._noise_ppm = conditions.wander_ppm * math.sqrt(1 - self._decay**2)
        self._wander_ppm = rng.gauss(0, conditions.wander_ppm)
        self._step_ppm = rng.choice((-1, 1)) * conditions.step_ppm
        self._step_phase_ms = rng.uniform(0, _DAY_MS)
        self._first = int(since_ms // _SEGMENT_MS)
        self._counts = [0.0]  # The count at the start of each segment, from segment `_first` on.

    def to_count_ms(self, time_ms: float) -> float:
        offset_ms = time_ms % _SEGMENT_MS
        i, counts = int(time_ms // _SEGMENT_MS) - self._first, self._counts
        while i + 1 >= len(counts):
            self._append_segment()
        count_ms = counts[i] + (counts[i + 1] - counts[i]) * offset_ms / _SEGMENT_MS
        if i > _MAX_PAST_SEGMENTS:
            del counts[:i]
            self._first += i
        return count_ms

    def to_time_ms(self, count_ms: float) -> float:
        counts = self._counts
        while counts[-1] <= count_ms:
            self._append_segment()
        i = bisect_right(counts, count_ms, 1) - 1
        return (self._first + i + (count_ms - counts[i]) / (counts[i + 1] - counts[i])) * _SEGMENT_MS

    def _append_segment(self) -> None:
        error_ppm = self._error_ppm + self._wander_ppm
        start_ms = (self._first + len(self._counts) - 1) * _SEGMENT_MS
        if (start_ms + self._step_phase_ms) % _DAY_MS < _DAY_MS / 2:
            error_ppm += self._step_ppm
        self._counts.append(self._counts[-1] + _SEGMENT_MS * (1 + error_ppm * 1e-6))
        self._wander_ppm = self._wander_ppm * self._decay + self._gauss(0, self._noise_ppm)


class BoardClock:
    """A board's local time, which is continuous when the board switches oscillators."""

    def __init__(self, conditions: Conditions, sleeps: bool, rng: Random, now: float) -> None:
        error, phase = rng.uniform(-1, 1), rng.uniform(0, math.tau)
        self._first_tick = _TICKS_PERIOD - rng.randrange(_WRAP_WITHIN_MS)
        ppm = conditions.clock_ppm if sleeps else conditions.crystal_ppm
        self._rounding_ms = _ROUNDING_MS
        self._sleep_error_ppm = conditions.sleep_error_ppm if conditions.rc_clock and sleeps else 0.0
        self._sleep_rng = Random(error)
        self._rate = 1.0  # Factor on the active oscillator's rate, for the current sleep's own error.
        self._awake: Oscillator
        self._asleep: Oscillator
        if conditions.rc_clock and sleeps:
            clock_rng = Random(phase)  # Separate, so that lazy generation affects no other draw.
            self._awake = Crystal(clock_rng.uniform(-1, 1) * conditions.crystal_ppm)
            self._asleep = RcOscillator(error * ppm, conditions, clock_rng, now)
        elif conditions.rc_clock or not ppm:
            self._awake = self._asleep = Crystal(error * ppm)
            self._rounding_ms *= bool(ppm or now % 1)  # Integer times need no margin.
        else:
            constant_ppm = error * ppm * (1 - _DIURNAL_SHARE)
            self._awake = self._asleep = DiurnalCrystal(constant_ppm, ppm * _DIURNAL_SHARE, phase)
        self._active: Oscillator = self._asleep
        self._offset_ms = -self._active.to_count_ms(now)
        self._cached_at_ms, self._cached_local_ms = now, 0.0  # Each poll reads the clock several times.

    def get_local_ms(self, now: float) -> float:
        if now != self._cached_at_ms:
            self._cached_at_ms = now
            self._cached_local_ms = self._active.to_count_ms(now) * self._rate + self._offset_ms
        return self._cached_local_ms

    def get_ticks_ms(self, now: float) -> int:
        local_ms = self._cached_local_ms if now == self._cached_at_ms else self.get_local_ms(now)
        return (self._first_tick + math.floor(local_ms)) % _TICKS_PERIOD

    def to_virtual_ms(self, tick_ms: float) -> float:
        """Return the virtual time at which local time reaches `tick_ms` on the active oscillator."""
        return self._active.to_time_ms((tick_ms + self._rounding_ms - self._offset_ms) / self._rate)

    def set_local_ms(self, now: float, local_ms: float) -> None:
        count_ms = self._active.to_count_ms(now) * self._rate
        self._offset_ms = local_ms - count_ms
        self._cached_at_ms, self._cached_local_ms = now, count_ms + self._offset_ms

    def begin_sleep(self, now: float, duration_ms: float, is_deep: bool) -> None:
        """Draw the sleep's own rate error. A long light sleep consists of several, each with its own."""
        if not self._sleep_error_ppm or self._active is not self._asleep:
            return
        step_count, last_ms = (0, duration_ms) if is_deep else divmod(duration_ms, MAX_LIGHT_SLEEP_MS)
        random = self._sleep_rng.random
        weighted_ms, error_sum = last_ms * (2.0 * random() - 1.0), 0.0
        for _ in range(int(step_count)):
            error_sum += 2.0 * random() - 1.0
        weighted_ms += MAX_LIGHT_SLEEP_MS * error_sum
        local_ms = self.get_local_ms(now)
        self._rate = 1 + self._sleep_error_ppm * 1e-6 * weighted_ms / (duration_ms if duration_ms > 1 else 1)
        self.set_local_ms(now, local_ms)

    def use_crystal(self, now: float, crystal: bool) -> None:
        selected = self._awake if crystal else self._asleep
        if selected is not self._active:
            local_ms, self._active, self._rate = self.get_local_ms(now), selected, 1.0
            self.set_local_ms(now, local_ms)
