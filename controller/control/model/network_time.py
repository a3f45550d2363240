"""The controller's clock: the wall clock when that is plausible, and otherwise the network's time.

A clock step makes every mote wake in the wrong slot. So the controller adopts the time of its first
gateway, slews a small offset, and steps for a large one only after it has persisted.

A host without an RTC starts behind the true time, which the motes have kept. So unless the wall clock is
synchronised, a gateway without the time gets it from a mote, and a wall clock that has been behind the
network since the start, by more than the motes can have drifted, is not followed.
"""

from controller.control import tuning
from protocol import config
from protocol.clock import NEVER, UNSET_AGE, Clock


class NetworkTime(Clock):
    """Network time in `now`, and in `local` a monotonic time that ignores wall-clock steps."""

    def __init__(self, stored_ms: int, wall_ms: int, is_verified: bool = True) -> None:
        super().__init__(master=True)
        self.is_set, self.step_count = True, 1
        self.synchronised = False
        """Whether a gateway has reported its time."""
        self.is_verified = is_verified
        """Whether the network's time, when last known, was that of a synchronised wall clock."""
        self._skipped_ms = 0
        self.due_local_ms = self.local = self._wall_ms = self._slewed_local_ms = wall_ms
        self._stored_ms = stored_ms
        plausible = not stored_ms or 0 <= wall_ms - stored_ms < tuning.MAX_DOWNTIME_MS
        self.now = wall_ms if plausible else stored_ms
        self._diverged_local_ms: int | None = None
        self._is_wall_synchronised = self._follows_wall = False
        self._initial_lag_ms = 0  # How far the wall clock was behind when it was first found to be.
        self._mote_timeout_ms = 0
        self._wait_end_local_ms, self._unset_local_ms = NEVER, -NEVER

    @property
    def is_waiting_for_motes(self) -> bool:
        """Whether a gateway answers, but is still listening for a mote that has the time."""
        return not self.synchronised and self.local < self._unset_local_ms + tuning.UNSET_GATEWAY_TIMEOUT_MS

    @property
    def ignored_lag_ms(self) -> int:
        """How far the wall clock is behind, if it is not followed for that reason; otherwise 0."""
        return 0 if self._follows_wall else self._initial_lag_ms

    def set_wall_synchronised(self, is_synchronised: bool) -> None:
        """Record whether the host's clock is known to agree with a time server."""
        self._is_wall_synchronised = is_synchronised
        self._follows_wall |= is_synchronised

    def set_mote_timeout(self, timeout_ms: int) -> None:
        """Set how long a gateway without the time may listen for a mote that has it."""
        self._mote_timeout_ms = timeout_ms

    def advance_to(self, wall_ms: int) -> None:
        elapsed_ms, self._wall_ms = wall_ms - self._wall_ms, wall_ms
        self._follows_wall |= elapsed_ms < -tuning.MAX_SLEW_OFFSET_MS
        if elapsed_ms < 0 or self.local + elapsed_ms > self.due_local_ms + tuning.STALL_MS:
            # The true elapsed time is unknown until a gateway reports its time.
            elapsed_ms, self.synchronised, self._stored_ms = 0, False, self.now
        self.advance(elapsed_ms, asleep=False)
        max_slew_ms = (self.local - self._slewed_local_ms) // tuning.SLEW_INTERVAL_MS
        if max_slew_ms:
            self._slewed_local_ms = self.local
            if self._follows_wall:
                self.now += min(max(wall_ms - self.now, -max_slew_ms), max_slew_ms)

    def on_gateway_time(self, time_ms: int, age: int) -> None:
        """Synchronise with `time_ms`, from a gateway's reply to a poll, unless a mote's time is awaited."""
        is_wall_current = self._wall_ms >= max(self._stored_ms, self.now - tuning.CLOCK_JITTER_MS)
        if age == UNSET_AGE and not (self.is_verified and self._is_wall_synchronised and is_wall_current):
            if not self.is_waiting_for_motes:
                self._wait_end_local_ms = self.local + self._mote_timeout_ms
            self._unset_local_ms = self.local
            if self.local < self._wait_end_local_ms:
                return
        self.synchronised, self._unset_local_ms, previous_ms = True, -NEVER, self.now
        if age != UNSET_AGE and time_ms >= self._stored_ms - tuning.MAX_SLEW_OFFSET_MS:
            near_wall = abs(time_ms - self._wall_ms) <= tuning.CLOCK_JITTER_MS
            self.now = self._wall_ms if near_wall else time_ms
            self._check_wall_lag()
        else:  # The network has no time to keep. Only `step_to_wall_clock` may repeat round numbers.
            self._follows_wall = True
            if is_wall_current:
                self.now, self._skipped_ms = self._wall_ms, self._wall_ms - self.now
        self.step_count += abs(self.now - previous_ms) > tuning.CLOCK_JITTER_MS

    def pop_skipped_ms(self) -> int:
        """Return, once, a large forward jump that no gateway could identify as a step or a stall; or 0."""
        skipped_ms, self._skipped_ms = self._skipped_ms, 0
        return skipped_ms if skipped_ms > tuning.MAX_SLEW_OFFSET_MS else 0

    def step_to_wall_clock(self) -> int:
        """Step if a large offset has lasted `STEP_DELAY_MS`. Return the step in ms, or 0."""
        step_ms = self._wall_ms - self.now
        if self.synchronised:
            self.is_verified = self._is_wall_synchronised and abs(step_ms) <= tuning.MAX_SLEW_OFFSET_MS
        if abs(step_ms) <= tuning.MAX_SLEW_OFFSET_MS or not (self.synchronised and self._follows_wall):
            self._diverged_local_ms = None
        elif self._diverged_local_ms is None:
            self._diverged_local_ms = self.local
        elif self.local >= self._diverged_local_ms + tuning.STEP_DELAY_MS:
            self.now, self.step_count, self._diverged_local_ms = self._wall_ms, self.step_count + 1, None
            return step_ms
        return 0

    def _check_wall_lag(self) -> None:
        """Follow a wall clock whose lag is explained by drift, or changed by a step. A stall is neither."""
        lag_ms = self.now - self._wall_ms
        # The wall clock of a host without an RTC has not counted the downtime, so this is about 0.
        drift_ms = max(0, self._wall_ms - self._stored_ms) // config.CALIBRATED_DRIFT_DIVISOR
        self._initial_lag_ms = self._initial_lag_ms or lag_ms
        self._follows_wall |= lag_ms <= tuning.MAX_SLEW_OFFSET_MS + drift_ms
        self._follows_wall |= abs(lag_ms - self._initial_lag_ms) > tuning.MAX_SLEW_OFFSET_MS
