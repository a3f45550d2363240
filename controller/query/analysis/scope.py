"""Name resolution against the tables of one FROM clause."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

from controller.errors import suggest_names
from controller.query.errors import QueryError
from controller.query.operators.pipeline import Pipeline
from controller.query.parsing.nodes import Name, Term
from controller.query.semantics.coercion import Coercer
from controller.query.semantics.expressions import NOW, REAL, Expr, Type, apply_op, make_constant
from controller.query.semantics.metadata import ColumnMetadata, Lineage
from protocol.machine import BATTERY

_TIME_COLUMNS = ("time", "current_timestamp", "hour")
_MOTE_COLUMNS = ("name", "address", "battery")
"""Any sensor, attribute or alias of the same name shadows these built-in columns."""
BUILT_INS = (*_TIME_COLUMNS, *_MOTE_COLUMNS)
_ALIAS_SIMILARITY = 0.5


@dataclass(frozen=True)
class Relation:
    """A table in FROM. `names` label the leading columns of `pipeline`."""

    alias: str
    pipeline: Pipeline
    names: tuple[str, ...]
    lineage: Lineage | None = None
    """None for the table `sensors`."""

    @property
    def is_sensors(self) -> bool:
        return self.lineage is None


class Scope:
    """The tables and columns that are visible in one SELECT.

    `outer` has the table aliases of the enclosing queries, which cannot be referenced.
    """

    def __init__(self, relations: list[Relation], coercer: Coercer, outer: Collection[str]) -> None:
        self.relations = relations
        self.state, self.schema = coercer.state, coercer.schema
        self.coercer = coercer
        self._outer = outer

    def _find_relations(self, alias: Name | None) -> list[int]:
        aliases = [relation.alias for relation in self.relations]
        matches = [index for index, name in enumerate(aliases) if not alias or name.lower() == alias.key]
        if alias and not matches:
            if alias.key in self._outer:
                reason = f"a subquery cannot read the outer table {alias.text}; join with a grouped subquery"
                raise QueryError(reason, alias.span)
            similar = suggest_names(alias.text, aliases, _ALIAS_SIMILARITY)
            raise QueryError(f"there is no table {alias.text} in FROM", alias.span, similar)
        return matches

    def _find_named(self, term: Term) -> Iterator[tuple[int, int]]:
        """Yield the table index and column index of each column in `Relation.names` that `term` matches."""
        for index in self._find_relations(term.table):
            names = enumerate(self.relations[index].names)
            yield from ((index, position) for position, name in names if term.is_column(name.lower()))

    def _find_columns(self, term: Term) -> list[tuple[int, Expr]]:
        assert term.name
        matches = [(i, self.relations[i].pipeline.columns[column]) for i, column in self._find_named(term)]
        for index in set(self._find_relations(term.table)).difference(dict(matches)):
            if self.relations[index].is_sensors and (expr := self.state.find_column(term.name.key)):
                matches.append((index, expr))
        return sorted(matches, key=lambda match: match[0])

    def find_origin(self, term: Term) -> tuple[int, ColumnMetadata | None] | None:
        """Return the index of the table of the column `term`, with its metadata unless that is `sensors`."""
        if term.table and all(relation.alias.lower() != term.table.key for relation in self.relations):
            return None
        for index, position in self._find_named(term):
            if lineage := self.relations[index].lineage:
                return index, lineage.columns[position]
        tables = self._find_relations(term.table)
        return next(((index, None) for index in tables if self.relations[index].is_sensors), None)

    def has_column(self, term: Term) -> bool:
        return bool(self._find_columns(term))

    def is_undeclared_sensor(self, term: Term) -> bool:
        assert term.name
        has_sensors = any(relation.is_sensors for relation in self.relations)
        return has_sensors and self.schema.is_likely_sensor(term.name.key)

    def use_built_in(self, term: Term, *keys: str) -> bool:
        """Return whether `term` resolves to a built-in column in `keys`, and record its use if so."""
        assert term.name
        if term.name.key not in keys or self.has_column(term) or self.is_forced_sensor(term):
            return False
        self.state.built_ins.add(term.name.key)
        return True

    def is_forced_sensor(self, term: Term) -> bool:
        """Return whether reports or double quotes make `term` a sensor, even if it names a built-in."""
        assert term.name
        may_exist = self.schema.reported is None or term.name.key in self.schema.reported
        return self.is_undeclared_sensor(term) or (term.name.quoted and may_exist)

    def resolve_column(self, term: Term, aliases: list[str]) -> Expr:
        assert term.name
        name, candidates = term.name, self._find_relations(term.table)
        if self.use_built_in(term, "time", "current_timestamp"):
            return NOW
        names = [*aliases, *(key for index in candidates for key in self.relations[index].names)]
        matches = self._find_columns(term)
        sensor_tables = [index for index in candidates if self.relations[index].is_sensors]
        if sensor_tables and self.use_built_in(term, *_MOTE_COLUMNS):
            matches = [(i, self._build_mote_column(name.key, self.relations[i])) for i in sensor_tables]
        if not matches and sensor_tables and (assumed := self.state.assume_sensor(name, names)):
            matches = [(index, assumed) for index in sensor_tables]
        if not matches:
            if name.text in self.state.texts or self.schema.ids.resolve_id(name.text) is not None:
                reason = f"there is no column {name.text}, and text needs single quotes"
                raise QueryError(reason, name.span, [f"'{name.text}'"])
            names += [*self.schema.list_names(), *_MOTE_COLUMNS, *_TIME_COLUMNS] if sensor_tables else []
            raise QueryError(f"there is no column {name.text}", name.span, suggest_names(name.text, names))
        if len(matches) > 1:
            choices = dict.fromkeys(f"{self.relations[index].alias}.{name.text}" for index, _ in matches)
            raise QueryError(f"{name.text} is ambiguous", name.span, choices if len(choices) > 1 else ())
        index, expr = matches[0]
        return Expr("table", expr.type, (expr,), index, term.span)

    def _build_mote_column(self, key: str, relation: Relation) -> Expr:
        if key == "battery":
            return apply_op("integer", Expr("sensor", REAL, value=BATTERY), make_constant(100))
        id = Expr("fixed", self.schema.types["nodeid"], value="nodeid")
        if self.schema.empty:
            return id
        if key == "address":
            address = self.coercer.recode_mote(id, "mote")
            return Expr("lookup", Type("number", limit=address.type.limit), address.args, address.value)
        if relation.names:  # A point of interest.
            return self.state.intern_constant(str(relation.pipeline.columns[0].value))
        return id if self.schema.ids.has_names else self.coercer.recode_mote(id, "text")

    def expand_star(self, star: Term) -> list[Term]:
        terms = []
        for index in self._find_relations(star.table):
            relation = self.relations[index]
            self.state.uses_star |= relation.is_sensors
            if not (names := self.schema.star if relation.is_sensors else relation.names):
                raise QueryError("the motes' sensors are not known here, so name the columns", star.span)
            table = Name(relation.alias, star.span)
            terms += [Term("column", star.span, name=Name(name, star.span), table=table) for name in names]
        return terms
