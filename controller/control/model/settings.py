"""The controller's static configuration."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from controller.deployment import DeployOptions
from controller.network.addresses import assign_addresses
from controller.network.model import Network, Node, NodeId
from controller.network.radios import Radio


@dataclass(frozen=True)
class Settings:
    """The radio profile, the declared motes and the planning options."""

    radio: Radio
    options: DeployOptions = field(default_factory=DeployOptions)
    declared: Mapping[int, Node] = field(default_factory=dict)
    """Nodes by address, with the name, battery, position and attributes that motes do not report."""
    energy_j: float | None = None
    """Battery energy of an undeclared mote. Defaults to that of the radio profile."""
    known_network: Network | None = None
    """The network whose links are used for planning. If None, the motes measure the links."""
    base_relays: bool = True
    min_link_quality: float = 0.1
    poll_interval_ms: int = 10_000
    """Idle time after which a gateway is polled. After two such intervals it is declared dead."""
    time_zone: str | None = None
    bases: frozenset[NodeId] = frozenset()
    """The declared nodes that are known to be gateways."""
    radio_fixed: bool = True
    """If False, `radio` applies only until the boards have reported their profiles."""

    @property
    def deploy_options(self) -> DeployOptions:
        return replace(self.options, permit_join=self.known_network is None)

    @classmethod
    def from_network(
        cls, network: Network, options: DeployOptions, *, discover: bool, poll_interval_ms: int = 10_000
    ) -> "Settings":
        """Build the settings for the motes of `network`. With `discover`, its links are withheld."""
        addresses = assign_addresses(network)
        return cls(
            network.radio,
            options,
            {addresses[node.id]: node for node in network.nodes},
            known_network=None if discover else network,
            base_relays=network.base_relays,
            min_link_quality=network.min_link_quality,
            poll_interval_ms=poll_interval_ms,
            time_zone=network.time_zone,
            bases=frozenset(network.bases),
        )
