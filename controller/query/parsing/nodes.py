"""Syntax tree nodes, before name resolution."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from controller.query.errors import SourceSpan

Value = int | float | str | None

MAX_BLOCKS = 16


@dataclass(frozen=True)
class Name:
    """An identifier. `key` is its case-insensitive lookup key."""

    text: str
    span: SourceSpan
    quoted: bool = False

    @property
    def key(self) -> str:
        return self.text.lower()


@dataclass(frozen=True)
class Term:
    """An unresolved expression.

    `op` is "literal", "span" (a duration in ms), "column", "star", "call", or an SQL operator.
    For a subquery it is "scalar", "exists", or "member" (IN).
    """

    op: str
    span: SourceSpan
    args: tuple["Term", ...] = ()
    value: Value = None
    name: Name | None = None
    table: Name | None = None
    distinct: bool = False
    filter: "Term | None" = None
    """The condition of an aggregate's FILTER."""
    select: "Select | None" = None

    @property
    def _children(self) -> tuple["Term", ...]:
        return (*self.args, self.filter) if self.filter else self.args

    def walk(self) -> Iterator["Term"]:
        """Yield this term and its descendants in pre-order, without entering subqueries."""
        stack = [self]
        while stack:
            yield (term := stack.pop())
            stack += reversed(term._children)

    @cached_property
    def has_subquery(self) -> bool:
        return self.select is not None or any(child.has_subquery for child in self._children)

    @cached_property
    def column_names(self) -> set[str]:
        return {term.name.key for term in self.walk() if term.op == "column" and term.name}

    def is_column(self, key: str) -> bool:
        return self.op == "column" and self.name is not None and self.name.key == key


@dataclass(frozen=True)
class Duration:
    """A duration literal."""

    ms: int
    span: SourceSpan


@dataclass(frozen=True)
class SelectItem:
    """One column of a SELECT."""

    term: Term
    alias: Name | None
    heading: Name | None = None
    """The name assigned by the column list of a WITH table or buffer."""


@dataclass(frozen=True)
class FromItem:
    """A table in FROM."""

    source: "Name | Select"
    alias: Name | None
    on: Term | None = None
    """The condition of its LEFT JOIN."""
    implicit: bool = False
    """True if the SELECT has no FROM clause."""


@dataclass(frozen=True)
class Ordering:
    """One term of ORDER BY."""

    term: Term
    descending: bool
    nulls_last: bool


@dataclass(frozen=True)
class Limit:
    """LIMIT and OFFSET: return `rows` rows after skipping `offset`."""

    rows: int
    offset: int

    @property
    def end(self) -> int:
        return self.offset + self.rows


@dataclass(frozen=True)
class Action:
    """OUTPUT ACTION: a command that each result row triggers. `mote` is the operand of AT."""

    command: Name
    argument: Term | None
    mote: Term | None


@dataclass(frozen=True)
class Select:
    """One query block, with its WITH tables expanded into subqueries."""

    span: SourceSpan
    distinct: bool
    items: tuple[SelectItem, ...]
    tables: tuple[FromItem, ...]
    where: tuple[Term, ...]
    """The conditions of WHERE and of each inner join's ON."""
    group: tuple[Term, ...]
    having: Term | None
    order: tuple[Ordering, ...]
    limit: Limit | None = None
    period: Duration | None = None
    report: Duration | None = None
    heartbeat: Duration | None = None
    lifetime: Duration | None = None
    duration: Duration | None = None
    once: SourceSpan | None = None
    into: Name | None = None
    action: Action | None = None
    event: Name | None = None
    explain: bool = False
    for_after_condition: bool = False
    """True if FOR directly follows WHERE or HAVING, where it can be misread as part of the condition."""

    def with_headings(self, names: Iterable[Name]) -> "Select":
        items = (replace(item, heading=name) for item, name in zip(self.items, names, strict=True))
        return replace(self, items=tuple(items))

    def iter_blocks(self) -> Iterator["Select"]:
        """Yield this block and, recursively, its subqueries."""
        yield self
        for subquery in self._subqueries:
            yield from subquery.iter_blocks()

    @cached_property
    def _subqueries(self) -> list["Select"]:
        in_from = [table.source for table in self.tables if isinstance(table.source, Select)]
        return in_from + [term.select for term in self.iter_terms() if term.select]

    def iter_nested_terms(self) -> Iterator[Term]:
        """Yield every term of this block and of its subqueries."""
        return (term for block in self.iter_blocks() for term in block.iter_terms())

    def iter_terms(self) -> Iterator[Term]:
        """Yield every term of this block, at any depth."""
        roots = [*(item.term for item in self.items), *(table.on for table in self.tables), *self.where]
        roots += [*self.group, self.having, *(ordering.term for ordering in self.order)]
        for term in filter(None, (*roots, self.action.argument if self.action else None)):
            yield from term.walk()


@dataclass(frozen=True)
class StoragePoint:
    """A storage point or buffer. If declared with `fields`, `select` is None until a SELECT ... INTO."""

    text: str
    name: Name
    size: int
    select: Select | None
    fields: tuple[Name, ...] = ()


@dataclass(frozen=True)
class CustomOperator:
    """CREATE OPERATOR: declares a user-defined function that is installed on the motes."""

    text: str
    name: Name
    arity: int
    limit: int | None
    """Maximum magnitude of its integer result, or None if it returns a real."""


@dataclass(frozen=True)
class Drop:
    """DROP: removes a definition."""

    name: Name | None
    """None for DROP ALL."""


Statement = Select | StoragePoint | CustomOperator | Drop
