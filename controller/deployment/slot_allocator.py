"""Conflict-free slot allocation. Each node's reserved time is a bitmap, stored as an integer."""

from collections import defaultdict
from collections.abc import Hashable, Sequence

from controller.network.model import Network
from controller.network.radios import HardwareRadio

Masks = defaultdict[int, int]


def find_interferers(network: Network) -> list[list[int]]:
    """For each node, return itself and the nodes in interference range: any link, of any quality."""
    links, interferers = network.links, [{index} for index in range(len(network.nodes))]
    if isinstance(network.radio, HardwareRadio):
        for sender, receiver in zip(links.sender.tolist(), links.receiver.tolist(), strict=True):
            interferers[sender].add(receiver)
            interferers[receiver].add(sender)
    return [list(nodes) for nodes in interferers]


class SlotAllocator:
    """Channel reservations, from which a free interval is allocated to each slot.

    Slots of different choices never overlap in interference range. Variants of a choice are exclusive.
    """

    def __init__(self, interferers: Sequence[Sequence[int]]) -> None:
        self._interferers = interferers
        self._variants: dict[tuple[Hashable, int], Masks] = defaultdict(lambda: defaultdict(int))
        self._choices: dict[Hashable, Masks] = defaultdict(lambda: defaultdict(int))
        self._once = [0] * len(interferers)  # Reserved by at least one choice.
        self._twice = [0] * len(interferers)  # Reserved by at least two choices.

    def reserve_slot(
        self, choice: Hashable, variant: int, ends: tuple[int, int], earliest: int, length: int
    ) -> int:
        """Reserve the first free interval and return its start. Both `ends` transmit, because of ACKs."""
        by_variant, by_choice = self._variants[choice, variant], self._choices[choice]
        once, twice = self._once, self._twice
        busy = 0
        for end in ends:
            busy |= by_variant[end] | twice[end] | once[end] & ~by_choice[end]
        start = _find_first_gap(busy, earliest, length)
        bits = ((1 << length) - 1) << start
        for node in {*self._interferers[ends[0]], *self._interferers[ends[1]]}:
            by_variant[node] |= bits
            if new := bits & ~by_choice[node]:
                twice[node] |= once[node] & new
                once[node] |= new
                by_choice[node] |= new
        return start


def _find_first_gap(busy: int, start: int, length: int) -> int:
    busy >>= start
    while blocked := busy & ((1 << length) - 1):
        skip = blocked.bit_length()
        busy >>= skip
        ones = ((busy + 1) & ~busy).bit_length() - 1
        busy >>= ones
        start += skip + ones
    return start
