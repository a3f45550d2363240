"""Constant folding of the branches that a role never takes, such as gateway code on a mote."""

import ast
from collections.abc import Collection, Mapping
from typing import Any

from hil.flashing.linker.symbols import Definition, Module

NoneAttrs = Mapping[str, Collection[str]]
"""Maps `module:name` (a class or function) to its expressions that are always None, such as `self.sink`."""


class _ConstantFolder(ast.NodeTransformer):
    def __init__(self, always_none: Collection[str]) -> None:
        self._always_none = always_none

    def visit_Attribute(self, node: ast.Attribute) -> Any:
        match node:
            case ast.Attribute(ast.Name(owner), name, ast.Load()) if f"{owner}.{name}" in self._always_none:
                return ast.Constant(None)
        return self.generic_visit(node)

    def visit_ClassDef(self, node: ast.ClassDef) -> Any:
        """Skip a nested class, whose `self` is another object."""
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Any:
        self.generic_visit(node)
        is_constant = isinstance(node.op, ast.Not) and isinstance(node.operand, ast.Constant)
        return ast.Constant(not ast.literal_eval(node.operand)) if is_constant else node

    def visit_BoolOp(self, node: ast.BoolOp) -> Any:
        self.generic_visit(node)
        operands = []
        for value in node.values:
            is_final = isinstance(value, ast.Constant) and bool(value.value) == isinstance(node.op, ast.Or)
            if is_final or value is node.values[-1] or not isinstance(value, ast.Constant):
                operands.append(value)
            if is_final:
                break
        return ast.BoolOp(node.op, operands) if len(operands) > 1 else operands[0]

    def visit_IfExp(self, node: ast.IfExp) -> Any:
        self.generic_visit(node)
        if isinstance(node.test, ast.Constant):
            return node.body if node.test.value else node.orelse
        return node

    def visit_If(self, node: ast.If) -> Any:
        self.generic_visit(node)
        if isinstance(node.test, ast.Constant):
            return (node.body if node.test.value else node.orelse) or ast.copy_location(ast.Pass(), node)
        return node


def fold_constants(modules: list[Module], always_none: NoneAttrs) -> None:
    scopes = {node.name: node for module in modules for node in module.body if isinstance(node, Definition)}
    for name, attributes in always_none.items():
        if name not in scopes:
            raise LookupError(f"the program has no class or function {name}")
        _ConstantFolder(attributes).generic_visit(scopes[name])
