"""OUTPUT ACTION: run a command for each row, on the row's source mote or on the mote after AT."""

from dataclasses import replace

from controller.errors import suggest_names
from controller.network.model import NodeId
from controller.query.errors import QueryError
from controller.query.operators.pipeline import Pipeline
from controller.query.operators.stage_builder import StageBuilder
from controller.query.parsing.nodes import Action, Term
from controller.query.semantics.expressions import ANY, Expr
from controller.query.semantics.sensor_table import SensorSchema


def _resolve_target(schema: SensorSchema, term: Term) -> NodeId | None:
    """Return the mote that `term` names. None if it has no row in `schema`, or if no mote is known."""
    id = schema.ids.resolve_id(term.value)
    unknown = id is None and not schema.ids.has_address(term.value)
    if schema.network and not schema.empty and (unknown or id in schema.network.bases):
        similar = suggest_names(str(term.value), map(str, schema.rows))
        raise QueryError(f"there is no mote {term.value}", term.span, similar)
    return id if id in schema.rows else None


def add_action(builder: StageBuilder, pipeline: Pipeline, action: Action) -> Pipeline:
    """Append `action` to `pipeline`, consuming its last column as the command's argument."""
    name, host = action.command, None
    if action.mote:
        host, network = _resolve_target(builder.schema, action.mote), builder.schema.network
        if host is None or (network and host in network.absent):
            notice = f"{name.text} does not run while mote {action.mote.value} is unreachable"
            builder.state.notices.append(notice)
        if host is None:
            return pipeline.with_columns(pipeline.columns[:-1])
        if pipeline.sources or pipeline.gathers:
            pipeline = builder.end_stage(pipeline)
    elif pipeline.combined:
        reason = f"these rows are combined, so name the mote that runs the action: {name.text}(...) AT 7"
        raise QueryError(reason, name.span)
    *columns, argument = pipeline.columns
    pipeline = pipeline.with_columns((*columns, Expr("command", ANY, (argument,), name.key)))
    return pipeline if host is None else builder.end_stage(replace(pipeline, name="action"), host)
