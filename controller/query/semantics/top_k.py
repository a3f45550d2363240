"""ORDER BY with LIMIT, and the conditions under which a relay may drop rows early."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from controller.query.semantics.expressions import Expr
from protocol import groups


@dataclass(frozen=True)
class SortKey:
    """One term of ORDER BY."""

    column: int
    descending: bool = False
    nulls_last: bool = False


@dataclass(frozen=True)
class TopK:
    """The first `rows` rows in the order of `keys`."""

    keys: tuple[SortKey, ...]
    rows: int

    def encode_order(self, width: int) -> bytes:
        """Encode the keys. The first `width` columns break ties, so that all motes keep the same rows."""
        by_column: dict[int, int] = {}
        for key in (*self.keys, *map(SortKey, range(width))):
            flags = groups.DESCENDING * key.descending + groups.NULLS_LAST * key.nulls_last
            by_column.setdefault(key.column, groups.ORDER_COLUMN * key.column + flags)
        return bytes(by_column.values())

    def push_down(self, results: Sequence[Expr], kinds: bytes) -> "TopK | None":
        """Return the equivalent top-k over partial states, or None if it could change the result.

        It is exact when sorting by group keys, or by a sole MAX descending (or MIN ascending): the partial
        with a winning group's maximum ranks no lower among partials than that group does among groups.
        Any other aggregate would lack the dropped partials.
        """
        keys = []
        for key in self.keys:
            result = results[key.column]
            if result.op != "column":
                return None
            extremum = groups.MAX if key.descending else groups.MIN
            is_only_aggregate = kinds.lstrip(bytes([groups.KEY])) == bytes([extremum])
            if kinds[result.value] != groups.KEY and not (is_only_aggregate and key.nulls_last):
                return None
            keys.append(replace(key, column=result.value))
        return replace(self, keys=tuple(keys))
