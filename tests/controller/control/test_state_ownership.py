"""Each piece of the controller's state has one writing module, which its docstring names."""

import ast
import re
from dataclasses import fields, is_dataclass

import pytest

from controller.control.model.mote import Mote
from testing.paths import ROOT

CONTROL = ROOT / "controller" / "control"
MUTATORS = {"add", "append", "clear", "discard", "extend", "insert", "pop", "remove", "setdefault", "update"}
OTHER_WRITERS = {
    "model/topology.py": {"revision", "pdr", "overrides", "motes"},
    "plans/replan_policy.py": {"planning"},
    "results/collector.py": {"plans"},
}


def parse_writer(docstring):
    return re.search(r"Written by ([\w/]+\.py)", docstring)[1]


def read_declared_writers():
    """Return the writing module of each field of `Mote` and of its parts, by field name."""
    writers = {name: module for module, names in OTHER_WRITERS.items() for name in names}
    source = (CONTROL / "model" / "mote.py").read_text()
    field_docstrings = dict(re.findall(r'^    (\w+): .*\n    """(.*)"""', source, re.M))
    for field in fields(Mote):
        if field.name != "node" and is_dataclass(field.type):
            names = [field.name, *(part.name for part in fields(field.type))]
            assert writers.keys().isdisjoint(names), "the scan needs unique field names"
            writers |= dict.fromkeys(names, parse_writer(field.type.__doc__))
        else:
            writers[field.name] = parse_writer(field_docstrings.get(field.name, Mote.__doc__))
    return writers


def iter_written_attributes(source):
    """Yield the attributes of objects other than `self` that `source` assigns, deletes or mutates."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(getattr(node, "ctx", None), ast.Store | ast.Del):
            target = node
        elif isinstance(node, ast.Call) and getattr(node.func, "attr", None) in MUTATORS:
            target = node.func.value
        else:
            continue
        while isinstance(target, ast.Subscript):
            target = target.value
        if isinstance(target, ast.Attribute) and getattr(target.value, "id", None) != "self":
            yield target.attr


@pytest.mark.parametrize(
    "statement",
    [
        "mote.flaps.times_ms = []",
        "x, flaps.times_ms = 1, []",
        "self._mote.flaps.times_ms += [1]",
        "del flaps.times_ms[1:]",
        "flaps.times_ms[0] = 1",
        "mote.flaps.times_ms.clear()",
    ],
)
def test_scan_detects_write(statement):
    assert list(iter_written_attributes(statement)) == ["times_ms"]


def test_fields_are_written_only_by_declared_module():
    writers = read_declared_writers()
    files = [
        file for name in ("control", "daemon", "store") for file in (CONTROL.parent / name).rglob("*.py")
    ]
    writes = {(file, name) for file in files for name in iter_written_attributes(file.read_text())}
    assert (CONTROL / "membership" / "failure_detector.py", "last_heard_ms") in writes
    assert {(file.name, name) for file, name in writes if file != CONTROL / writers.get(name, file)} == set()


def test_control_modules_write_no_private_field_of_another_object():
    for file in CONTROL.rglob("*.py"):
        source = file.read_text()
        assert not [name for name in iter_written_attributes(source) if name.startswith("_")], file
        assert not re.search(r"\b(setattr|vars)\(|__dict__", source), file
