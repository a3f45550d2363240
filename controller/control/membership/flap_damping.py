"""Flap damping: a mote that dies or restarts repeatedly stays in the plan as a leaf, to avoid replans."""

from controller.control import tuning
from controller.control.context import ControlContext
from controller.control.model import events
from controller.control.model.mote import Mote


class FlapDamper:
    """Counts each mote's deaths and restarts."""

    def __init__(self, context: ControlContext) -> None:
        self._context, self._bus = context, context.bus
        self._long_absent: set[int] = set()  # Motes silent for a flap window since their last report.
        self._bus.subscribe(events.ReportReceived, self._clear_absence)
        self._bus.subscribe(events.MoteForgotten, self._clear_absence)
        self._bus.subscribe(events.MoteReplaced, self._on_replaced)
        self._bus.subscribe(events.BatteryReplaced, lambda event: event.mote.flaps.times_ms.clear())
        self._bus.subscribe(events.ClockStepped, self._on_clock_step)

    def on_heard(self, mote: Mote, time_ms: int) -> None:
        """Record a long absence of `mote`. Call this before `last_heard_ms` is updated."""
        if self._is_long_absent(mote, time_ms):
            self._long_absent.add(mote.address)

    def on_timeout(self, mote: Mote) -> None:
        self._record_flap(mote, "keeps falling silent", "its power and its position")

    def on_reboots(self, mote: Mote, count: int, time_ms: int) -> None:
        """Record `count` restarts since the last report; only one if the others may be old."""
        if mote.address in self._long_absent or self._is_long_absent(mote, time_ms):
            count = 1
        count, times_ms = min(max(count, 1), tuning.FLAP_LIMIT), mote.flaps.times_ms
        deaths = sum(flap_ms > mote.report.received_ms for flap_ms in times_ms[-count:])
        del times_ms[len(times_ms) - deaths :]  # A death and its restart are one flap.
        for _ in range(count):
            self._record_flap(mote, "keeps restarting", "its power")

    def expire_damping(self) -> None:
        since_ms = self._context.now - self._get_window_ms()
        for mote in self._context.topology.motes.values():
            if mote.flaps.damped and max(mote.flaps.times_ms, default=0) < since_ms:
                mote.flaps.damped, name = False, mote.node.id
                self._bus.publish(events.DampingChanged(mote))
                kind, text = ("returned", "is stable again") if mote.alive else ("died", "does not answer")
                self._bus.publish(events.StateChanged(kind, f"mote {name} {text}", name))

    def _record_flap(self, mote: Mote, symptom: str, likely_cause: str) -> None:
        flaps, now = mote.flaps, self._context.now
        since_ms = now - self._get_window_ms()
        recent = [flap_ms for flap_ms in flaps.times_ms[1 - tuning.FLAP_LIMIT :] if flap_ms > since_ms]
        flaps.times_ms = [*recent, now]
        if len(flaps.times_ms) >= tuning.FLAP_LIMIT and not (mote.gateway or flaps.damped):
            flaps.damped = True
            self._bus.publish(events.DampingChanged(mote))
            text = f"{mote.label} {symptom}, and is no longer used as a relay: check {likely_cause}"
            self._bus.publish(events.Notification("warning", text, mote.node.id))

    def _clear_absence(self, event: events.ReportReceived | events.MoteForgotten) -> None:
        self._long_absent.discard(event.mote.address)

    def _on_replaced(self, event: events.MoteReplaced) -> None:
        event.mote.flaps.times_ms, event.mote.flaps.damped = [], False

    def _on_clock_step(self, _: events.ClockStepped) -> None:
        for mote in self._context.topology.motes.values():
            mote.flaps.times_ms = []

    def _is_long_absent(self, mote: Mote, time_ms: int) -> bool:
        return time_ms - mote.liveness.last_heard_ms > self._get_window_ms()

    def _get_window_ms(self) -> int:
        return tuning.FLAP_WINDOW_INTERVALS * self._context.superframe.get_slot_interval_ms()
