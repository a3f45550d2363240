"""Fixtures shared by all tests."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from controller.errors import InputError
from controller.network.importing.writing import import_network
from hil.processes.interpreters import find_micropython32
from testing.chip import machine
from testing.datasets import DATA_DIRECTORY, explain_absence


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Put `real_time` tests at the start of the workers' equal slices, so that the run does not end idle."""
    real_time = [item for item in items if item.get_closest_marker("real_time")]
    ordered = [item for item in items if item not in real_time]
    worker_count = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1))
    for index, item in enumerate(real_time):
        ordered.insert(index % worker_count * -(-len(items) // worker_count), item)
    items[:] = ordered


def pytest_runtest_setup(item):
    if item.get_closest_marker("chip") and (cause := machine.explain_absence()):
        pytest.skip(cause)


@pytest.fixture(scope="session")
def datasets():
    """Third-party datasets, which are not in the repository. `datasets / NAME` skips the test if absent."""

    class DatasetDirectory:
        def __truediv__(self, name):
            if cause := explain_absence(name):
                pytest.skip(cause)
            return DATA_DIRECTORY / name

    return DatasetDirectory()


@pytest.fixture(scope="session")
def micropython():
    """The path of the real MicroPython interpreter."""
    path = shutil.which("micropython", path=str(Path(sys.executable).parent))
    if path is None:
        pytest.skip("no MicroPython wheel is installed; none is built for some platforms")
    return path


@pytest.fixture(scope="session")
def micropython32():
    """The path of a 32-bit MicroPython, with `cryptolib` and `hashlib` but no raw REPL."""
    try:
        return find_micropython32()
    except InputError as error:
        pytest.skip(str(error))


@pytest.fixture(scope="session")
def motewise():
    """A function that runs the CLI in a subprocess and returns the `CompletedProcess`."""

    def run_cli(*args, cwd=None):
        command = [sys.executable, "-m", "motewise", *map(str, args)]
        return subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=300)

    return run_cli


@pytest.fixture
def write_file(tmp_path):
    """A function that writes text, or data as JSON, and returns the path."""

    def write(content, name="file"):
        path = tmp_path / name
        path.write_bytes((content if isinstance(content, str) else json.dumps(content)).encode())
        return path

    return write


@pytest.fixture
def import_text(tmp_path, write_file):
    """A function that imports links and positions from strings."""

    def run(links, positions=None, base=1, **options):
        positions = positions and write_file(positions, "positions")
        return import_network(
            write_file(links, "links"), tmp_path / "out.json", base=base, positions=positions, **options
        )

    return run


@pytest.fixture
def get_pdrs():
    """A function that returns a network's PDRs by (sender id, receiver id)."""

    def index_pdrs(network):
        ids, links = [node.id for node in network.nodes], network.links
        return {
            (ids[a], ids[b]): pdr for a, b, pdr in zip(links.sender, links.receiver, links.pdr, strict=True)
        }

    return index_pdrs
