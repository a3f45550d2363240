"""The schema that a running query retains, so that its meaning is stable as motes join and leave."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from controller.query.parsing.nodes import Value


@dataclass(frozen=True)
class PinnedSchema:
    """Attribute types and string table of a query. Each compilation extends those of the previous one."""

    attribute_samples: Mapping[str, Sequence[Value]] = field(default_factory=dict)
    """Sample values of each attribute that is read. They determine its type even if no mote has it."""
    string_table: Sequence[str] = ()
    """The texts in index order. Empty unless the query is stateful."""

    def index_texts(self, texts: Iterable[str], alphabetical: bool) -> dict[str, int]:
        """Map each text to its index. New `texts` are appended, unless `alphabetical` sorts the table."""
        table = [*self.string_table, *sorted(set(texts).difference(self.string_table))]
        return {text: index for index, text in enumerate(sorted(table) if alphabetical else table)}


def get_sample_values(values: Sequence[Value], textual: bool) -> list[Value]:
    """Return the fewest values that give an attribute the same type as `values` do."""
    if textual:
        return [""]
    samples: list[Value] = [*sorted((value for value in values if isinstance(value, int)), key=abs)[-1:]]
    return samples + [0.5] * any(isinstance(value, float) for value in values)
