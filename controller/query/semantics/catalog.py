"""The catalogue of storage points and custom operators, maintained by CREATE and DROP."""

from collections.abc import Iterator
from dataclasses import replace

from controller.errors import suggest_names
from controller.query.errors import QueryError
from controller.query.parsing.nodes import MAX_BLOCKS, CustomOperator, Drop, Name, Select, StoragePoint
from controller.query.semantics.functions import RESERVED

MAX_DEFINITIONS = 64
MAX_TABLES = 8


def _iter_table_names(select: Select) -> Iterator[Name]:
    for block in select.iter_blocks():
        for table in block.tables:
            if isinstance(table.source, Name) and table.source.key != "sensors":
                yield table.source


class Catalog:
    """The defined storage points and operators, in dependency order."""

    def __init__(self) -> None:
        self.entries: dict[str, StoragePoint | CustomOperator] = {}

    @property
    def texts(self) -> tuple[str, ...]:
        return tuple(entry.text for entry in self.entries.values())

    @property
    def operators(self) -> dict[str, CustomOperator]:
        return {key: entry for key, entry in self.entries.items() if isinstance(entry, CustomOperator)}

    def get_storage_point(self, name: Name) -> StoragePoint:
        entry = self.entries.get(name.key)
        if not isinstance(entry, StoragePoint):
            known = [item.name.text for item in self.entries.values() if isinstance(item, StoragePoint)]
            similar = suggest_names(name.text, ["sensors", *known])
            raise QueryError(f"there is no table {name.text}", name.span, similar)
        return entry

    def list_dependencies(self, select: Select) -> list[Select]:
        """Return the queries of the storage points that `select` reads, transitively, once per reference."""
        reached = [select]
        tables = blocks = 0
        for reader in reached:
            for name in _iter_table_names(reader):
                stored = self.get_storage_point(name).select
                if stored is None:
                    raise QueryError(f"{name.text} is unfilled: it needs a SELECT ... INTO", name.span)
                reached.append(stored)
            blocks += sum(1 for _ in reader.iter_blocks())
            tables += sum(len(block.tables) - 1 for block in reader.iter_blocks())
            if blocks > MAX_BLOCKS or tables >= MAX_TABLES:
                reason = f"a query may have at most {MAX_BLOCKS} SELECTs and join at most {MAX_TABLES} tables"
                raise QueryError(reason, select.span)
        return reached[1:]

    def create_entry(self, entry: StoragePoint | CustomOperator) -> None:
        name = entry.name
        existing = self.entries.get(name.key)
        if existing and existing.text.split() == entry.text.split():
            return  # Repeating an identical definition is allowed.
        if existing:
            raise QueryError(f"{name.text} exists already; DROP it first", name.span)
        if name.key in (RESERVED if isinstance(entry, CustomOperator) else {"sensors"}):
            raise QueryError(f"{name.text} is built in", name.span)
        if len(self.entries) == MAX_DEFINITIONS:
            raise QueryError(f"there may be at most {MAX_DEFINITIONS} definitions", name.span)
        if isinstance(entry, StoragePoint) and entry.select:
            self.list_dependencies(entry.select)
        self.entries[name.key] = entry

    def fill_buffer(self, select: Select) -> StoragePoint:
        """Apply SELECT ... INTO to a buffer that was created with a column list."""
        assert select.into
        buffer = self.get_storage_point(select.into)
        if buffer.select:
            raise QueryError(f"{select.into.text} is filled already; DROP it first", select.into.span)
        if (width := len(buffer.fields)) != len(select.items):
            reason = f"{select.into.text} has {width} columns, but this SELECT has {len(select.items)}"
            raise QueryError(reason, select.into.span)
        self.list_dependencies(select)
        text = f"{buffer.text};\n{select.span.text[select.span.start : select.span.end]}"
        filled = replace(buffer, text=text, select=replace(select.with_headings(buffer.fields), into=None))
        del self.entries[select.into.key]  # It must come after the definitions that it reads.
        self.entries[select.into.key] = filled
        return filled

    def drop_entry(self, statement: Drop) -> None:
        name = statement.name
        if name is None:
            self.entries.clear()
            return
        if name.key not in self.entries:
            similar = suggest_names(name.text, [item.name.text for item in self.entries.values()])
            raise QueryError(f"there is no definition {name.text}", name.span, similar)
        for entry in self.entries.values():
            if isinstance(entry, StoragePoint) and entry.select:
                terms = entry.select.iter_nested_terms()
                used = [*_iter_table_names(entry.select), *(term.name for term in terms if term.op == "call")]
                if any(item and item.key == name.key for item in used):
                    raise QueryError(f"{entry.name.text} uses {name.text}; DROP that first", name.span)
        del self.entries[name.key]
