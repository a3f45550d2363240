"""The network of section 3.2, extended with lossy asymmetric links, several bases and points of interest."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from controller.arrays import Floats, Ints
from controller.network.radios import HardwareRadio, Radio
from controller.network.sensors import SensorDevice

NodeId = int | str


@dataclass(frozen=True)
class Node:
    """A mote or a base: its battery, its position and its attributes."""

    id: NodeId
    energy_j: float
    """Infinite for a mains-powered mote. Ignored for a base, whose energy is unlimited."""
    x: float | None = None
    y: float | None = None
    attributes: Mapping[str, int | float | str] = field(default_factory=dict)
    round_j: float = 0.0
    """Fixed energy cost per round, such as sensing, in addition to that of the radio profile."""
    board: HardwareRadio | None = None
    """The node's radio profile, if it differs from the network's."""
    harvest_w: float = 0.0
    """Mean power from a solar panel into the battery, over day and night."""
    sensors: tuple[SensorDevice, ...] = ()
    """The devices whose time and current are known."""


@dataclass(frozen=True, eq=False)
class Links:
    """Directed delivery ratios in (0, 1] between indices into `Network.nodes`; no repeats or self links."""

    sender: Ints
    receiver: Ints
    pdr: Floats


@dataclass(frozen=True, eq=False)
class UsableLinks:
    """The links whose round-trip PDR reaches `min_link_quality`. Each appears in both directions."""

    sender: Ints
    receiver: Ints
    forward: Floats
    reverse: Floats


@dataclass(frozen=True, eq=False)
class Network:
    """The planner's model of a site: nodes, bases, links and the shared radio profile."""

    nodes: tuple[Node, ...]
    bases: tuple[NodeId, ...]
    links: Links
    radio: Radio
    base_relays: bool = True
    """If false, a base sends only what it computes itself."""
    min_link_quality: float = 0.1
    points: Mapping[NodeId, tuple[NodeId, ...]] = field(default_factory=dict)
    """Points of interest, each with the motes that can serve it."""
    notices: tuple[str, ...] = ()
    """Messages for the user about assumptions made while reading the network."""
    time_zone: str | None = None
    """The IANA name of the site's time zone."""
    sensors: frozenset[str] | None = None
    """The union of the sensors that the boards have reported; None if they have not reported."""
    absent: frozenset[NodeId] = frozenset()
    """Motes that are dead or cut off. They remain sources, even if unreachable, but host no inner vertex."""

    @cached_property
    def index(self) -> dict[NodeId, int]:
        return {node.id: index for index, node in enumerate(self.nodes)}

    @cached_property
    def usable(self) -> UsableLinks:
        sender, receiver, forward = self.links.sender, self.links.receiver, self.links.pdr
        reverse = np.zeros(0)
        if len(sender):
            reverse = csr_array((forward, (sender, receiver)), shape=(len(self.nodes),) * 2)[receiver, sender]
        mask = (reverse > 0) & (forward * reverse >= self.min_link_quality - 1e-12)
        return UsableLinks(sender[mask], receiver[mask], forward[mask], reverse[mask])

    @cached_property
    def unreachable(self) -> tuple[NodeId, ...]:
        """Motes with no path of usable links to a base."""
        links = self.usable
        graph = csr_array((links.forward, (links.sender, links.receiver)), shape=(len(self.nodes),) * 2)
        _, component = connected_components(graph, directed=False)
        connected = {component[self.index[base]] for base in self.bases}
        return tuple(node for node, index in self.index.items() if component[index] not in connected)

    @cached_property
    def motes(self) -> tuple[Node, ...]:
        """Every reachable node but the bases."""
        excluded = {*self.bases, *self.unreachable}
        return tuple(node for node in self.nodes if node.id not in excluded)

    @cached_property
    def sources(self) -> tuple[Node, ...]:
        """The rows of the table `sensors`: the reachable motes and the absent ones."""
        excluded = {*self.bases, *self.unreachable} - self.absent
        return tuple(node for node in self.nodes if node.id not in excluded)

    def is_duty_cycled(self, node: NodeId) -> bool:
        """Return whether the radio of `node` is off outside its slots: never for bases or on mains power."""
        if not (isinstance(self.radio, HardwareRadio) and self.radio.sleeps) or node in self.bases:
            return False
        return self.nodes[self.index[node]].energy_j < np.inf

    def get_distances_m(self, sender: Ints, receiver: Ints) -> Floats:
        """Return the length of each link; 0 if an endpoint has no position."""
        positions = np.array([(node.x, node.y) for node in self.nodes], dtype=float)
        return np.asarray(np.nan_to_num(np.linalg.norm(positions[sender] - positions[receiver], axis=1)))
