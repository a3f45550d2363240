"""Parse modules into ASTs in which globals are symbols (`module:name`) and constants are inlined."""

import ast
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

Scope = ast.FunctionDef | ast.Lambda
Definition = ast.FunctionDef | ast.ClassDef
_COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_TYPING_DECORATOR = "dataclass_transform"
_MESSAGELESS_ERROR = "FormatError"
"""A board only counts these exceptions, so their messages are stripped."""


def make_symbol(module: str, name: str) -> str:
    return f"{module}:{name}"


def is_symbol(name: str) -> bool:
    return ":" in name


def get_module(name: str) -> str:
    return name.partition(":")[0]


def get_name(name: str) -> str:
    return name.rpartition(":")[2]


def walk(*roots: ast.AST) -> list[ast.AST]:
    """Like `ast.walk`, over several `roots`, skipping contexts and operators. The linker's hot path."""
    nodes = list(roots)
    for node in nodes:
        for value in vars(node).values():
            if type(value) is list:
                nodes += [item for item in value if isinstance(item, ast.AST)]
            elif isinstance(value, ast.AST) and value._fields:
                nodes.append(value)
    return nodes


def walk_all(modules: "Iterable[Module]") -> list[ast.AST]:
    return walk(*(statement for module in modules for statement in module.body))


class _TypeStripper(ast.NodeTransformer):
    def generic_visit(self, node: ast.AST) -> ast.AST:
        super().generic_visit(node)
        if getattr(node, "body", None) == [] and not isinstance(node, ast.Module):
            node.body = [ast.copy_location(ast.Pass(), node)]  # type: ignore[attr-defined]
        return node

    def visit_If(self, node: ast.If) -> Any:
        self.generic_visit(node)
        return node.orelse if ast.unparse(node.test) == "TYPE_CHECKING" else node

    def visit_Assign(self, node: ast.Assign) -> Any:
        return None if ast.unparse(node.targets[0]) == "TYPE_CHECKING" else self.generic_visit(node)

    def visit_AnnAssign(self, node: ast.AnnAssign) -> Any:
        return node.value and ast.copy_location(ast.Assign([node.target], node.value), node)

    def visit_Expr(self, node: ast.Expr) -> Any:
        return None if isinstance(node.value, ast.Constant) else node

    def visit_Assert(self, node: ast.Assert) -> None:
        return None

    def visit_Raise(self, node: ast.Raise) -> Any:
        if isinstance(node.exc, ast.Call) and ast.unparse(node.exc.func) == _MESSAGELESS_ERROR:
            node.exc = node.exc.func
        node.cause = None  # MicroPython chains no exceptions.
        return node

    def visit_arg(self, node: ast.arg) -> Any:
        node.annotation = None
        return node

    def visit_FunctionDef(self, node: ast.FunctionDef) -> Any:
        node.returns = None
        return self.generic_visit(node)

    def visit_ClassDef(self, node: ast.ClassDef) -> Any:
        node.decorator_list = [
            item for item in node.decorator_list if _TYPING_DECORATOR not in ast.unparse(item)
        ]
        return self.generic_visit(node)


def get_parameters(function: Scope) -> list[ast.arg]:
    args = function.args
    return [*args.args, *args.kwonlyargs, *filter(None, (args.vararg, args.kwarg))]


def get_body(function: Scope) -> list[Any]:
    return function.body if isinstance(function.body, list) else [function.body]


def iter_bound(nodes: list[Any]) -> Iterator[str]:
    """Yield the names that `nodes` bind in their own scope."""
    for node in nodes:
        if isinstance(node, Definition):
            yield node.name
        elif isinstance(node, ast.Name) and not isinstance(node.ctx, ast.Load):
            yield node.id
        elif isinstance(node, ast.alias):
            yield node.asname or node.name.partition(".")[0]
        elif isinstance(node, ast.comprehension):
            yield from iter_bound(node.ifs)
        elif not isinstance(node, ast.Lambda):
            if isinstance(node, ast.ExceptHandler) and node.name:
                yield node.name
            yield from iter_bound(list(ast.iter_child_nodes(node)))


class _Resolver(ast.NodeTransformer):
    """Replaces a module's global names by their `bindings`, unless an inner scope shadows them."""

    def __init__(self, bindings: dict[str, ast.expr], lookup: Callable[[str, str], ast.expr | None]) -> None:
        self._bindings, self._lookup = bindings, lookup
        self._shadowed: set[str] = set()
        self._class_names: set[str] = set()

    def _get_binding(self, name: str) -> ast.expr | None:
        return None if name in self._shadowed or name in self._class_names else self._bindings.get(name)

    def _resolve_name(self, name: str) -> str:
        binding = self._get_binding(name)
        return binding.id if isinstance(binding, ast.Name) else name

    def _visit_scope(self, nodes: list[Any], shadowed: set[str], class_names: set[str]) -> list[Any]:
        outer = self._shadowed, self._class_names
        self._shadowed, self._class_names = self._shadowed | shadowed, class_names
        nodes = [self.visit(node) for node in nodes]
        self._shadowed, self._class_names = outer
        return nodes

    def visit_Name(self, node: ast.Name) -> Any:
        return self._substitute_node(node, self._get_binding(node.id))

    def visit_Attribute(self, node: ast.Attribute) -> Any:
        self.generic_visit(node)
        if isinstance(node.value, ast.Name) and node.value.id.endswith(":"):
            return self._substitute_node(node, self._lookup(get_module(node.value.id), node.attr))
        return node

    def _substitute_node(self, node: ast.Name | ast.Attribute, binding: ast.expr | None) -> ast.expr:
        if isinstance(binding, ast.Name):
            return ast.Name(binding.id, node.ctx)
        if not isinstance(binding, ast.Constant):
            return node
        return ast.parse(repr(binding.value), mode="eval").body  # Preserves the precedence of a minus.

    def visit_alias(self, node: ast.alias) -> Any:
        if is_symbol(bound := self._resolve_name(node.asname or node.name)):
            node.asname = bound
        return node

    def visit_Global(self, node: ast.Global) -> Any:
        node.names = [self._resolve_name(name) for name in node.names]
        return node

    def visit_ClassDef(self, node: ast.ClassDef) -> Any:
        node.name, node.bases = self._resolve_name(node.name), [self.visit(base) for base in node.bases]
        node.decorator_list = [self.visit(decorator) for decorator in node.decorator_list]
        node.body = self._visit_scope(node.body, set(), set(iter_bound(node.body)))
        return node

    def visit_FunctionDef(self, node: ast.FunctionDef) -> Any:
        node.name = self._resolve_name(node.name)
        node.decorator_list = [self.visit(decorator) for decorator in node.decorator_list]
        return self.visit_Lambda(node)

    def visit_Lambda(self, node: Scope) -> Any:
        self.visit(node.args)
        body = get_body(node)
        declared = {name for item in body if isinstance(item, ast.Global) for name in item.names}
        local_names = {*iter_bound(body), *(item.arg for item in get_parameters(node))} - declared
        body = self._visit_scope(body, local_names, set())
        node.body = body[0] if isinstance(node, ast.Lambda) else body
        return node

    def generic_visit(self, node: ast.AST) -> ast.AST:
        outer = self._shadowed
        if isinstance(node, _COMPREHENSIONS):
            self._shadowed = outer | set(iter_bound([loop.target for loop in node.generators]))
        super().generic_visit(node)
        self._shadowed = outer
        return node


@dataclass
class Module:
    """One source file, with its names resolved."""

    name: str
    body: list[ast.stmt] = field(default_factory=list)
    """The statements, excluding constants and imports of the program's other modules."""
    bindings: dict[str, ast.expr] = field(default_factory=dict)
    """Maps each global name to a constant, a symbol, or `module:` for a module."""


def _evaluate_constant(expression: ast.expr) -> ast.Constant | None:
    arithmetic = (ast.Constant, ast.BinOp, ast.UnaryOp, ast.operator, ast.unaryop)
    if not all(isinstance(node, arithmetic) for node in walk(expression)):
        return None
    return ast.Constant(eval(ast.unparse(expression), {}))


def resolve_all(sources: dict[str, str]) -> dict[str, Module]:
    """Parse and resolve `sources`. Returns the modules in dependency order."""
    modules: dict[str, Module] = {}

    def lookup(module: str, name: str) -> ast.expr:
        if f"{module}.{name}" in sources:
            return ast.Name(make_symbol(load_module(f"{module}.{name}").name, ""))
        return load_module(module).bindings[name]

    def load_module(name: str) -> Module:
        if name in modules:
            return modules[name]
        module, body = Module(name), list[ast.stmt]()
        for statement in _TypeStripper().visit(ast.parse(sources[name])).body:
            if isinstance(statement, ast.ImportFrom) and str(statement.module) in sources:
                for item in statement.names:
                    module.bindings[item.asname or item.name] = lookup(str(statement.module), item.name)
            else:
                body.append(statement)
        module.bindings |= {bound: ast.Name(make_symbol(name, bound)) for bound in iter_bound(body)}
        resolver = _Resolver(module.bindings, lookup)
        for statement in body:
            match statement:
                case ast.Assign([ast.Name(target)], value) if target.isupper():
                    statement.value = resolver.visit(value)
                    if constant := _evaluate_constant(statement.value):
                        module.bindings[target] = constant
                        continue
            module.body.append(statement)
        module.body = [resolver.visit(statement) for statement in module.body]
        modules[name] = module
        return module

    for name in sorted(sources):
        load_module(name)
    return modules
