"""The registry of the queries that users have submitted."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import Literal, NamedTuple

from controller.control.model.committed_plan import CommittedPlan, count_step_rounds, get_next_round
from controller.control.model.records import Answer
from controller.control.model.settings import Settings
from controller.deployment import Statement
from controller.deployment.workload import MAX_QUERIES, compile_statements
from controller.errors import InputError
from controller.network.ids import normalise_id
from controller.network.model import Network, Node, NodeId
from controller.query import ExplainError, PinnedSchema, Query, compile_query
from controller.query.parsing.nodes import Value
from controller.query.semantics.metadata import ColumnMetadata, Lineage
from protocol.clock import NEVER

_POSITION = ("x", "y")


@dataclass
class RunningQuery:
    """A submitted query, with all its state that must survive a replan or a restart."""

    id: int
    text: str
    columns: tuple[str, ...]
    definitions: tuple[str, ...] = ()
    state: Literal["waiting", "running", "suspended", "finished", "stopped", "failed"] = "waiting"
    """Suspended: it has run, but does not fit the current network. It is retried at each replan."""
    error: str | None = None
    started_ms: int | None = None
    stopped_ms: int = 0
    """When it was stopped. Rounds that began earlier are still collected and stored."""
    period_ms: int | None = None
    first_round: int = 0
    """The round, counted from 1970 at `period_ms`, that is its epoch 0. Epochs continue during a pause."""
    observed: dict[str, int] = field(default_factory=dict)
    sources: list[int] = field(default_factory=list)
    """Addresses of all motes that have been its sources, so that an omitted one can be reported."""
    name_bindings: dict[str, int] = field(default_factory=dict)
    """The addresses of the motes that the query names."""
    reported_sensors: list[str] | None = None
    """The sensors that the boards had when the query was submitted."""
    star: list[str] | None = None
    """The columns that `*` expands to. None if the query was stored without them."""
    built_ins: list[str] = field(default_factory=list)
    """The built-in columns that the query reads."""
    notices: list[str] = field(default_factory=list)
    """The compiler's notices from when the query was added."""
    pinned_schema: PinnedSchema = field(default_factory=PinnedSchema)
    lineage: Lineage = field(default_factory=Lineage)
    """The compiler's metadata of `columns`."""

    @property
    def active(self) -> bool:
        return self.state in ("waiting", "running", "suspended")

    def get_next_epoch(self, time_ms: int) -> int:
        """Return the epoch of the first round that starts at `time_ms` or later."""
        return get_next_round(time_ms, self.period_ms) - self.first_round if self.period_ms else 0

    def get_end_round(self, period_ms: int, shift_ms: int) -> int:
        """Return the first round that began after the query was stopped, before steps of `shift_ms`."""
        return get_next_round(self.stopped_ms - shift_ms, period_ms) if self.stopped_ms else NEVER

    def to_statement(self, now: int) -> Statement:
        age_ms = 0 if self.started_ms is None else max(0, now - self.started_ms)
        return Statement(
            self.text,
            self.definitions,
            dict(self.observed),
            age_ms,
            self.id,
            self.name_bindings,
            self.reported_sensors,
            tuple(self.star or ()),
            len(self.columns),
            self.pinned_schema,
        )

    def update_observed(self, compiled: Query, operand: bytes) -> bool:
        """Record the sizes that a round's `operand` shows. Return True on a change."""
        previous, self.observed = self.observed, compiled.update_observed(operand, self.observed)
        return self.observed != previous

    def finish(self) -> None:
        self.state = "finished"

    def bind_names(self, addresses: Mapping[NodeId, int]) -> bool:
        """Bind unbound names, and release those of forgotten motes. Return True on a change."""
        text = " ".join((self.text, *self.definitions)).replace("''", "'").casefold()
        previous, known = self.name_bindings, set(addresses.values())
        retained = {name: address for name, address in previous.items() if address in known}
        bound_keys = set(map(normalise_id, retained))
        self.name_bindings = retained | {
            name: address
            for name, address in addresses.items()
            if isinstance(name, str) and name.casefold() in text and normalise_id(name) not in bound_keys
        }
        return self.name_bindings != previous

    def recover_star(
        self, network: Network, sensors: Collection[str] | None, addresses: Mapping[NodeId, int]
    ) -> None:
        """Set `star` to the expansion of `*` that reproduces the stored `columns`."""
        statement = self.to_statement(0)
        has_star = "*" in "".join((self.text, *self.definitions))
        for star in _iter_star_candidates(self.columns) if has_star else ():
            with suppress(InputError):
                (compiled,) = compile_statements(network, [replace(statement, star=star)], sensors, addresses)
                if self._has_columns(compiled):
                    self.star = list(compiled.star)
                    return
        self.star = []

    def derive_lineage(self, nodes: Iterable[Node], sensors: Collection[str] | None) -> None:
        """Set `lineage` by compiling for the attributes of `nodes`, whether or not they have joined.

        An old query may not compile with today's sensors and attributes, so it is also tried without them.
        """
        attributes: dict[str, list[Value]] = {}
        for name, value in (entry for node in nodes for entry in node.attributes.items()):
            attributes.setdefault(name.lower(), []).append(value)
        pinned = PinnedSchema({**attributes, **self.pinned_schema.attribute_samples})
        fixed = (*pinned.attribute_samples, "nodeid", *_POSITION)
        stars = _iter_star_candidates(self.columns) if self.star is None else [tuple(self.star)]
        for (declared, schema), star in product(((sensors, pinned), (None, pinned), (None, None)), stars):
            readings = {name for name in star if name.lower() not in fixed}
            with suppress(InputError):
                compiled = compile_query(
                    self.text,
                    None,
                    definitions=self.definitions,
                    sensors=declared and {*declared, *readings},
                    reported={*(self.reported_sensors or ()), *readings} or self.reported_sensors,
                    star=star,
                    pinned_schema=schema,
                )
                if self._has_columns(compiled):
                    self.lineage = compiled.lineage
                    return
        if not self.lineage.columns:  # Its stored results must stay readable.
            self.lineage = Lineage(tuple(ColumnMetadata(name, may_be_text=True) for name in self.columns))

    def update_schema(self, compiled: Query) -> None:
        """Adopt the schema of `compiled`. A name that was taken for a sensor may have become an attribute."""
        changed = compiled.pinned_schema.attribute_samples != self.pinned_schema.attribute_samples
        if changed and self._has_columns(compiled):
            pairs = zip(self.lineage.columns, compiled.lineage.columns, strict=True)
            # A declared attribute compiles as a sensor until a mote that has it joins.
            if not any(new.sensor and not old.sensor for old, new in pairs):
                self.lineage = compiled.lineage
        self.pinned_schema = compiled.pinned_schema

    def _has_columns(self, compiled: Query) -> bool:
        return list(map(str.lower, compiled.columns)) == list(map(str.lower, self.columns))


def _iter_star_candidates(headings: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    """Yield () for the current expansion, then each run of `headings` that starts like an expansion."""
    yield ()
    names = tuple(heading.rpartition(".")[2] for heading in headings)
    for start in range(len(names)):
        if names[start : start + len(_POSITION)] == _POSITION:
            for end in range(start + len(_POSITION), len(names) + 1):
                yield ("nodeid", *names[start:end])


class Submission(NamedTuple):
    """A compiled text that is ready to be registered."""

    query: RunningQuery | None
    """None if the text only defines or drops. Its `id` is assigned at registration."""
    definitions: tuple[str, ...]


class QueryEnvironment(NamedTuple):
    """The inputs of compilation. It shares no mutable state with the controller."""

    settings: Settings
    network: Network
    addresses: Mapping[NodeId, int]
    definitions: tuple[str, ...]

    def compile(self, text: str) -> Submission:
        settings, network, addresses, definitions = self
        compile_ = partial(compile_query, sensors=settings.options.sensors, addresses=addresses)
        compiled = compile_(text, network, definitions=definitions)
        if compiled.star and not network.motes:  # Until a mote joins, `*` has the declared attributes.
            motes = (node for node in settings.declared.values() if node.id not in settings.bases)
            attributes = (name.lower() for node in motes for name in node.attributes)
            star = tuple(dict.fromkeys(("nodeid", *_POSITION, *attributes, *compiled.star)))
            compiled = compile_(text, network, definitions=definitions, star=star)
        if compiled.explain:
            raise ExplainError
        query = None
        if compiled.selects:
            query = RunningQuery(0, text, compiled.columns, definitions, notices=list(compiled.notices))
            query.bind_names(addresses)
            query.star, query.built_ins = list(compiled.star), sorted(compiled.built_ins)
            query.pinned_schema, query.lineage = compiled.pinned_schema, compiled.lineage
            query.reported_sensors = None if network.sensors is None else sorted(network.sensors)
            if absent := [node for node in settings.declared.values() if node.id not in network.index]:
                query.derive_lineage((*network.nodes, *absent), settings.options.sensors)
        return Submission(query, compiled.definitions)


class QueryRegistry:
    """All queries by id, and the definitions that new queries may use."""

    def __init__(self) -> None:
        self.by_id: dict[int, RunningQuery] = {}
        self.definitions: tuple[str, ...] = ()

    def register(self, submission: Submission) -> RunningQuery | None:
        if query := submission.query:
            if len(self.list_active()) >= MAX_QUERIES:
                raise InputError(f"at most {MAX_QUERIES} queries can run at once; stop one first")
            query = replace(query, id=max(self.by_id, default=0) + 1)
            self.by_id[query.id] = query
        self.definitions = submission.definitions
        return query

    def stop_query(self, query_id: int, now: int) -> bool:
        """Stop the query. Return False if it had already ended."""
        if (query := self.by_id.get(query_id)) is None:
            raise InputError(f"there is no query {query_id}")
        if not query.active:
            return False
        query.state, query.stopped_ms = "stopped", now
        return True

    def accepts_answer(self, answer: Answer, shift_ms: int = 0) -> bool:
        """Check the state and the columns: a plan stored without the expansion of `*` may yield others.

        `shift_ms` is the sum of the clock steps since the round of `answer`.
        """
        query = self.by_id.get(answer.query)
        if query is None:
            return False
        is_expected = query.active or (answer.revision and query.state == "finished")
        if not (is_expected or (query.stopped_ms and answer.time_ms + shift_ms < query.stopped_ms)):
            return False
        return all(len(row) == len(query.columns) for row in answer.rows)

    def list_active(self) -> list[RunningQuery]:
        return [query for query in self.by_id.values() if query.active]

    def get_statements(self, now: int) -> dict[int, Statement]:
        return {query.id: query.to_statement(now) for query in self.list_active()}

    def record_errors(self, errors: Mapping[int, str]) -> list[RunningQuery]:
        """Fail or suspend the queries in `errors`. Return those whose error has changed."""
        changed = []
        for query_id, error in errors.items():
            query = self.by_id[query_id]
            if query.active and query.error != error:
                query.state, query.error = "failed" if query.state == "waiting" else "suspended", error
                changed.append(query)
        return changed

    def apply_plan(self, plan: CommittedPlan, absent: set[int]) -> list[RunningQuery]:
        """Update the queries from `plan`, and return those that have lost their last source.

        `absent` holds the motes that have been heard, and are neither forgotten nor in the plan.
        """
        with_sources = [query for query in self.list_active() if query.sources]
        known = absent.union(plan.tables)
        for query in with_sources:
            query.sources = [address for address in query.sources if address in known]
        for query_id in plan.query_ids:
            query = self.by_id[query_id]
            query.period_ms, query.first_round = plan.get_period_ms(query_id), plan.first_rounds[query_id]
            sources, compiled = plan.get_query_sources(query_id), plan.get_query(query_id)
            absent_sources = absent if compiled.includes_all_motes else absent.intersection(query.sources)
            query.sources = sorted(sources | absent_sources)
            query.update_schema(compiled)
            if query.active:
                query.state, query.error = "running", None
                query.started_ms = query.started_ms or plan.since_ms
        return [query for query in with_sources if not query.sources]

    def on_clock_step(self, step_ms: int) -> None:
        """Shift the active queries by `step_ms`, so that their epochs continue without a jump."""
        for query in self.by_id.values():
            # A pinned job may still yield the rounds of a stopped query.
            if (query.active or query.stopped_ms) and query.period_ms and query.started_ms:
                query.first_round += count_step_rounds(step_ms, query.period_ms)
                query.started_ms += step_ms * query.active
            if query.stopped_ms:
                query.stopped_ms += step_ms
