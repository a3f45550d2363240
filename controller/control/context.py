"""The model and messaging objects on which planning, membership and result collection depend."""

import hashlib
from dataclasses import replace

from controller.control.messaging.dispatcher import RequestDispatcher
from controller.control.messaging.gateway_connections import GatewayConnections
from controller.control.messaging.source_routes import SourceRouter
from controller.control.model.committed_plan import CommittedPlan
from controller.control.model.events import ClockStepped, EventBus
from controller.control.model.network_time import NetworkTime
from controller.control.model.query_registry import QueryRegistry
from controller.control.model.settings import Settings
from controller.control.model.topology import Topology
from controller.network.model import Network
from protocol.superframe import Superframe


class ControlContext:
    """The dependencies that the controller's components share."""

    def __init__(self, settings: Settings, key: bytes, clock: NetworkTime) -> None:
        self.settings, self.clock, self.bus = settings, clock, EventBus()
        phase_offset = hashlib.sha256(b"shift" + key).digest()[0] / 255
        self.deploy_options = replace(settings.deploy_options, shift=phase_offset)
        self.topology, self.queries = Topology(settings, self.bus), QueryRegistry()
        self.plans: list[CommittedPlan] = []
        """The active and newest plans, and all with open rounds, oldest first. Written by the collector."""
        self.connections = GatewayConnections(key, clock, self.bus)
        self.router = SourceRouter(self.topology, self.connections, self.plans)
        self.dispatcher = RequestDispatcher(self.topology, self.connections, self.router, clock)
        self.bus.subscribe(ClockStepped, lambda _: self.router.clear_cache())
        self.bus.subscribe(ClockStepped, lambda _: self.dispatcher.retry_now())

    @property
    def now(self) -> int:
        return self.clock.now

    @property
    def plan(self) -> CommittedPlan | None:
        return self.plans[-1] if self.plans else None

    @property
    def superframe(self) -> Superframe:
        return self.connections.get_superframe()

    def build_network(self) -> Network:
        """Return the live and the absent motes, with their estimated remaining energy and their sensors."""
        network = self.topology.build_network(self.now, planned=self.plan.sources if self.plan else ())
        return replace(network, sensors=self.topology.get_reported_sensors())
