"""Delay planning while motes are still joining, since a plan would be outdated immediately."""

from controller.control import tuning
from controller.control.context import ControlContext
from controller.control.model.events import ClockStepped
from controller.network import energy
from protocol.config import SOLICIT_MS, SURVEY_BEACONS, TYPICAL_FRAME_BYTES
from protocol.superframe import compute_survey_gap_ms


class JoinDebouncer:
    """Tracks the time until which planning is deferred."""

    def __init__(self, context: ControlContext) -> None:
        self._context, self._topology = context, context.topology
        self._survey_deadlines: dict[int, int] = {}  # By address, for each new mote's links.
        self._deadline_ms = self._discovery_end_ms = 0
        context.bus.subscribe(ClockStepped, self._on_clock_step)

    def get_deadline_ms(self) -> int:
        return max([self._deadline_ms, *self._survey_deadlines.values()])

    def on_formation(self, now: int) -> None:
        """Defer planning when a gateway starts a network. Motes that have waited long solicit rarely."""
        radio = self._topology.radio
        sleeps = self._context.superframe.beacon_period or energy.get_beacon_interval(radio, SOLICIT_MS)
        self._defer_until(now + (SOLICIT_MS if sleeps else 0) + self._get_survey_ms() // 2)

    def on_discovery(self, now: int) -> None:
        superframe = self._context.superframe
        self._discovery_end_ms = now + self._get_report_ms()
        if superframe.beacon_period:
            self._discovery_end_ms += int(tuning.DISCOVERY_SLOTFRAMES * superframe.get_uplink_ms())
        self._defer_until(self._discovery_end_ms)

    def on_join(self, address: int, now: int) -> None:
        if now < self._discovery_end_ms:
            self.on_discovery(now)
        elif not self._is_duty_cycled():
            # Among sleeping motes a survey takes slotframes, so the plan uses the join link.
            self.on_formation(now)
            self._survey_deadlines[address] = now + 2 * self._get_survey_ms()

    def on_return(self, now: int) -> None:
        """Defer planning when a sleeping mote returns, if other absent motes may follow."""
        motes = self._topology.motes.values()
        retained = (mote for mote in motes if not mote.alive and now < mote.liveness.retained_until_ms)
        if any(mote.suspected for mote in motes) or any(retained):
            self._defer_until(now + tuning.REATTACH_SLOTFRAMES * self._context.superframe.get_uplink_ms())

    def on_survey_result(self, address: int, now: int) -> None:
        deadlines = self._survey_deadlines.items()
        self._survey_deadlines = {other: ms for other, ms in deadlines if other != address and ms > now}
        if not self._is_duty_cycled():
            self._defer_until(now + self._get_report_ms())

    def _on_clock_step(self, _: ClockStepped) -> None:
        self._survey_deadlines, self._deadline_ms, self._discovery_end_ms = {}, 0, 0

    def _is_duty_cycled(self) -> bool:
        return bool(self._context.superframe.active_ms and self._context.superframe.beacon_period)

    def _defer_until(self, until_ms: int) -> None:
        self._deadline_ms = max(self._deadline_ms, until_ms)

    def _get_gap_ms(self, mote_count: int) -> int:
        return compute_survey_gap_ms(self._topology.radio.get_airtime_ms(TYPICAL_FRAME_BYTES), mote_count)

    def _get_survey_ms(self) -> int:
        return SURVEY_BEACONS * self._get_gap_ms(min(len(self._topology.motes), 256)) + self._get_report_ms()

    def _get_report_ms(self) -> int:
        attempt_ms = energy.get_attempt_ms(self._topology.radio)
        return tuning.REPORT_GAPS * self._get_gap_ms(0) + tuning.REPORT_ATTEMPTS * attempt_ms
