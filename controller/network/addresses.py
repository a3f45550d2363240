"""Radio addresses for the ids of a network file."""

from itertools import count

from controller.errors import InputError
from controller.network.model import Network, NodeId
from protocol.frames import MAX_ADDRESS


def assign_addresses(network: Network) -> dict[NodeId, int]:
    """Use each id that is a valid address as its node's address; assign the others the lowest free ones."""
    if len(network.nodes) > MAX_ADDRESS:
        raise InputError(f"a network can address {MAX_ADDRESS:,} nodes, and this has {len(network.nodes):,}")
    reserved = {node.id for node in network.nodes if isinstance(node.id, int) and 0 <= node.id <= MAX_ADDRESS}
    free = (address for address in count(1) if address not in reserved)
    return {node.id: int(node.id) if node.id in reserved else next(free) for node in network.nodes}
