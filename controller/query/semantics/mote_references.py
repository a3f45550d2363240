"""The representations of a mote reference in a query.

`nodeid` is encoded as a number even for a named mote, so naming a mote changes no code.
"""

from collections.abc import Mapping
from functools import cached_property

from controller.network.ids import IdResolver, normalise_id
from controller.network.model import Network, NodeId
from controller.query.parsing.nodes import Value
from protocol.operand import MAX_INTEGER


def _is_number(id: NodeId) -> bool:
    """Integers too large for a mote, such as some EUI-64s, are treated as names."""
    return isinstance(id, int) and abs(id) <= MAX_INTEGER


def get_id_sort_key(id: NodeId) -> tuple[bool, NodeId]:
    """Return a key that sorts numeric ids by value, followed by names in alphabetical order."""
    key = normalise_id(id)
    return (False, key) if isinstance(key, int) else (True, id)


class MoteReferences:
    """Translates between a mote's id, its address, and the number that represents it in a query."""

    def __init__(
        self, network: Network | None, addresses: Mapping[NodeId, int], names: Mapping[str, int] | None = None
    ) -> None:
        """`names` pins each name to the address that it had when the query was submitted."""
        by_address = {address: id for id, address in addresses.items()}
        self._renamed = {
            normalise_id(name): by_address.get(address, address) for name, address in (names or {}).items()
        }
        self._network = network
        self._nodes = list(network.index) if network else []
        self._motes = [id for id in self._nodes if network and id not in network.bases]
        self.addresses = addresses
        self.has_names = not all(map(_is_number, self._motes))
        """Whether any mote has a name. If so, all ids are printed as text."""
        numbers = {id: int(id) if _is_number(id) else addresses[id] for id in self._nodes}
        if len(set(numbers.values())) < len(numbers):  # A name may be another mote's flashed id.
            numbers = {id: addresses[id] for id in self._nodes}
        self.numbers = numbers

    def get_encoding(self, kind: str, with_bases: bool = False) -> dict[NodeId, Value]:
        """Map each mote's id to the value that represents it in a `Type` of `kind`."""
        ids = self._nodes if with_bases else self._motes
        if kind == "text":
            return {id: str(id) for id in ids}
        codes = self.addresses if kind == "mote" else self.ranks if kind == "rank" else self.numbers
        return {id: codes[id] for id in ids}

    @cached_property
    def ranks(self) -> dict[NodeId, int]:
        """Each id's index in sorted order. Dead motes are included, so that a death changes no rank."""
        ids = sorted({*self._nodes, *self.addresses}, key=get_id_sort_key)
        return {id: rank for rank, id in enumerate(ids)}

    @cached_property
    def _spellings(self) -> IdResolver:
        return IdResolver((*self._nodes, *(self._network.points if self._network else ())))

    @cached_property
    def _by_number(self) -> dict[Value, NodeId]:
        return {number: id for id, number in self.numbers.items()}

    def _find_id(self, id: NodeId) -> NodeId | None:
        return self._renamed.get(normalise_id(id), self._spellings.find_id(id))

    def normalise_id(self, id: Value) -> Value:
        """Return the network's spelling of `id`, or `id` itself if the network lacks it."""
        node_id = self._find_id(id) if isinstance(id, int | str) else None
        return id if node_id is None else node_id

    def has_address(self, value: Value) -> bool:
        """Return whether the constant `value` names a known node, even one absent from the network."""
        if not isinstance(value, int | str):
            return False
        key = normalise_id(self._renamed.get(normalise_id(value), value))
        return key in (*map(normalise_id, self.addresses), *self.addresses.values())

    def resolve_id(self, value: Value) -> NodeId | None:
        """Return the node that the constant `value` refers to: text by name, a number by flashed id."""
        node_id = self._find_id(value) if isinstance(value, str) else None
        if node_id in self.numbers:
            return node_id
        return self._by_number.get(normalise_id(value) if isinstance(value, str) else value)
