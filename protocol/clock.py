"""Network time: milliseconds since 1970 by the controller's clock, estimated from a drifting local clock.

Time propagates in ACKs, each with its age: the seconds since a gateway confirmed it. A mote rejects a time
that is clearly older than its current one, and time that circulates in a routing loop only ages.

An awake board counts time by its crystal, and a sleeping one by an RC oscillator whose skew is estimated.
"""

from protocol import config, overlay

NEVER = 1 << 60
UNSET_AGE = 0xFFFF  # The age that a clock reports until it is set.
BOOT_MARGIN_MS = 60
"""A deep sleep ends this much early, as boot times vary by about 20 ms. Light sleep fills the gap."""

_PPM = 1_000_000


class Clock:
    """A node's estimate of network time and of its sleep clock's skew."""

    RETAINED = (
        "is_set now local sync_local_ms _age _coarse "
        "_skew_ppm _remainder _slept_ms _offset_ms _baseline_ms skew_samples"
    )

    @overlay("parser")
    def __init__(self, master: bool = False) -> None:
        self.is_set = False
        self.now = 0  # Network time; until the clock is set, local time.
        self.local = 0  # Milliseconds since boot, by the board's clock.
        self.step_count = 0
        self.step_ms = 0  # Size of the last clock step; 0 if the clock was not set before it.
        self.sync_local_ms = 0
        self._master = master
        self._age = 0
        self._coarse = False
        self._skew_ppm = self._remainder = 0
        self._slept_ms = self._offset_ms = 0  # Since the last skew sample.
        self._baseline_ms = 0
        self.skew_samples = 0

    def advance(self, elapsed_ms: int, asleep: bool) -> None:
        self.local += elapsed_ms
        if asleep:
            self._slept_ms += elapsed_ms
            correction_ms, self._remainder = divmod(self._remainder + elapsed_ms * self._skew_ppm, _PPM)
            elapsed_ms += correction_ms
        self.now += elapsed_ms

    def to_local(self, time_ms: int) -> int:
        """Return the local time at which a sleeping mote reaches the network time `time_ms`."""
        if time_ms >= NEVER:
            return NEVER
        span_ms = time_ms - self.now
        skew_ms = span_ms * self._skew_ppm // (_PPM + self._skew_ppm) if self._skew_ppm else 0
        return self.local + span_ms - skew_ms

    def get_holdover_ms(self) -> int:
        return self.local - self.sync_local_ms

    def get_age(self) -> int:
        if not self.is_set:
            return UNSET_AGE
        return 0 if self._master else min(self.get_unbounded_age(), UNSET_AGE - 1)

    def get_unbounded_age(self) -> int:
        """Return the age in seconds, beyond the 18 hours at which the field of an ACK saturates."""
        return self._age + (self.local - self.sync_local_ms) // 1000

    def is_coarse(self) -> bool:
        """Return whether this time has passed through a sleep with an unknown skew."""
        return self._coarse or (not self.skew_samples and self._slept_ms >= config.SKEW_SAMPLE_MS)

    def synchronise(self, time_ms: int, age: int, coarse: bool = False, parent: bool = False) -> None:
        """Adopt a neighbour's `time_ms` if its `age` is clearly lower, and update the skew estimate.

        A `coarse` time is adopted to keep the slots aligned, but gives no skew sample: its error would grow
        at every hop. So skew estimation advances one hop per period, from the gateways outwards.
        """
        running_ms, own_age = self.get_holdover_ms(), self.get_unbounded_age()
        # A parent's time is adopted unless clearly older: the pair must stay aligned for its slots.
        margin = (-1 if parent else 1) * (running_ms // 4000 + parent)
        if age == UNSET_AGE or (self.is_set and (self._master or age >= self.get_age() - margin)):
            return
        if age == UNSET_AGE - 1:
            age = max(age, own_age)
        calibrated = self.skew_samples >= config.CALIBRATION_SAMPLES
        divisor = config.CALIBRATED_DRIFT_DIVISOR if calibrated else config.RAW_DRIFT_DIVISOR
        # Either clock may have drifted ever since a gateway confirmed its time.
        if not self._detect_step(time_ms, 1000 * (own_age + age) // divisor):
            self._offset_ms += time_ms - self.now
            if not coarse:
                self._update_skew(age, 1000 * (own_age - age))
        self.sync_local_ms, self.now, self._age, self._coarse = self.local, time_ms, age + 1, coarse

    def discipline(self, time_ms: int, slew: bool = True) -> None:
        """Slew a gateway's clock towards the controller's, so that uplink latency does not jitter the slots.

        Pass `slew=False` if slots have no guard times; then only a clock step is followed.
        """
        self._coarse = False  # The first time may have come from a mote.
        if not self._detect_step(time_ms, 0):
            max_slew_ms = self.get_holdover_ms() // config.SLEW_DIVISOR
            if not (max_slew_ms and slew):
                return
            time_ms = min(max(time_ms, self.now - max_slew_ms), self.now + max_slew_ms)
        self.sync_local_ms, self.now = self.local, time_ms

    def _detect_step(self, time_ms: int, drift_ms: int) -> bool:
        if self.is_set and abs(time_ms - self.now) <= config.STEP_THRESHOLD_MS + drift_ms:
            return False
        self.step_ms = time_ms - self.now if self.is_set else 0
        self.is_set = True
        self.step_count += 1
        self._slept_ms = self._offset_ms = 0
        return True

    def _update_skew(self, age: int, span_ms: int) -> None:
        """Update the running mean of the skew. The baseline grows with the `age` of the source's time.

        The source's time is newer by `span_ms`. After an outage, the offset is the drift of all that time.
        """
        slept_ms = self._slept_ms
        if slept_ms < config.SKEW_SAMPLE_MS:
            return
        if span_ms > 2 * slept_ms:
            slept_ms = span_ms
        max_baseline_ms = config.BASELINE_MS + config.BASELINE_AGE_FACTOR * 1000 * age
        baseline_ms = min(self._baseline_ms, max_baseline_ms) + slept_ms
        skew_ppm = self._skew_ppm + self._offset_ms * _PPM // baseline_ms
        self._skew_ppm = min(max(skew_ppm, -config.MAX_SKEW_PPM), config.MAX_SKEW_PPM)
        self._baseline_ms, self.skew_samples = baseline_ms, self.skew_samples + 1
        self._slept_ms = self._offset_ms = 0
