"""The `sensors` table: one row per mote, with its fixed attributes and its readings."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

from controller.network.model import Network, Node, NodeId
from controller.query.parsing.nodes import Value
from controller.query.semantics import expressions
from controller.query.semantics.expressions import ANY, REAL, Expr, Type, make_constant, unify_types
from controller.query.semantics.mote_references import MoteReferences
from controller.query.semantics.pinned_schema import PinnedSchema
from protocol.frames import MAX_ADDRESS
from protocol.machine import BATTERY
from protocol.operand import MAX_INTEGER

SAMPLE_COSTS = {
    **dict.fromkeys(("depth", "parent"), 0),
    **dict.fromkeys(("freeram", "voltage", "light", "moisture", BATTERY), 1),
    **dict.fromkeys(("acceleration", "vibration", "noise", "pressure"), 10),
    **dict.fromkeys(("temperature", "humidity", "magnetism"), 100),
    **dict.fromkeys(("gas", "co2"), 1000),
}
"""Relative sampling cost of well-known sensors: memory, ADC, fast bus, slow conversion, heater."""
UNKNOWN_COST = 100

AGENT_SENSORS = {
    "voltage": REAL,
    "depth": Type("number", limit=255),
    "freeram": Type("number", limit=2**26),
    "parent": Type("mote", limit=MAX_ADDRESS),
}
STANDARD_ATTRIBUTES = ("nodeid", "x", "y")


@dataclass(frozen=True, eq=False)
class Source:
    """The origin of a row: a mote, or a point of interest."""

    id: NodeId
    attributes: Mapping[str, Value]

    def evaluate_exprs(self, exprs: Iterable[Expr]) -> tuple[Value, ...]:
        return tuple(expressions.evaluate_fixed(expr, self.attributes) for expr in exprs)

    def may_satisfy(self, conditions: Iterable[Expr]) -> bool:
        inlined = (expressions.inline_attributes(expr, self.attributes) for expr in conditions)
        return not any(map(expressions.is_never_true, inlined))


def _get_attributes(node: Node, number: int) -> dict[str, Value]:
    items = node.attributes.items()
    custom = {key.lower(): int(item) if isinstance(item, bool) else item for key, item in items}
    x, y = (None if metres is None else float(metres) for metres in (node.x, node.y))
    return {"nodeid": number, "x": x, "y": y} | {name: custom[name] for name in custom if name != "nodeid"}


def _is_text(value: Value) -> bool:
    """Integers too large for a mote are treated as text."""
    return isinstance(value, str) or (isinstance(value, int) and abs(value) > MAX_INTEGER)


def _index_names(names: Collection[str] | None) -> dict[str, str] | None:
    return None if names is None else {name.lower(): name for name in sorted(names)}


@dataclass(frozen=True)
class SensorSchema:
    """The columns of `sensors` on one network: the motes' attributes and readings."""

    network: Network | None
    ids: MoteReferences
    sensors: Mapping[str, str] | None
    """The spelling of each sensor that the user has declared, by key."""
    reported: Mapping[str, str] | None
    """The spelling of each sensor that the boards report, by key."""
    star: tuple[str, ...]
    """The expansion of `*`, or () if the sensors are unknown."""
    values: Mapping[str, Sequence[Value]]
    """The values of each attribute."""
    types: Mapping[str, Type]
    """The type of each attribute. A text type lacks its limit, which depends on the query."""
    texts: frozenset[str]
    rows: Mapping[NodeId, Source]
    """One per mote of `Network.sources`."""
    empty: bool
    """Whether no mote is known, not even an unreachable one."""

    def find_point(self, name: Value) -> tuple[Source, ...] | None:
        """Return the row of the point of interest `name`, with its motes' common attributes, or None."""
        if self.network is None or not isinstance(name, int | str) or name not in self.network.points:
            return None
        rows = [self.rows[mote].attributes for mote in self.network.points[name] if mote in self.rows]
        if not rows:
            return ()
        common = {key: value for key, value in rows[0].items() if all(row.get(key) == value for row in rows)}
        return (Source(name, common),)

    def list_names(self) -> list[str]:
        return list(dict.fromkeys((*self.types, *AGENT_SENSORS, *(self.sensors or ()))))

    def has_column(self, key: str) -> bool:
        """Return whether `key` is an attribute, an agent sensor or a declared sensor."""
        return key in self.types or key in AGENT_SENSORS or key in (self.sensors or ())

    def is_likely_sensor(self, key: str) -> bool:
        """Return whether the undeclared `key` is a reported sensor or, without reports, a well-known one."""
        return self.sensors is None and key in (SAMPLE_COSTS if self.reported is None else self.reported)


def build_schema(
    network: Network | None,
    ids: MoteReferences,
    sensors: Collection[str] | None,
    reported: Collection[str] | None,
    star: Sequence[str],
    pinned_schema: PinnedSchema,
) -> SensorSchema:
    """See `compile_query` for the parameters."""
    # Include unreachable motes, so that losing one changes neither a query's validity nor its code.
    nodes = [node for node in network.nodes if node.id not in network.bases] if network else []
    rows = {node.id: _get_attributes(node, ids.numbers[node.id]) for node in nodes}
    values: dict[str, list[Value]] = {name: [] for name in STANDARD_ATTRIBUTES}
    for row in rows.values():
        for name, value in row.items():
            values.setdefault(name, []).append(value)
    for name, samples in pinned_schema.attribute_samples.items():
        values.setdefault(name, []).extend(samples)
    known = _index_names(reported if sensors is None else sensors)
    for key in map(str.lower, star):
        if key not in (known or ()) and key not in AGENT_SENSORS:
            values.setdefault(key, [None])
    textual = [name for name in values if any(map(_is_text, values[name]))]
    texts = set(pinned_schema.string_table)
    for row in rows.values():
        row |= (cells := {name: str(row[name]) for name in textual if row.get(name) is not None})
        texts.update(cells.values())
    types = {name: unify_types(make_constant(value).type for value in set(values[name])) for name in values}
    types |= {"x": REAL, "y": REAL} | dict.fromkeys(textual, Type("text"))
    types["nodeid"] = Type("id", limit=types["nodeid"].limit) if rows else ANY
    star = tuple(star if star or known is None else dict.fromkeys((*types, *known.values())))
    sources = {node.id: Source(node.id, rows[node.id]) for node in network.sources} if network else {}
    spellings = _index_names(sensors), _index_names(reported)
    return SensorSchema(network, ids, *spellings, star, values, types, frozenset(texts), sources, not rows)
