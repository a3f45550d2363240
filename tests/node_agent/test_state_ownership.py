"""Each layer of the agent changes only its own fields; others call its methods."""

import ast
from pathlib import Path

import pytest

from node_agent import core

RECORD_NAMES = {
    *("batch", "beacon", "description", "message", "report", "request", "result"),  # Messages.
    *("copy", "output", "packet", "partial"),  # Packets.
    *("exchange", "transfer", "start_rendezvous", "_start_contention"),  # Transmit requests.
    *("neighbour", "peer", "get"),  # Rows of the neighbour table.
    *("operator", "round"),  # Owned by the layer that creates them.
}
"""Variables that hold a plain record, and methods that return one."""


def find_foreign_assignments(source):
    """Return the assigned or deleted attributes that belong to neither `self` nor a record."""
    targets = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(getattr(node, "ctx", None), (ast.Store, ast.Del)):
            while isinstance(node, ast.Subscript):
                node = node.value
            if isinstance(node, ast.Attribute):
                owner = node.value.func if isinstance(node.value, ast.Call) else node.value
                if ast.unparse(owner).rpartition(".")[2] not in {"self", *RECORD_NAMES}:
                    targets.append(ast.unparse(node))
    return targets


@pytest.mark.parametrize("file", sorted(Path(core.__file__).parent.rglob("*.py")), ids=lambda file: file.stem)
def test_layer_assigns_no_field_of_another(file):
    assert find_foreign_assignments(file.read_text()) == []


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("self.mac.awake_until = 0", ["self.mac.awake_until"]),
        ("self.due, beacons.depth = 0, 1", ["beacons.depth"]),
        ("tables.switch_ms += step_ms", ["tables.switch_ms"]),
        ("del mac.neighbours.entries[peer]", ["mac.neighbours.entries"]),
        ("self.entries[peer] = packet.hops = self.neighbours.get(peer).failures = 0", []),
    ],
)
def test_scan_finds_each_form_of_assignment(source, expected):
    assert find_foreign_assignments(source) == expected
