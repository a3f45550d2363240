"""Network discovery. Times are local.

A solicitation finds listening neighbours. A sleeping one is found by its beacon, in a scan: of the slots if
the mote knows their timing, and otherwise blindly, of entire periods.

In a long outage the clock drifts by minutes, and a scan becomes too expensive. The controller then makes
neighbours listen in short discovery windows, at times that both ends derive from the length of the outage.
The detached mote sweeps its clock error with two solicitations per window length. So both pay in proportion
to the square root of that error.
"""

from protocol import config, frames, overlay
from protocol.clock import NEVER

TYPE_CHECKING = False
if TYPE_CHECKING:
    from node_agent.core.mac import Mac
    from protocol.clock import Clock
    from protocol.superframe import Superframe
    from protocol.table import Table


class Scanner:
    """Schedules the solicitations and scans of a searching mote, and its neighbour's discovery windows."""

    RETAINED = (
        "_due_ms _start_ms _solicit_local_ms _slots_local_ms _scans_left _blind_scans _sweep _windows "
        "_orphan _depth"
    )

    @overlay("startup")
    def __init__(self, mac: "Mac", clock: "Clock") -> None:
        self._mac = mac
        self._clock = clock
        self._start_ms = self._scans_left = self._depth = 0
        self._due_ms = self._solicit_local_ms = self._slots_local_ms = NEVER
        self._blind_scans: list[list[int]] = []  # Duration, next start, and minimum interval.
        self._tracked: list[int] = []  # A beacon's time and period, the active span, and the next retry.
        self._sweep: list[int] = []  # The next solicitation, the last one, and their interval.
        self._windows: list[int] = []  # The arguments of `hold_windows`, and the next window's network time.
        self._orphan = False  # Whether the clock was set when the search began.

    @overlay("search")
    def start(self, table: "Table | None", delay_ms: int = 0) -> None:
        self.stop()
        local = self._start_ms = self._clock.local
        self._orphan, self._depth = self._clock.is_set, table.row.depth if table else 0
        jitter_ms = self._mac.randrange(min(delay_ms, config.SOLICIT_JITTER_MS) + 100)
        self._solicit_local_ms = local + delay_ms + jitter_ms
        # The superframe of a network in formation has no slots, and is replaced by the first plan's.
        knows_timing = bool(table or (self._orphan and self._mac.superframe.active_ms))
        scan_ms = self._get_scan_ms()
        if not (table and self._orphan):
            for length_ms, start_ms in config.BLIND_SCANS:
                start_ms += knows_timing * config.BLIND_SCAN_DIVISOR // 4 * length_ms
                self._blind_scans.append([length_ms, local + start_ms, config.BLIND_SCAN_DIVISOR * length_ms])
        if knows_timing:
            self._blind_scans.append([scan_ms, local + self._orphan * config.SCANS_BEFORE_BLIND * scan_ms, 0])
        if self._orphan:
            self.scan_slots(delay_ms)

    @overlay("search")
    def scan_slots(self, delay_ms: int = 0) -> int:
        """Listen during the slots until every neighbour has sent a beacon. Return the duration in ms."""
        self._due_ms, self._slots_local_ms = 0, self._find_next_slots(self._clock.local + delay_ms)
        self._scans_left = self._mac.superframe.beacon_period + (self._slots_local_ms < self._clock.local)
        return self._slots_local_ms - self._clock.local + self._get_scan_ms()

    @overlay("search")
    def stop(self) -> None:
        self._solicit_local_ms = self._slots_local_ms = NEVER
        self._due_ms, self._blind_scans, self._tracked, self._sweep = 0, [], [], []
        self._mac.scan_for(0)

    @overlay("control")
    def hold_windows(self, outage_ms: int, duration_ms: int, shift_ms: int) -> None:
        """For `duration_ms`, listen for a mote that has been absent for `outage_ms`.

        Its clock is behind by `shift_ms`, since it has missed a clock step.
        """
        local = self._clock.local
        self._due_ms, self._windows = 0, [local - outage_ms, local + duration_ms, shift_ms, 0]

    @overlay("search")
    def on_beacon(self, superframe: "Superframe") -> None:
        """Track the sender, which may not hear this mote in a fade. Its next beacons need no blind scan."""
        period_ms, local = superframe.beacon_period * superframe.get_uplink_ms(), self._clock.local
        if period_ms and superframe.active_ms and not self._orphan:
            if not self._tracked:  # By then every other neighbour has sent one too.
                self._mac.scan_for(0)
                self._mac.scan_for(period_ms + superframe.active_ms)
            self._due_ms, self._tracked = 0, [local, period_ms, superframe.active_ms, local]
            self._schedule_retry()

    def poll(self) -> int:
        if self._clock.local >= self._due_ms:
            self._due_ms = self._run_timers(self._clock.local)
        return self._due_ms

    @overlay("search")
    def _run_timers(self, local: int) -> int:
        if local >= self._solicit_local_ms:
            self._solicit_beacons(local)
        if self._mac.rx_on_when_idle:
            return self._solicit_local_ms
        if local >= self._slots_local_ms:
            self._start_slot_scan(local)
        due = [self._solicit_local_ms, self._slots_local_ms]
        for scan in self._blind_scans:
            if local >= scan[1]:
                self._start_blind_scan(scan, local)
            due.append(scan[1])
        if self._tracked:
            due.append(self._poll_tracked_beacon(local))
        if self._windows:
            due.append(self._poll_windows(local))
        if self._sweep or (self._depth > 1 and self._solicit_local_ms != NEVER and self._orphan):
            due.append(self._poll_sweep(local))
        return min(due)

    @overlay("search")
    def _is_root(self) -> bool:
        """Return False if a detached parent still provides the time, and so searches for this mote."""
        return not self._orphan or self._clock.get_holdover_ms() > 2 * self._mac.superframe.get_uplink_ms()

    @overlay("search")
    def _try_scan(self, duration_ms: int) -> None:
        """Scan if that leaves the reserve of the search budget, or if the unused refill has paid for it."""
        mac = self._mac
        share = config.ROOT_SCAN_DIVISOR if self._is_root() else config.DESCENDANT_SCAN_DIVISOR
        debt_ms, elapsed_s = mac.get_search_debt_ms(), (self._clock.local - self._start_ms) // 1000
        credit_ms = 0 if debt_ms else mac.search_budget_ms * elapsed_s // config.BUDGET_REFILL_S
        if share * (debt_ms + duration_ms) <= mac.search_budget_ms + credit_ms:
            mac.charge_search(duration_ms)
            mac.scan_for(duration_ms)

    @overlay("search")
    def _poll_tracked_beacon(self, local: int) -> int:
        beacon_ms, _, slots_ms, next_ms = self._tracked
        error_ms = slots_ms + (next_ms - beacon_ms) // config.TRACKING_DRIFT_DIVISOR
        if local < next_ms - error_ms:
            return next_ms - error_ms
        self._mac.scan_for(2 * error_ms)
        self._schedule_retry()
        if next_ms - beacon_ms > config.TRACKING_TIMEOUT_MS:
            self._tracked = []
        return local

    @overlay("search")
    def _schedule_retry(self) -> None:
        _, period_ms, _, next_ms = self._tracked
        backoff_ms = (next_ms - self._start_ms) // config.OUTAGE_DIVISOR
        self._tracked[3] += (1 + backoff_ms // period_ms) * period_ms

    @overlay("search")
    def _start_blind_scan(self, scan: list[int], local: int) -> None:
        length_ms, _, min_interval_ms = scan
        scan[1] = local + max(min_interval_ms, length_ms + config.SCAN_GROWTH * (local - self._start_ms))
        if min_interval_ms or not self._orphan:  # Without a table or the time, a mote takes no readings.
            tracked = self._tracked
            self._mac.scan_for(min(length_ms, tracked[1] + tracked[2]) if tracked else length_ms)
        elif self._is_root():
            self._try_scan(length_ms)

    @overlay("search")
    def _get_scan_ms(self) -> int:
        superframe = self._mac.superframe
        return max(1, superframe.beacon_period) * superframe.get_uplink_ms() + superframe.active_ms

    @overlay("search")
    def _get_clock_error_ms(self, ahead_ms: int) -> int:
        """Motes that are detached together synchronise each other, but still drift from the network."""
        clock, drift_ppm = self._clock, self._mac.superframe.drift_ppm
        ppm = drift_ppm // config.HOLDOVER_DRIFT_DIVISOR if clock.skew_samples else 2 * drift_ppm
        return (clock.get_unbounded_age() + ahead_ms // 1000) * ppm // 1000

    @overlay("search")
    def _solicit_beacons(self, local: int) -> None:
        mac, clock = self._mac, self._clock
        if self._is_root() or mac.rx_on_when_idle:
            self._send_solicitation(config.ORPHAN_ATTEMPTS if self._orphan else config.NEW_MOTE_ATTEMPTS)
        max_ms = config.SLOW_SOLICIT_MS if self._orphan or mac.rx_on_when_idle else config.SOLICIT_MS
        interval_ms = min(config.FIRST_SOLICIT_MS + (local - self._start_ms) // 2, max_ms)
        interval_ms = max(interval_ms, config.SOLICIT_DIVISOR * int(mac.airtime_ms))
        interval_ms -= mac.randrange(interval_ms // 4)
        self._solicit_local_ms = local + interval_ms
        if self._orphan:  # In an uplink slotframe, for which the mote wakes anyway.
            superframe = mac.superframe
            slotframe = superframe.next_uplink_slotframe(
                (clock.now + interval_ms) // superframe.slotframe_ms + 1
            )
            offset_ms = mac.randrange(superframe.active_ms + 1)
            self._solicit_local_ms = clock.to_local(slotframe * superframe.slotframe_ms + offset_ms)

    @overlay("search")
    def _send_solicitation(self, attempts: int) -> None:
        self._mac.send_broadcast(frames.POLL, b"", self._orphan)
        self._mac.listen_for(attempts * self._mac.get_attempt_ms())

    @overlay("search")
    def _find_window(self, from_ms: int, outage_ms: int) -> tuple[int, int, int]:
        """Return the network time of the first discovery window after `from_ms`, its length and the interval.

        The interval is a power of two, and the length depends only on the time. So two motes that disagree
        on `outage_ms` still share the windows of the longer interval.
        """
        limit_ms = config.WINDOW_SLOTFRAMES * self._mac.superframe.get_uplink_ms()
        if outage_ms > config.SHORT_OUTAGE_MS:
            limit_ms = max(limit_ms, outage_ms // config.OUTAGE_DIVISOR)
        interval_ms = length_ms = 2
        while 2 * interval_ms <= limit_ms:
            interval_ms *= 2
        start_ms = (from_ms // interval_ms + 1) * interval_ms
        while start_ms % (length_ms * length_ms) == 0 and length_ms < config.MAX_WINDOW_MS:
            length_ms *= 2
        return start_ms, length_ms + config.WINDOW_AIRTIMES * int(self._mac.airtime_ms), interval_ms

    @overlay("search")
    def _poll_windows(self, local: int) -> int:
        clock, (since_ms, until_ms, shift_ms, start_ms) = self._clock, self._windows
        if local >= until_ms:
            self._windows = []
            return NEVER
        next_ms, _, interval_ms = self._find_window(clock.now - shift_ms, local - since_ms)
        if 0 <= clock.now - start_ms < interval_ms:
            self._mac.scan_for(self._find_window(start_ms - shift_ms - 1, 0)[1])
        self._windows[3] = next_ms + shift_ms
        return clock.to_local(next_ms + shift_ms)

    @overlay("search")
    def _poll_sweep(self, local: int) -> int:
        mac, clock, sweep = self._mac, self._clock, self._sweep
        if sweep and local >= sweep[0]:
            self._send_solicitation(1)
            mac.charge_search(self._get_solicitation_cost_ms(sweep[2]))
            sweep[0] = local + sweep[2]
        if not sweep or sweep[0] > sweep[1]:
            self._sweep = sweep = []
            if not self._is_root():
                return NEVER
            start_ms, length_ms, interval_ms = self._find_window(clock.now, 1000 * clock.get_unbounded_age())
            error_ms = self._get_clock_error_ms(start_ms - clock.now)
            if start_ms // interval_ms % config.WIDE_SWEEP_FACTOR == 0:
                error_ms *= config.WIDE_SWEEP_FACTOR
            gap_ms = length_ms // 2
            # One sweep takes at most half of the remaining budget.
            count = (mac.search_budget_ms - mac.get_search_debt_ms()) // self._get_solicitation_cost_ms(
                gap_ms
            )
            error_ms = max(0, min(error_ms, interval_ms // 2, count * gap_ms // 4))
            start_ms = clock.to_local(start_ms)
            sweep += (start_ms - error_ms, start_ms + error_ms + length_ms, gap_ms)
        return sweep[0]

    @overlay("search")
    def _get_solicitation_cost_ms(self, gap_ms: int) -> int:
        """Starting the radio costs about as much as the attempt, and the gap is spent in light sleep."""
        return 2 * self._mac.get_attempt_ms() + gap_ms // config.LIGHT_SLEEP_DIVISOR

    @overlay("search")
    def _get_slots_margin_ms(self) -> int:
        slotframe_ms = self._mac.superframe.slotframe_ms
        return min(self._get_clock_error_ms(slotframe_ms), slotframe_ms // 2)

    @overlay("search")
    def _find_next_slots(self, from_local_ms: int) -> int:
        """Return the local start time of the first slots that have not ended by `from_local_ms`."""
        superframe, clock, error_ms = self._mac.superframe, self._clock, self._get_slots_margin_ms()
        from_ms = clock.now + from_local_ms - clock.local - superframe.active_ms - error_ms
        slotframe = superframe.next_uplink_slotframe(from_ms // superframe.slotframe_ms + 1)
        return clock.to_local(slotframe * superframe.slotframe_ms + superframe.start_ms - error_ms)

    @overlay("search")
    def _start_slot_scan(self, local: int) -> None:
        superframe = self._mac.superframe
        end_ms = self._slots_local_ms + superframe.active_ms - superframe.start_ms
        end_ms += 2 * self._get_slots_margin_ms()
        is_survey = self._solicit_local_ms == NEVER
        (self._mac.scan_for if is_survey else self._try_scan)(max(1, end_ms - local))
        self._scans_left -= 1
        end_ms += superframe.slotframe_ms // 8
        if self._scans_left <= 0:
            self._scans_left = superframe.beacon_period
            elapsed_ms = local - self._start_ms
            root_gap_ms = max(0, elapsed_ms - self._get_scan_ms()) // 2
            end_ms += root_gap_ms if self._is_root() else config.SCAN_GROWTH * elapsed_ms
            if is_survey:
                self._slots_local_ms = NEVER
                return
        self._slots_local_ms = max(self._find_next_slots(end_ms), local + 1)
