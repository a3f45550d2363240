"""The built-in example of `motewise demo`."""

from collections import Counter

from controller.network.model import Network, NodeId
from controller.network.random_networks import make_random_network
from controller.planning.plan import Plan

SQL = "SELECT AVG(temperature) AS mean, MAX(temperature) AS highest FROM sensors SAMPLE PERIOD 5 min"


def make_network() -> Network:
    """Return forty ESP32-C3 motes, a few hops deep, on links with a PDR of 0.8 to 1."""
    return make_random_network(41, 64, 20, seed=3, radio="esp32-c3", pdr=(0.8, 1.0))


def find_busiest_relay(plan: Plan, bases: tuple[NodeId, ...]) -> NodeId:
    received: Counter[NodeId] = Counter()
    for job in plan.jobs:
        for choice in job.choices:
            for variant in choice.variants:
                for route in variant.routes:
                    received.update(dict.fromkeys(set(route.nodes[1:]) - set(bases), variant.weight))
    return max(received, key=lambda node: (received[node], str(node)))
