"""The files of boards/. Set MICROPYTHON_SOURCE to the pinned release's source to compare them with it."""

import csv
import os
import re
import runpy
from itertools import pairwise
from pathlib import Path

import pytest

from testing.paths import ROOT

BOARDS = ROOT / "boards"


def _read_partitions(path):
    rows = csv.reader(line for line in path.read_text().replace(" ", "").splitlines() if line[:1].isalpha())
    return {row[0]: (row[1], row[2], int(row[3], 16), int(row[4], 16)) for row in rows}


@pytest.fixture
def port_directory():
    if "MICROPYTHON_SOURCE" not in os.environ:
        pytest.skip("MICROPYTHON_SOURCE is not set")
    return Path(os.environ["MICROPYTHON_SOURCE"], "ports/esp32")


def test_partitions_fill_4_mib_without_overlap():
    partitions = _read_partitions(BOARDS / "partitions.csv")
    ranges = [(offset, offset + size) for _, _, offset, size in partitions.values()]
    assert ranges[0][0] == 0x9000 and ranges[-1][1] == 4 << 20  # The table itself takes 0x8000 to 0x9000.
    assert all(end == start and start % 4096 == 0 for (_, end), (start, _) in pairwise(ranges))
    assert all(partitions[name][2] % 0x10000 == 0 for name in ("factory", "romfs"))  # The MMU's page size.
    assert partitions["romfs"][3] == 256 * 1024


def test_workflow_builds_every_board_with_pinned_idf():
    workflow = (ROOT / ".github/workflows/boards.yml").read_text()
    names = sorted(file.parent.name for file in BOARDS.glob("*/mpconfigboard.cmake"))
    version = re.search(r"IDF_VERSION := (\S+)", (BOARDS / "Makefile").read_text())[1]
    assert f"board: [{', '.join(names)}]" in workflow and f"espressif/idf:{version}\n" in workflow


def test_partitions_and_includes_match_port(port_directory):
    partitions = _read_partitions(BOARDS / "partitions.csv")
    assert _read_partitions(port_directory / "partitions-4MiBplus.csv").items() < partitions.items()
    assert (
        _read_partitions(port_directory / "partitions-4MiB-romfs.csv")["romfs"][:2] == partitions["romfs"][:2]
    )
    for file in BOARDS.glob("*/mpconfigboard.*"):
        assert (port_directory / re.search(r"boards/\w+/mpconfigboard\.\w+", file.read_text())[0]).exists()


def test_manifest_differs_from_port_only_in_boot_script(port_directory):
    source = port_directory.parents[1]
    tool = runpy.run_path(str(source / "tools/manifestfile.py"))

    def execute_manifest(path):
        variables = {"MPY_DIR": str(source), "PORT_DIR": str(port_directory), "MPY_LIB_DIR": None}
        manifest, packages = tool["ManifestFile"](tool["MODE_FREEZE"], variables), []
        manifest.require = packages.append  # micropython-lib is a submodule, and may be absent.
        manifest.execute(str(path))
        return {file.target_path: Path(file.full_path) for file in manifest.files()}, packages

    files, packages = execute_manifest(port_directory / "boards/manifest.py")
    assert execute_manifest(BOARDS / "manifest.py") == (files | {"_boot.py": BOARDS / "_boot.py"}, packages)
