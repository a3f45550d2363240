"""The metric `delivered`: readings in the final stored answers, over all that powered motes were due."""

from contextlib import suppress

from controller.control import Answer
from controller.control.model.query_registry import RunningQuery
from controller.errors import InputError
from controller.network.model import NodeId
from controller.query import compile_query
from hil.emulator.ground_truth import GroundTruth
from hil.emulator.outcome import Outcome, RoundSpan
from hil.emulator.query_ledger import QueryLedger
from hil.emulator.query_timeline import QueryTimeline
from hil.emulator.testbed import Testbed

MAIN_QUERY_ID = 1
"""The run's main query is the first that is added to each of its controllers."""
OPEN_INTERVALS = 14
"""A round may stay open for 12 reporting intervals after the one in which it is transmitted."""


class DeliveryScore:
    """The ledgers of all queries of a run. Create it after the boards that are added later are absent."""

    def __init__(self, testbed: Testbed, truth: GroundTruth, main_timeline: QueryTimeline) -> None:
        self._testbed, self._truth, self._main_timeline = testbed, truth, main_timeline
        self._added_motes = frozenset(testbed.world.absent) - set(testbed.world.network.bases)
        self._ledgers: dict[tuple[int, str], QueryLedger] = {}  # A wiped controller reuses ids.

    def get_ledger(self, answer: Answer) -> QueryLedger:
        return self._ledgers[answer.query, self._testbed.controller.queries.by_id[answer.query].text]

    def get_longest_interval_ms(self) -> int:
        return max(ledger.interval_ms for ledger in self._ledgers.values())

    def record_plan(self) -> None:
        """Record the controller's newest plan."""
        controller = self._testbed.controller
        if not (plan := controller.plan):
            return
        for query_id in plan.query_ids:
            query = controller.queries.by_id[query_id]
            if (key := (query_id, query.text)) not in self._ledgers:
                timeline = self._main_timeline if query_id == MAIN_QUERY_ID else QueryTimeline(self._testbed)
                world, sources = self._testbed.world, self._find_sources(query)
                compiled = plan.get_query(query_id)
                self._ledgers[key] = QueryLedger(world, self._truth, timeline, compiled, sources)
            self._ledgers[key].record_plan(plan, query_id)

    def record_stops(self) -> None:
        """Record the queries that were stopped, or that a restored or wiped controller does not have."""
        queries = self._testbed.controller.queries.by_id
        for (query_id, text), ledger in self._ledgers.items():
            if (query := queries.get(query_id)) and query.text == text:
                if query.state == "stopped":
                    ledger.timeline.record_stop()
            elif query_id != MAIN_QUERY_ID:
                ledger.timeline.record_stop()

    def has_unanswered_rounds(self, end_ms: float) -> bool:
        return any(ledger.next_round < ledger.get_stop_round(end_ms) for ledger in self._ledgers.values())

    def write_outcome(self, outcome: Outcome, end_ms: float, excludes_open_rounds: bool) -> None:
        """Count the unanswered rounds before `end_ms`. `excludes_open_rounds` omits those not yet overdue."""
        for (query_id, _), ledger in self._ledgers.items():
            open_ms = OPEN_INTERVALS * ledger.interval_ms if excludes_open_rounds else 0
            ledger.add_due_rounds(ledger.get_stop_round(end_ms - open_ms))
            outcome.total_readings += ledger.due_count
            outcome.undelivered_readings += ledger.count_undelivered()
            spans = (rounds for rounds, _ in ledger.truncated.iter_nonzero())
            outcome.truncated_rounds += (RoundSpan(query_id, rounds[0], rounds[-1]) for rounds in spans)
        if outcome.total_readings:
            outcome.delivered = 1 - outcome.undelivered_readings / outcome.total_readings
        elif not self._main_timeline.timebase:
            outcome.delivered = 0.0

    def _find_sources(self, query: RunningQuery) -> frozenset[NodeId]:
        network, sensors = self._testbed.world.network, self._testbed.settings.options.sensors
        with suppress(InputError):
            compiled = compile_query(query.text, network, definitions=query.definitions, sensors=sensors)
            sources = compiled.get_sources(compiled.dag.root)
            return sources | self._added_motes if compiled.includes_all_motes else sources
        return frozenset()  # It names a mote that the network file lacks, so only plans give its sources.
