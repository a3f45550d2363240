"""Eliminate unreferenced functions, classes and methods, such as the controller's half of a codec."""

import ast
from collections.abc import Iterable

from hil.flashing.linker.symbols import Module, get_name, iter_bound


def _iter_references(node: ast.AST) -> Iterable[str]:
    """Yield the symbols and `.attributes` that `node` references, excluding those in a class's methods."""
    if isinstance(node, ast.Name):
        yield node.id
    elif isinstance(node, ast.Attribute):
        yield "." + node.attr
    for child in ast.iter_child_nodes(node):
        if not (isinstance(node, ast.ClassDef) and isinstance(child, ast.FunctionDef)):
            yield from _iter_references(child)


def prune_dead_code(modules: list[Module], exported: frozenset[str], attributes: frozenset[str]) -> None:
    """Keep the `exported` globals, the methods named in `attributes`, and all that they reference."""
    used, live = {"." + name for name in attributes}, set[ast.stmt]()

    def is_called(method: ast.stmt) -> bool:
        name = method.name if isinstance(method, ast.FunctionDef) else "__"
        return name.startswith("__") or "." + name in used or name in used

    def is_needed(statement: ast.stmt) -> bool:
        names = list(iter_bound([statement]))
        return not names or any(name in used or get_name(name) in exported for name in names)

    count = -1
    while count != len(live):
        count = len(live)
        for statement in (node for module in modules for node in module.body if is_needed(node)):
            methods = filter(is_called, statement.body) if isinstance(statement, ast.ClassDef) else ()
            for node in {statement, *methods} - live:
                live.add(node)
                used.update(_iter_references(node))
    for module in modules:
        module.body = [statement for statement in module.body if statement in live]
        for statement in module.body:
            if isinstance(statement, ast.ClassDef):
                empty: list[ast.stmt] = [ast.copy_location(ast.Pass(), statement)]
                statement.body = [member for member in statement.body if member in live] or empty
