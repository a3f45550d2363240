"""Flow Augmentation (Chang and Tassiulas, 2004), the baseline of section 6.1."""

import numpy as np

from controller.planning.graph import Graph
from controller.planning.pricing import Pair, PathPricing

EXPONENT = 30
"""x: how steeply a node's price rises as its battery empties."""
STEP_PACKETS = 5
"""λ = 5,000 bits: the traffic between updates of the residual energies, which cost no energy."""
MIN_RESIDUAL = 1e-9
"""The battery fraction at which the price stops rising, so that the power does not overflow."""


def run_flow_augmentation(graph: Graph, pair: Pair) -> int:
    """Return the packets that `pair` delivers before a battery on the selected path is depleted."""
    full_j = graph.costs.energy_j
    batteries = np.isfinite(full_j)
    residual_j, prices = full_j.copy(), np.zeros(graph.size)
    pricing = PathPricing(graph, [pair])
    delivered = 0
    while True:
        prices[batteries] = np.maximum(residual_j[batteries] / full_j[batteries], MIN_RESIDUAL) ** -EXPONENT
        _, paths = pricing.find_paths(graph.price_arcs(prices))
        joules, nodes, _ = graph.compute_path_energy(paths)
        packets = int(min(STEP_PACKETS, (residual_j[nodes] / joules).min()))
        delivered += packets
        if packets < STEP_PACKETS:
            return delivered
        residual_j[nodes] -= packets * joules
