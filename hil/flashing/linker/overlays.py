"""Move functions, classes and methods into overlays, which each external reference then loads."""

import ast
import copy
from collections import Counter
from typing import Any

from hil.flashing.linker.symbols import (
    Definition,
    Module,
    get_module,
    get_name,
    iter_bound,
    make_symbol,
    walk,
    walk_all,
)


def find_definitions(modules: list[Module]) -> dict[str, tuple[list[ast.stmt], Definition]]:
    """Map each symbol (`module:Class.method` for a method) to its enclosing body and its node."""
    result: dict[str, tuple[list[ast.stmt], Definition]] = {}
    for module in modules:
        for node in module.body:
            if isinstance(node, Definition):
                result[node.name] = module.body, node
                for method in node.body if isinstance(node, ast.ClassDef) else ():
                    if isinstance(method, ast.FunctionDef):
                        result[f"{node.name}.{method.name}"] = node.body, method
    return result


def strip_markers(modules: list[Module], marker: str, overlays: dict[str, str]) -> dict[str, list[str]]:
    """Remove the `marker` decorators, and return the marked symbols for each file of `overlays`."""
    members: dict[str, list[str]] = {name: [] for name in overlays.values()}
    for symbol, (_, node) in find_definitions(modules).items():
        match node.decorator_list:
            case [ast.Call(ast.Name(function), [ast.Constant(str(name))])] if function == marker:
                if name not in members:
                    raise LookupError(f"{symbol} is marked for the unknown overlay {name!r}")
                members[name].append(symbol)
                node.decorator_list = []
    if any(isinstance(node, ast.Name) and node.id == marker for node in walk_all(modules)):
        raise LookupError(f"{marker} must be the only decorator of a top-level definition or a method")
    return {file: members[name] for file, name in overlays.items()}


def _make_stub(method: ast.FunctionDef, function: str) -> ast.FunctionDef:
    stub, arguments = copy.deepcopy(method), [ast.Name(arg.arg, ast.Load()) for arg in method.args.args]
    call = ast.Call(ast.Name(function, ast.Load()), list(arguments), [])
    stub.body = [ast.copy_location(ast.Return(call), method)]
    return stub


def _inline_constructor(
    symbol: str,
    method: Definition,
    nodes: list[ast.AST],
    calls: dict[ast.expr, ast.Call],
    fixed: frozenset[str],
) -> bool:
    """Turn `Class(...)` into `init(object.__new__(Class), ...)`, if the class is only ever called."""
    class_symbol = symbol.removesuffix(".__init__")
    sites = [node for node in nodes if isinstance(node, ast.Name) and node.id == class_symbol]
    has_return = any(isinstance(node, ast.Return) for node in walk(method))
    if get_name(class_symbol) in fixed or has_return or not all(site in calls for site in sites):
        return False
    for site in sites:
        allocate = ast.Attribute(ast.Name("object", ast.Load()), "__new__", ast.Load())
        call = calls[site]
        call.func, call.args = ast.Name(symbol, ast.Load()), [ast.Call(allocate, [site], []), *call.args]
    method.body.append(ast.copy_location(ast.Return(ast.Name("self", ast.Load())), method))
    return True


def devirtualise_calls(
    modules: list[Module],
    definitions: dict[str, tuple[list[ast.stmt], Definition]],
    symbols: list[str],
    fixed: frozenset[str],
) -> set[str]:
    """Turn `owner.method(...)` into `function(owner, ...)` for the methods among `symbols` that allow it.

    Return those symbols. Such a method is only ever called, and is private or has a name that no other
    member and nothing in `fixed` has.
    """
    nodes, direct = walk_all(modules), set()
    calls = {node.func: node for node in nodes if isinstance(node, ast.Call)}
    uses = [node for node in nodes if isinstance(node, ast.Attribute)]
    members = Counter(
        name for node in nodes if isinstance(node, ast.ClassDef) for name in iter_bound(node.body)
    )
    for symbol in symbols:
        if symbol not in definitions or "." not in get_name(symbol):
            continue
        class_body, method = definitions[symbol]
        if method.name == "__init__":
            if _inline_constructor(symbol, method, nodes, calls, fixed):
                direct.add(symbol)
            continue
        sites = [use for use in uses if use.attr == method.name]
        if method.name.startswith("_"):
            in_class = set(walk(*class_body))
            sites = [site for site in sites if site in in_class]
        elif members[method.name] > 1:
            continue
        if not (method.name in fixed or method.name.endswith("__")) and all(site in calls for site in sites):
            direct.add(symbol)
            for site in sites:
                call = calls[site]
                call.func, call.args = ast.Name(symbol, ast.Load()), [site.value, *call.args]
    return direct


class _Redirector(ast.NodeTransformer):
    def __init__(self, file: str, moved: dict[str, str], loader: str) -> None:
        self._file, self._moved, self._loader = file, moved, loader

    def visit_Name(self, node: ast.Name) -> Any:
        name = self._moved.get(node.id)
        if name is None or get_module(name) == self._file:
            return ast.Name(name or node.id, node.ctx)
        load = ast.Call(ast.Name(self._loader, ast.Load()), [ast.Constant(get_module(name))], [])
        return ast.Attribute(load, name, ast.Load())


def extract_overlays(
    modules: list[Module],
    definitions: dict[str, tuple[list[ast.stmt], Definition]],
    members: dict[str, list[str]],
    direct: set[str],
    loader: str,
    debug_info: dict[ast.AST, Any],
) -> list[Module]:
    """Return the overlay modules. `members` has each file's symbols, of which pruned ones are skipped.

    A method becomes a function. It leaves a stub in its class, unless its symbol is in `direct`.
    The stub gets the method's entry in `debug_info`.
    """
    extracted, moved = [Module(file) for file in members], dict[str, str]()
    symbols = {file: [name for name in names if name in definitions] for file, names in members.items()}
    for overlay in extracted:
        for name in symbols[overlay.name]:
            body, node = definitions[name]
            moved[name] = make_symbol(overlay.name, name.replace(":", "."))
            if isinstance(node, ast.FunctionDef) and "." in get_name(name) and name not in direct:
                body.append(_make_stub(node, name))
                debug_info[body[-1]] = debug_info[node]
            body.remove(node)
            overlay.body.append(node)
    for overlay in extracted:
        for name in symbols[overlay.name]:
            definitions[name][1].name = moved[name]
    for module in modules + extracted:
        redirect = _Redirector(module.name, moved, loader)
        module.body = [redirect.visit(statement) for statement in module.body]
    return extracted
