"""Map between motes' current names and the addresses that identify them internally."""

from collections.abc import Mapping
from typing import TypeVar

from controller.daemon.views import schemas
from controller.errors import NotFoundError
from controller.network.ids import IdResolver
from controller.network.model import NodeId

V = TypeVar("V", bound=schemas.Value)


class MoteNames:
    """Resolves a name or an address that a user enters to a mote.

    If several match, present motes take precedence over forgotten ones, then names over addresses.
    """

    def __init__(self, *groups: Mapping[int, NodeId]) -> None:
        """`groups` map addresses to names: first for present motes, then optionally for forgotten ones."""
        self._groups = groups
        self._names = {address: name for group in reversed(groups) for address, name in group.items()}

    def __contains__(self, identity: schemas.Value) -> bool:
        return identity in self._names

    def get_name(self, identity: V) -> V | NodeId:
        """Return the name for the address `identity`. Any other value is returned unchanged."""
        return self._names.get(identity, identity) if isinstance(identity, int) else identity

    def get_address(self, name: NodeId) -> int:
        """Return the address of the mote `name`, or raise NotFoundError."""
        ids = IdResolver()
        for group in self._groups:
            for node_id in group.values():
                ids.add_alias(node_id, node_id)
            for address, node_id in group.items():
                ids.add_alias(address, node_id)
        if (match := ids.find_id(name)) is None:
            raise NotFoundError(ids.describe_unknown(name))
        entries = (entry for group in self._groups for entry in group.items())
        return next(address for address, node_id in entries if node_id == match)
