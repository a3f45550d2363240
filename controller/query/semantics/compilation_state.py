"""What the compilation of one SELECT requires and accumulates."""

from collections.abc import Iterable
from dataclasses import dataclass

from controller.errors import suggest_names
from controller.query import work_budget
from controller.query.errors import QueryError
from controller.query.parsing.nodes import Name, Value
from controller.query.semantics import sensor_table
from controller.query.semantics.expressions import ANY, REAL, Expr, Type, make_constant
from controller.query.semantics.pinned_schema import get_sample_values
from controller.query.semantics.sensor_table import AGENT_SENSORS, SAMPLE_COSTS, SensorSchema
from protocol.machine import BATTERY

_TYPO_SIMILARITY = 0.8
_TYPO_LENGTH = 3
"""A typo must be longer than this, and differ in length from the intended name by less than this."""


@dataclass
class Requirements:
    """The properties of an entire SELECT on which each of its vertices depends. Analysis determines them."""

    extra_texts: int
    """Upper bound on the texts that the query adds to the schema's string table."""
    needs_motes: bool
    """An action or a custom operator must run on a mote after other vertices."""
    finalize_at_source: bool
    """Rows must stay on their source, so a single mote finalises its own aggregates."""
    every_round: bool = False
    """A sliding window reads combined rows, so operands are sent in every round."""


class CompilationState:
    """Resolves names in `schema`, and records those that it resolved, the string table, and notices."""

    def __init__(self, schema: SensorSchema, requirements: Requirements) -> None:
        self.schema, self.requirements = schema, requirements
        self.texts = set(schema.texts)
        self.text_type = Type("text", limit=len(self.texts) + requirements.extra_texts)
        self.sorts_texts = False
        """Whether an operator depends on the order of string table indices."""
        self.uses_star = False
        self.built_ins: set[str] = set()
        self.attributes_read: dict[str, list[Value]] = {}
        """Same format as `PinnedSchema.attribute_samples`."""
        self.notices: list[str] = []

    def intern_constant(self, value: Value) -> Expr:
        if isinstance(value, str):
            self.texts.add(value)
        return make_constant(value, self.text_type)

    def find_column(self, key: str) -> Expr | None:
        """Return the attribute, agent sensor or declared sensor named `key`, or None."""
        schema = self.schema
        if type := schema.types.get(key):
            if key not in sensor_table.STANDARD_ATTRIBUTES and key not in self.attributes_read:
                self.attributes_read[key] = get_sample_values(schema.values[key], type.kind == "text")
            return Expr("fixed", self.text_type if type.kind == "text" else type, value=key)
        if type := AGENT_SENSORS.get(key):
            reading = Expr("sensor", REAL, value=key)
            return reading if type.real else Expr("integer", type, (reading, make_constant(type.limit)))
        if schema.sensors and key in schema.sensors:
            return Expr("sensor", REAL, value=schema.sensors[key])
        return None

    def assume_sensor(self, name: Name, other_names: Iterable[str]) -> Expr | None:
        """Treat the unknown `name` as a sensor, unless sensors are declared or it looks like a typo."""
        schema = self.schema
        if name.key == "epoch" and not name.quoted:
            raise QueryError("every answer carries its epoch; leave it out of the query", name.span)
        if schema.sensors is not None and not name.quoted:
            return None
        if not schema.is_likely_sensor(name.key):
            self._check_unknown_name(name, other_names)
        type = ANY if schema.empty else REAL  # While no mote is known, it could also be a text attribute.
        return Expr("sensor", type, value=(schema.reported or {}).get(name.key, name.key))

    def _check_unknown_name(self, name: Name, other_names: Iterable[str]) -> None:
        key, reported = name.key, self.schema.reported
        known = {*self.schema.list_names(), *SAMPLE_COSTS, *other_names} - {BATTERY, key}
        work_budget.charge_steps(work_budget.TERM_STEPS * len(known))
        if not name.quoted and key not in SAMPLE_COSTS and len(key) > _TYPO_LENGTH:
            stem = key.rstrip("0123456789").rsplit("_", 1)[0]
            candidates = (other for other in known if abs(len(other) - len(key)) < _TYPO_LENGTH)
            similar = suggest_names(key, candidates, _TYPO_SIMILARITY)
            if similar and (stem not in known or key.replace("_", "") in known):
                reason = f'unknown name {name.text} (write "{name.text}" in double quotes if it is a sensor)'
                raise QueryError(reason, name.span, similar[:1])
        if reported is not None and key not in reported:
            suffix = f"; the boards report {', '.join(reported)}" if reported else ""
            self.notices.append(f"no mote has a sensor or attribute {key}, so it is NULL{suffix}")
        elif not (self.schema.empty or name.quoted):
            self.notices.append(f"no mote has an attribute {key}, so it is taken for a sensor")
