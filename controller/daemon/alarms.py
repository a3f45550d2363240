"""Alarms for conditions that need an operator: a dead gateway or a silent network."""

from dataclasses import dataclass, field
from typing import NamedTuple

from controller.control import Controller, Effects, Event
from controller.control.model.mote import Mote
from controller.network.model import NodeId

_TIMEOUT_PERIODS = 2.5
"""Periods of silence before an alarm. One lost round raises none; two do within three periods."""
_MIN_TIMEOUT_MS = 5000
"""Lower bound for short periods, since gateway retries and broker reconnections take seconds."""
_MIN_REAL_TIMEOUT_MS = 500
"""Lower bound in real time, which the daemon's threads need even if an emulated clock is sped up."""
_UNSET_MS = 2**62


@dataclass(frozen=True)
class Alarm:
    """A condition that needs an operator. Equality uses only `subject`, so it survives renames."""

    subject: int | str
    """A gateway's address, or a fixed identifier."""
    text: str = field(compare=False)
    recovery_text: str = field(compare=False)
    node: NodeId | None = field(default=None, compare=False)


_NO_GATEWAY = Alarm(
    "no gateway", "no gateway has answered: check the port or the broker, and the key", "a gateway answers"
)
_NO_READINGS = Alarm(
    "no readings", "the network is silent: no mote's readings arrive", "the network is heard again"
)


class AnswerTiming(NamedTuple):
    """The expected timing of a running query's answers, from which timeouts are derived."""

    interval_ms: int
    """The time between consecutive answers."""
    silence_ms: int
    """The longest time for which healthy motes send nothing. REPORT EVERY and HEARTBEAT increase it."""
    sources: int


def get_answer_timings(controller: Controller) -> dict[int, AnswerTiming]:
    timings = {}
    if plan := controller.plan:
        for query_id, compiled in zip(plan.query_ids, plan.deployment.queries, strict=True):
            query = controller.queries.by_id[query_id]
            if query.state == "running" and (period_ms := query.period_ms):
                silent_rounds = max(compiled.answer_rounds, compiled.batch, compiled.heartbeat)
                timings[query_id] = AnswerTiming(
                    period_ms * compiled.answer_rounds, period_ms * silent_rounds, compiled.expected
                )
    return timings


class AlarmMonitor:
    """Raises and clears alarms, independently of the controller's failure detector."""

    def __init__(self, speed: float) -> None:
        self.active: list[Alarm] = []
        self.silent_gateways: set[int] = set()
        self.offline = False
        """True while nothing arrives from any mote, so that none counts as reachable."""
        self._expected_since_ms: dict[tuple[int, int], int] = {}
        """Maps (query id, `silence_ms`) to the start time of the first plan with that pair."""
        self._min_timeout_ms = max(_MIN_TIMEOUT_MS, _MIN_REAL_TIMEOUT_MS * speed)
        self._started_ms = _UNSET_MS
        self._now_ms = self._last_reading_ms = self._silent_since_ms = 0

    def reset_timeouts(self) -> None:
        """Restart all timeouts, after an interval in which the daemon itself could not receive."""
        self._started_ms = _UNSET_MS

    def on_effects(self, effects: Effects, now_ms: int) -> None:
        if effects.journal or any(answer.sources for answer in (*effects.answers, *effects.provisional)):
            self._last_reading_ms = now_ms

    def poll(self, controller: Controller) -> list[Event]:
        """Update the active alarms, and return an event for each one that was raised or cleared."""
        now_ms = self._now_ms = controller.now
        if controller.is_waiting_for_time:
            self.reset_timeouts()
        # Clamp both times to `now_ms`, in case the clock was set back.
        self._started_ms = min(self._started_ms, now_ms)
        self._last_reading_ms = min(self._last_reading_ms, now_ms)
        timings = get_answer_timings(controller)
        silences_ms = {query: timing.silence_ms for query, timing in timings.items() if timing.sources}
        since_ms = controller.plan.since_ms if controller.plan else 0
        self._expected_since_ms = {
            key: min(self._expected_since_ms.get(key, since_ms), since_ms) for key in silences_ms.items()
        }
        poll_ms = min([controller.settings.poll_interval_ms, *silences_ms.values()])
        gateways = [mote for mote in controller.topology.motes.values() if mote.gateway]
        silent = {mote.address: alarm for mote in gateways if (alarm := self._check_gateway(mote, poll_ms))}
        alarms, no_gateway = list(silent.values()), len(silent) == len(gateways)
        if self.silent_gateways - silent.keys() and _NO_READINGS not in self.active:
            self._last_reading_ms = now_ms  # A gateway has recovered; its backlog takes time to arrive.
        if not gateways and (self._is_overdue(0, poll_ms) or _NO_GATEWAY in self.active):
            alarms.append(_NO_GATEWAY)
        if not no_gateway and self._is_network_silent(controller):
            alarms.append(_NO_READINGS)
        raised = [alarm for alarm in alarms if alarm not in self.active]
        # Cleared without an event: the gateway was forgotten, or gateway alarms supersede the alarm.
        forgotten = self.silent_gateways - {mote.address for mote in gateways}
        obsolete = {*forgotten, _NO_READINGS.subject} if no_gateway else forgotten
        cleared = [alarm for alarm in self.active if alarm not in alarms and alarm.subject not in obsolete]
        self.active, self.silent_gateways = alarms, set(silent)
        self.offline = _NO_READINGS in alarms or (no_gateway and bool(silent or _NO_GATEWAY in alarms))
        return [
            *(Event(now_ms, "alarm", alarm.text, alarm.node) for alarm in raised),
            *(Event(now_ms, "recovered", alarm.recovery_text, alarm.node) for alarm in cleared),
        ]

    def _is_overdue(self, heard_ms: int, interval_ms: int) -> bool:
        timeout_ms = max(_TIMEOUT_PERIODS * interval_ms, self._min_timeout_ms)
        return self._now_ms - max(heard_ms, self._started_ms) > timeout_ms

    def _check_gateway(self, gateway: Mote, poll_ms: int) -> Alarm | None:
        name = gateway.node.id
        text = f"gateway {name} is silent: check its power, and its cable or broker"
        alarm = Alarm(gateway.address, text, f"gateway {name} answers again", name)
        persists = alarm in self.active and gateway.liveness.last_heard_ms < self._started_ms
        is_silent = persists or not gateway.alive or self._is_overdue(gateway.liveness.last_heard_ms, poll_ms)
        return alarm if is_silent else None

    def _is_network_silent(self, controller: Controller) -> bool:
        motes = [mote for mote in controller.topology.motes.values() if not mote.gateway]
        queries = controller.queries.by_id
        if _NO_READINGS not in self.active:
            self._silent_since_ms = self._now_ms
        elif any(query.active for query in queries.values()):
            # A new plan that excludes the silent motes must not clear the alarm.
            heard_ms = max([self._last_reading_ms, *(mote.liveness.last_heard_ms for mote in motes)])
            if heard_ms < min(self._silent_since_ms, self._now_ms):
                return True
        return (bool(motes) and not any(mote.alive for mote in motes)) or any(
            self._is_overdue(max(self._last_reading_ms, from_ms), silence_ms)
            for (_, silence_ms), from_ms in self._expected_since_ms.items()
        )
