"""The import direction: motewise -> hil -> controller -> protocol <- node_agent, and hil -> node_agent."""

import ast
import re
from collections import defaultdict
from graphlib import TopologicalSorter

import pytest

from testing.paths import ROOT

ALLOWED_IMPORTS = {
    "motewise": {"hil", "controller", "protocol"},
    "hil": {"controller", "protocol", "node_agent"},
    "controller": {"protocol"},
    "node_agent": {"protocol"},
    "protocol": set(),
}
DEVELOPMENT_DIRECTORIES = {"benchmarks", "testing", "tests"}
ROWS = {
    "controller.control": (
        {"tuning"},
        {"model"},
        {"messaging"},
        {"context", "gateway_monitor"},
        {"plans"},
        {"membership"},
        {"results"},
        {"backfill"},
    ),
    "controller.query": (
        {"errors", "work_budget"},
        {"parsing"},
        {"semantics"},
        {"operators"},
        {"analysis"},
        {"codegen"},
    ),
    "controller.daemon": (
        {"alarms", "config", "event_loop", "maintenance"},
        {"views"},
        {"service"},
        {"mqtt"},
    ),
}
"""A package's members by row. A row imports only itself and earlier rows. Unlisted modules come last."""
FIRMWARE_INTERFACES = {"Battery", "Board", "Driver", "Sensors", "Storage", "Uplink"}
"""Interface names that the implementations on boards and in the emulator reuse."""
RELEASED_SCHEMAS = {"Battery", "Mote", "Network", "Plan", "Query", "Result"}
"""Classes of controller/daemon/views/schemas.py, whose names clients know from the OpenAPI document."""


def find_modules(package):
    """Return the files of the dotted `package`, by module name."""
    modules = {
        ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
        for file in ROOT.joinpath(*package.split(".")).rglob("*.py")
    }
    assert modules
    return modules


def iter_imports(file):
    """Yield the dotted name of all that `file` imports, also for type checkers and inside functions."""
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{file} has a relative import, which these tests cannot check"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def find_imports(package, top_level_names):
    """Return the pairs of a module of `package` and a name that it imports from `top_level_names`."""
    return [
        (module, name)
        for module, file in find_modules(package).items()
        for name in iter_imports(file)
        if name.split(".")[0] in top_level_names
    ]


@pytest.mark.parametrize("package", ALLOWED_IMPORTS)
def test_imports_respect_layers(package):
    assert find_imports(package, ALLOWED_IMPORTS.keys() - ALLOWED_IMPORTS[package] - {package}) == []


@pytest.mark.parametrize("package", ALLOWED_IMPORTS)
def test_source_imports_no_development_code(package):
    assert find_imports(package, DEVELOPMENT_DIRECTORIES) == []


@pytest.mark.parametrize("directory", sorted(DEVELOPMENT_DIRECTORIES))
def test_development_code_is_shared_only_through_testing(directory):
    assert find_imports(directory, {"benchmarks", "tests"}) == []


@pytest.mark.parametrize("package", ROWS)
def test_subpackages_import_only_earlier_rows(package):
    modules = find_modules(package)
    rows = {f"{package}.{member}": index for index, row in enumerate(ROWS[package]) for member in row}
    subpackages = {module for module, file in modules.items() if file.name == "__init__.py"} - {package}
    assert subpackages <= rows.keys() <= modules.keys()

    def get_row(name):
        return rows.get(".".join(name.split(".")[:3]), len(ROWS[package]))

    assert [
        (module, name)
        for module, name in find_imports(package, {"controller"})
        if name.startswith(f"{package}.") and get_row(name) > get_row(module)
    ] == []


@pytest.mark.parametrize("package", ["controller.control", "node_agent.core", "protocol"])
def test_core_packages_import_no_io_modules(package):
    forbidden = {"asyncio", "machine", "os", "random", "serial", "socket", "sqlite3", "threading", "time"}
    assert find_imports(package, forbidden) == []


def test_no_import_cycles():
    files = {module: file for package in ALLOWED_IMPORTS for module, file in find_modules(package).items()}
    graph = {
        module: {name if name in files else name.rpartition(".")[0] for name in iter_imports(file)}
        & files.keys()
        for module, file in files.items()
    }
    assert set(TopologicalSorter(graph).static_order()) == files.keys()


def test_public_class_names_are_unique():
    locations = defaultdict(set)
    for package in ALLOWED_IMPORTS:
        for file in (ROOT / package).rglob("*.py"):
            path = file.relative_to(ROOT).as_posix()
            for name in re.findall(r"^ *class ([A-Z]\w*)[(:]", file.read_text(), re.M):
                if name in FIRMWARE_INTERFACES and path.startswith(("node_agent/", "hil/emulator/")):
                    locations[name].add("the firmware's interface")
                elif not (name in RELEASED_SCHEMAS and path == "controller/daemon/views/schemas.py"):
                    locations[name].add(path)
    assert {name for name, paths in locations.items() if len(paths) > 1} == set()
