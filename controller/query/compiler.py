"""The compiler's entry point: query text to a `Query`."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from controller.network.addresses import assign_addresses
from controller.network.model import Network, NodeId
from controller.planning.problem import Dag
from controller.query import work_budget
from controller.query.analysis.lineage import trace_result_lineage
from controller.query.analysis.projection import RESULT_FIELDS
from controller.query.analysis.requirements import analyse_select
from controller.query.analysis.select_translator import Translator
from controller.query.codegen.assembler import TooLargeError
from controller.query.codegen.programs import Program
from controller.query.compiled_query import Query
from controller.query.errors import QueryError, SourceSpan
from controller.query.operators import selectivity
from controller.query.operators.actions import add_action
from controller.query.operators.pipeline import NO_ROWS
from controller.query.operators.stage import Stage
from controller.query.operators.stage_builder import StageBuilder
from controller.query.parsing.nodes import Drop, Duration, Select, Statement, StoragePoint
from controller.query.parsing.parser import parse
from controller.query.semantics.catalog import Catalog
from controller.query.semantics.compilation_state import CompilationState
from controller.query.semantics.expressions import find_ops
from controller.query.semantics.lints import lint_select
from controller.query.semantics.mote_references import MoteReferences
from controller.query.semantics.pinned_schema import PinnedSchema
from controller.query.semantics.sensor_table import SensorSchema, build_schema
from controller.query.semantics.timing import Timing
from controller.query.semantics.value_decoding import build_decoder
from protocol.frames import MAX_ADDRESS
from protocol.machine import BATTERY, MAX_STACK
from protocol.operators import MAX_CODE_BYTES

_parse_cached = lru_cache(256)(parse)  # Each replan compiles the same texts again.


def compile_query(
    text: str,
    network: Network | None,
    *,
    definitions: Iterable[str] = (),
    sensors: Collection[str] | None = None,
    reported: Collection[str] | None = None,
    addresses: Mapping[NodeId, int] | None = None,
    observed: Mapping[str, int] | None = None,
    names: Mapping[str, int] | None = None,
    star: Sequence[str] = (),
    pinned_schema: PinnedSchema | None = None,
) -> Query:
    """Compile CREATEs, DROPs and at most one SELECT. Raises QueryError.

    Without a `network` or its motes, the text is still checked and the columns are determined.
    If `sensors` is given, any other sensor name is an error. `reported` defaults to `network.sensors`, and
    `addresses` to those of a network file. `observed` comes from `Query.update_observed`. `names` pins names
    to addresses, even if a mote has been renamed. `star` and `pinned_schema` come from an earlier `Query`:
    an attribute in them that no longer exists is NULL.
    """
    reported = network.sensors if network and reported is None else reported
    attributes = (name for node in (network.nodes if network else ()) for name in node.attributes)
    has_all = "all" in map(str.lower, (*(sensors or ()), *(reported or ()), *attributes))
    if not (statements := _parse_cached(text, has_all)):
        raise QueryError("the query is empty", SourceSpan(text, 0, 0))
    prelude = [statement for definition in definitions for statement in _parse_cached(definition, has_all)]
    if addresses is None and network:  # A network too large to address can still be planned.
        addresses = assign_addresses(network) if len(network.nodes) <= MAX_ADDRESS else network.index
    ids = MoteReferences(network, addresses or {}, names)
    pinned_schema = pinned_schema or PinnedSchema()
    schema = build_schema(network, ids, sensors, reported, star, pinned_schema)
    context = _Context(Catalog(), schema, observed or {}, tuple(star), pinned_schema)
    try:
        with work_budget.limit_steps(len(ids.numbers)):
            query = _execute_statements([*prelude, *statements], len(prelude), context)
    except work_budget.TooComplexError:
        reason = "the query is too much work to compile for this number of motes; shorten or split it"
        raise QueryError(reason, SourceSpan(text, 0, len(text))) from None
    return replace(query or Query(Dag("answer", ()), 1, {}), text=text, definitions=context.catalog.texts)


@dataclass(frozen=True)
class _Context:
    """The environment in which a SELECT is compiled."""

    catalog: Catalog
    schema: SensorSchema
    observed: Mapping[str, int]
    star: tuple[str, ...]
    pinned_schema: PinnedSchema


def _execute_statements(statements: list[Statement], checked_from: int, context: _Context) -> Query | None:
    """The statements before the index `checked_from` are definitions that were checked earlier."""
    catalog, query = context.catalog, None
    for index, statement in enumerate(statements):
        stored = None
        if isinstance(statement, Drop):
            catalog.drop_entry(statement)
        elif not isinstance(statement, Select):
            catalog.create_entry(statement)
            stored = statement if isinstance(statement, StoragePoint) else None
        elif statement.into:
            stored = catalog.fill_buffer(statement)
        elif query:
            raise QueryError("a query may have only one SELECT statement", statement.span)
        else:
            query = _compile_select(statement, context)
        if stored and stored.select and index >= checked_from:
            _check_storage_query(stored.select, context)
    return query


def _check_storage_query(select: Select, context: _Context) -> None:
    """Report errors in a storage point's query at definition, instead of at its first use."""
    schema, catalog, stored = context.schema, context.catalog, context.catalog.list_dependencies(select)
    has_period = any(block.period for query in (select, *stored) for block in query.iter_blocks())
    # Without a period it inherits its reader's, which is not yet known.
    timed = select if has_period else replace(select, lifetime=Duration(1, select.span), once=None)
    timing = Timing(timed, stored)
    requirements = analyse_select(select, schema, catalog, timing)
    requirements.finalize_at_source |= requirements.every_round  # Its slide also applies to its operands.
    builder = StageBuilder(CompilationState(schema, requirements), context.observed)
    relation = Translator(builder, catalog, timing).visit_nested(select, timing.get_sample_timing(select))
    relation.pipeline.emit_row()


def _compile_select(select: Select, context: _Context) -> Query:
    for item in select.items:
        if item.alias and item.alias.key in RESULT_FIELDS:
            raise QueryError(f"{item.alias.key} is reserved for a field of every answer", item.alias.span)
    schema, catalog, stored = context.schema, context.catalog, context.catalog.list_dependencies(select)
    requirements = analyse_select(select, schema, catalog, Timing(select, stored))
    state, timing = CompilationState(schema, requirements), Timing(select, stored, requirements.every_round)
    builder = StageBuilder(state, context.observed)
    translator = Translator(builder, catalog, timing)
    bound = translator.bind_select(select, timing.get_sample_timing(select))
    pipeline = translator.lower_select(bound, timing.answer_rounds * requirements.every_round)
    root = builder.build_root(add_action(builder, pipeline, select.action) if select.action else pipeline)
    texts = context.pinned_schema.index_texts(state.texts, state.sorts_texts)
    programs = _build_programs(root, builder, texts)
    for id, program in programs.items():
        try:
            program.verify_size()
        except TooLargeError:
            limits = f"{MAX_CODE_BYTES} bytes of code or {MAX_STACK} stack values"
            reason = f"vertex {id} is too large for a mote: it exceeds {limits}; split the query"
            raise QueryError(reason, select.span) from None
    vertices = [program.stage.to_vertex(builder.payload) for program in programs.values()]
    vertices[-1] = replace(vertices[-1], size=0)
    exprs = [expr for program in programs.values() for expr in program.stage.exprs]
    attributes = {name: values for name, values in state.attributes_read.items() if values}
    pins_texts = any(stage.stateful for stage in root.subtree)  # Stateless queries share packets instead.
    zone = (schema.network and schema.network.time_zone) or "UTC"
    return Query(
        Dag(root.id, tuple(vertices)),
        timing.stride,
        programs,
        batch=timing.batch,
        heartbeat=timing.heartbeat,
        selects=True,
        explain=select.explain,
        columns=bound.projection.headings,
        lineage=trace_result_lineage(select, bound.projection),
        period_ms=timing.period_ms,
        lifetime_ms=select.lifetime.ms if select.lifetime else None,
        duration_ms=timing.duration_ms,
        once=timing.once,
        answer_rounds=timing.answer_rounds,
        implied_batch=timing.implied_batch,
        expected=len(root.motes),
        lookback=root.lookback,
        sensors=frozenset(sensor.value for sensor in find_ops(exprs, "sensor")) - {BATTERY},
        built_ins=frozenset(state.built_ins),
        star=schema.star if state.uses_star else context.star,
        pinned_schema=PinnedSchema(attributes, tuple(texts) if pins_texts else ()),
        notices=tuple(dict.fromkeys(_iter_notices(select, root, state))),
        bases=builder.bases,
        order=bound.projection.order,
        decoders={i: build_decoder(type.kind, texts, schema.ids, zone) for i, type in enumerate(root.types)},
    )


def _describe_state_encoding(stage: Stage, state: CompilationState, texts: Mapping[str, int]) -> str:
    if not stage.stateful:
        return ""
    kinds = stage.state_kinds
    textual = sorted(name for name in state.attributes_read if state.schema.types[name].kind == "text")
    text_encoding = (textual, state.sorts_texts and list(texts)) if "text" in kinds else None
    return repr((text_encoding, state.schema.ids.ranks if "rank" in kinds else None))


def _build_programs(root: Stage, builder: StageBuilder, texts: Mapping[str, int]) -> dict[str, Program]:
    programs, bases = {}, builder.bases
    for stage in root.subtree:
        consumers = [other for other in root.subtree if other is not stage and stage in other.subtree]
        at_base = all(other is root or other.hosts == bases for other in consumers)
        unbounded = at_base and (stage.monitored or stage.overflow) and not stage.sources
        fraction = selectivity.estimate_leaf(stage) if stage.sources else 1.0
        if (key := selectivity.get_selectivity_key(stage.id)) in builder.observed:
            fraction = builder.observed[key] / selectivity.PPM
        encoding = _describe_state_encoding(stage, builder.state, texts)
        programs[stage.id] = Program(stage, texts, bases if unbounded else (), fraction, encoding)
    return programs


def _iter_notices(select: Select, root: Stage, state: CompilationState) -> Iterator[str]:
    yield from state.notices
    yield from lint_select(select)
    leaves = (stage for stage in root.subtree if stage.sources)
    if select.heartbeat and any(selectivity.estimate_leaf(leaf) == 1 for leaf in leaves):
        yield "HEARTBEAT saves nothing while motes have a row in every round; REPORT EVERY would"
    if not state.schema.empty and any(step in NO_ROWS for stage in root.subtree for step in stage.steps):
        yield f"no reachable mote meets {'one of ' * bool(root.motes)}the query's conditions"
    for stage in root.subtree:
        if stage.overflow and not stage.monitored:
            yield f"a mote can forward {stage.max_rows} rows of {stage.id}; more truncate the answer"
