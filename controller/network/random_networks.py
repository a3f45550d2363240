"""Seeded random networks: uniform square fields, and the four topologies of the paper's Table 2."""

from dataclasses import replace

import numpy as np

from controller.arrays import Floats
from controller.network.geometry import find_links_in_range
from controller.network.model import Network, Node
from controller.network.radios import RADIOS, Radio

PAPER_SIDE_M = 50.0
PAPER_TOPOLOGIES = {
    "I": ((45, 45), (20, 20)),
    "II": ((45, 45), (10, 30), (30, 10)),
    "III": ((45, 45), (10, 30), (20, 20), (30, 10)),
    "IV": ((45, 45), (10, 30), (10, 20), (20, 10), (30, 10)),
}
"""The positions of the base (node 1) and of the sources (nodes 2 and up)."""


def make_random_network(
    nodes: int,
    side_m: float,
    range_m: float | None,
    seed: int,
    *,
    base_position: tuple[float, float] | None = None,
    radio: str | Radio = "paper",
    energy_j: float | None = None,
    pdr: tuple[float, float] = (1.0, 1.0),
) -> Network:
    """Return a network with ids 1 to `nodes`. Node 1 is the base, at `base_position` or else the centre.

    The PDR of each directed link is drawn uniformly from the range `pdr`. Motes may be unreachable.
    """
    rng = np.random.default_rng(seed)
    positions = rng.uniform(0, side_m, (nodes, 2))
    positions[0] = (side_m / 2, side_m / 2) if base_position is None else base_position
    network = _build_network(positions, range_m, RADIOS[radio] if isinstance(radio, str) else radio, energy_j)
    return replace(network, links=replace(network.links, pdr=rng.uniform(*pdr, len(network.links.pdr))))


def make_paper_network(topology: str, nodes: int, seed: int) -> Network:
    """Return a network of section 6: 1 J per node, fully connected, with a base that does not relay."""
    fixed = PAPER_TOPOLOGIES[topology]
    positions = np.random.default_rng(seed).uniform(0, PAPER_SIDE_M, (nodes, 2))
    positions[: len(fixed)] = fixed
    return replace(_build_network(positions, None, RADIOS["paper"], None), base_relays=False)


def _build_network(positions: Floats, range_m: float | None, radio: Radio, energy_j: float | None) -> Network:
    energy_j = radio.battery_j if energy_j is None else energy_j
    nodes = tuple(Node(node_id, energy_j, x, y) for node_id, (x, y) in enumerate(positions.tolist(), start=1))
    return Network(nodes, (1,), find_links_in_range(positions, range_m), radio)
