"""Merge a program's modules into files, with a source map for each."""

import ast
import builtins
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass

from hil.flashing.linker.folding import NoneAttrs, fold_constants
from hil.flashing.linker.names import (
    list_short_names,
    shorten_attributes,
    shorten_globals,
    shorten_parameters,
)
from hil.flashing.linker.overlays import devirtualise_calls, extract_overlays, find_definitions, strip_markers
from hil.flashing.linker.pruning import prune_dead_code
from hil.flashing.linker.symbols import (
    Definition,
    Module,
    get_module,
    get_name,
    is_symbol,
    resolve_all,
    walk,
    walk_all,
)

_BUILT_IN_TYPES = (bytes, bytearray, str, int, float, list, dict, set, tuple)
_BUILT_IN_ATTRS = frozenset(name for kind in _BUILT_IN_TYPES for name in dir(kind))
_ONE_BYTE_NAMES = 127


@dataclass(frozen=True)
class Layout:
    """The linker's configuration for one program."""

    get_file: Callable[[str], str]
    """Returns a module's output file. A module that a function imports must give the file its name."""
    is_internal: Callable[[str], bool]
    """Whether a module uses only program, built-in or directly imported objects, so needs no fixed names."""
    keeps_lines: Callable[[str], bool]
    """Whether a file gets line numbers, which are a tenth of its size."""
    fixed: frozenset[str]
    """Globals, attributes and parameters that keep their names."""
    overlays: dict[str, str]
    """Maps each file that is loaded on demand to the name with which its contents are marked."""
    prelude: str
    """The module that runs first in its file."""
    marker: str
    """The decorator that takes an overlay's name."""
    loader: str
    """The function that returns an overlay by its name."""


@dataclass(frozen=True)
class FunctionInfo:
    """A function's name in the source, and the names that it references."""

    name: str
    references: frozenset[str]

    def may_call(self, callee: "FunctionInfo") -> bool:
        return callee.name.removesuffix(".__init__").rpartition(".")[2] in self.references


@dataclass(frozen=True)
class LinkedFile:
    """One linked module for a board."""

    text: str
    imports: frozenset[str]
    """Modules that it imports, at top level or inside a function."""
    source_map: dict[int, tuple[str, int]]
    """Maps each statement's line to its source module and line. Empty if line numbers are stripped."""
    functions: dict[str, list[FunctionInfo]]
    """The functions, keyed by short name."""


def _get_attrs(modules: list[Module]) -> set[str]:
    nodes = walk_all(modules)
    names = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    names |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    return {name for name in names if not name.startswith("_")}


def _get_foreign_attrs(modules: list[Module]) -> set[str]:
    """Return attributes of imported objects (`machine.RTC().memory`), and strings given to `*attr`."""
    nodes = walk_all(modules)
    imported = {node.asname or node.name for node in nodes if isinstance(node, ast.alias)}

    def is_imported(node: ast.expr) -> bool:
        if isinstance(node, (ast.Attribute, ast.Call)):
            return is_imported(node.func if isinstance(node, ast.Call) else node.value)
        return isinstance(node, ast.Name) and node.id in imported

    names = set()
    for node in nodes:
        match node:
            case ast.Attribute() if is_imported(node):
                names.add(node.attr)
            case ast.Call(ast.Name(function), [_, ast.Constant(str(name)), *_]) if function.endswith("attr"):
                names.add(name)
    return names


def _merge_imports(modules: list[Module]) -> None:
    first: dict[tuple[str | None, str], str] = {}
    first_as: dict[str, str] = {}
    for module in modules:
        for statement in list(module.body):
            if isinstance(statement, (ast.Import, ast.ImportFrom)):
                for item in statement.names:
                    key = getattr(statement, "module", None), item.name
                    first_as[str(item.asname)] = first.setdefault(key, str(item.asname))
                statement.names = [
                    item for item in statement.names if first_as[str(item.asname)] == item.asname
                ]
                if not statement.names:
                    module.body.remove(statement)
        for node in walk(*module.body):
            if isinstance(node, ast.Name):
                node.id = first_as.get(node.id, node.id)


def _order_names(body: list[ast.stmt], pool: list[str]) -> list[ast.stmt]:
    """Return a no-op statement that lists the commonest names, since names are numbered by first use."""
    uses = Counter[str]()
    for node in walk(*body):
        if isinstance(node, (ast.Attribute, ast.arg)):
            uses[node.attr if isinstance(node, ast.Attribute) else node.arg] += 1
        elif isinstance(node, ast.Name) and (node.id in pool or hasattr(builtins, node.id)):
            uses[node.id] += 1
    if len(uses) <= _ONE_BYTE_NAMES:
        return []
    names = ".".join(name for name, _ in uses.most_common(_ONE_BYTE_NAMES - 1))
    return ast.parse(f"__name__ or {names}").body


def _collect_infos(defs: dict[str, tuple[list[ast.stmt], Definition]]) -> dict[ast.AST, FunctionInfo]:
    functions: dict[ast.AST, FunctionInfo] = {}
    for name, (_, node) in defs.items():
        parts = [part for part in walk(node) if isinstance(part, (ast.Attribute, ast.Name))]
        refs = {part.attr if isinstance(part, ast.Attribute) else get_name(part.id) for part in parts}
        functions[node] = FunctionInfo(name.replace(":", "."), frozenset(refs))
    return functions


def _strip_tuple_brackets(body: list[ast.stmt]) -> None:
    """Remove the brackets that `ast.unparse` adds to `a, b = c, d`: they make MicroPython build a tuple."""
    for node in walk(*body):
        match node:
            case ast.Assign([ast.Tuple()], ast.Tuple([_, _, *_]) as values):
                node.value = ast.Name(ast.unparse(values)[1:-1])


def _emit_file(
    modules: list[Module], head: list[ast.stmt], infos: dict[ast.AST, FunctionInfo], keeps_lines: bool
) -> LinkedFile:
    body = head + [statement for module in modules for statement in module.body]
    owners = [""] * len(head) + [module.name for module in modules for _ in module.body]
    _strip_tuple_brackets(body)
    text = ast.unparse(ast.fix_missing_locations(ast.Module(body, [])))
    source_map, imports, functions = {}, set[str](), defaultdict[str, list[FunctionInfo]](list)
    for owner, old, new in zip(owners, body, ast.parse(text).body, strict=True):
        statements = ([node for node in ast.walk(root) if isinstance(node, ast.stmt)] for root in (old, new))
        for before, after in zip(*statements, strict=True):
            if owner and keeps_lines:
                source_map[after.lineno] = owner, before.lineno
            if isinstance(before, ast.FunctionDef) and before in infos:
                functions[before.name].append(infos[before])
            if isinstance(after, ast.ImportFrom):
                imports |= {str(after.module), *(f"{after.module}.{root.name}" for root in after.names)}
    return LinkedFile(text, frozenset(imports), source_map, dict(functions))


def link_program(
    sources: dict[str, str], layout: Layout, external: frozenset[str], nones: NoneAttrs | None = None
) -> dict[str, LinkedFile]:
    """Link `sources`, and return the output files by module name.

    The `external` attributes, defined outside the program, keep their names. `nones` are folded to None.
    """
    modules = sorted(resolve_all(sources).values(), key=lambda module: module.name != layout.prelude)
    outer = [module for module in modules if not layout.is_internal(module.name)]
    attributes = layout.fixed | external | _BUILT_IN_ATTRS | _get_attrs(outer) | _get_foreign_attrs(modules)
    overlays = strip_markers(modules, layout.marker, layout.overlays)
    fold_constants(modules, nones or {})
    prune_dead_code(modules, layout.fixed | {get_name(layout.loader)}, attributes)
    defs = find_definitions(modules)
    infos = _collect_infos(defs)
    nodes = (node for _, definition in defs.values() for node in walk(definition))
    variables = {name for node in nodes if isinstance(node, ast.Global) for name in node.names}
    direct = devirtualise_calls(
        modules, defs, [name for names in overlays.values() for name in names], attributes
    )
    pool = list_short_names(modules, attributes)
    shorten_attributes(modules, attributes, pool)
    files = defaultdict[str, list[Module]](list)
    for module in modules:
        files[layout.get_file(module.name)].append(module)
    for parts in files.values():
        _merge_imports(parts)
    files |= {
        item.name: [item] for item in extract_overlays(modules, defs, overlays, direct, layout.loader, infos)
    }
    shorten_parameters([module for parts in files.values() for module in parts], layout.fixed, pool)
    bodies = {
        file: [statement for module in parts for statement in module.body] for file, parts in files.items()
    }
    names: dict[str, dict[str, str]] = {}
    for file in filter(bodies.get, bodies):
        assigned = {name: short for earlier in reversed(names.values()) for name, short in earlier.items()}
        names[file] = shorten_globals(bodies[file], layout.fixed, assigned, pool)
    linked = {}
    for file, short in names.items():
        for node in walk(*bodies[file]):
            if isinstance(node, ast.Attribute) and is_symbol(node.attr):  # Of an overlay.
                node.attr = names[get_module(node.attr)][node.attr]
        imports = defaultdict[str, list[ast.alias]](list)
        for name in short:
            if get_module(name) != file and (origin := layout.get_file(get_module(name))) != file:
                if name in variables:
                    raise LookupError(f"{file} would get only a copy of the variable {name}")
                imports[origin].append(ast.alias(names[origin][name], short[name]))
        head: list[ast.stmt] = [ast.ImportFrom(origin, imports[origin], 0) for origin in sorted(imports)]
        linked[file] = _emit_file(
            files[file], [*_order_names(bodies[file], pool), *head], infos, layout.keeps_lines(file)
        )
    return linked
