"""Source routes for the controller's messages, by earliest arrival at each mote.

Between listening nodes a message is sent immediately, on the path of least ETX. A sleeping mote receives it
at the next rendezvous, so those routes are scheduled over the rendezvous of the coming slotframes.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import islice, pairwise

import numpy as np

from controller.control import tuning
from controller.control.messaging.gateway_connections import GatewayConnections
from controller.control.model.committed_plan import CommittedPlan, Rendezvous
from controller.control.model.mote import Mote
from controller.control.model.topology import Topology
from controller.deployment.control_tree import ControlTree
from controller.network.model import Links
from protocol.packets import MAX_HOPS


@dataclass(frozen=True, slots=True)
class SourceRoute:
    """A route from a gateway to a mote, with its departure and arrival times."""

    nodes: tuple[int, ...]  # Addresses, from a gateway to the mote.
    awake: tuple[bool, ...]  # Whether each node is listening now.
    departure_ms: int  # When the message leaves the last listening node.
    arrival_ms: int

    @classmethod
    def create_immediate(cls, nodes: tuple[int, ...], now: int) -> "SourceRoute":
        return cls(nodes, (True,) * len(nodes), now, now)

    @property
    def immediate(self) -> bool:
        return all(self.awake)

    def encode_hops(self) -> list[int]:
        """Return the hops in the encoding of a downlink packet."""
        return [2 * node + awake for node, awake in zip(self.nodes[1:], self.awake[1:], strict=True)]

    def add_hop(self, node: int, awake: bool, time_ms: int) -> "SourceRoute":
        departure_ms = time_ms if self.immediate and not awake else self.departure_ms
        return SourceRoute((*self.nodes, node), (*self.awake, awake), departure_ms, time_ms)


_Paths = dict[int, tuple[int, ...]]  # By destination, the addresses from a gateway to it.
_Routes = dict[int, SourceRoute]


class SourceRouter:
    """Computes source routes, and caches them while they are valid."""

    def __init__(
        self, topology: Topology, connections: GatewayConnections, plans: list[CommittedPlan]
    ) -> None:
        self._topology, self._connections, self._plans = topology, connections, plans
        self._failures: Counter[tuple[int, int]] = Counter()
        self._immediate_cache: tuple[object, _Paths] | None = None
        self._scheduled_cache: dict[bool, tuple[object, int, _Routes]] = {}

    def clear_cache(self) -> None:
        self._scheduled_cache.clear()

    def record_failure(self, route: SourceRoute) -> None:
        if route.immediate:
            self._failures.update(pairwise(route.nodes))

    def reset_failures(self) -> None:
        self._failures.clear()

    def find_route(self, address: int, now: int, use_reported: bool = False) -> SourceRoute | None:
        """Find a route to `address`. With `use_reported`, prefer reported parents to the plan's."""
        immediate = self.get_immediate_routes(now)
        if nodes := immediate.get(address):
            return SourceRoute.create_immediate(nodes, now)
        for reported in (use_reported, not use_reported):
            if route := self._get_scheduled_routes(now, immediate, reported).get(address):
                return route
        return self._find_fallback_route(address, now)

    def find_detour(self, route: SourceRoute, now: int, index: int) -> SourceRoute:
        """Return a route through one of the destination's other neighbours, or `route`, in turn by `index`.

        A mote with an unknown table may have no rendezvous with the parent that it last reported.
        """
        address, topology = route.nodes[-1], self._topology
        neighbours = sorted((-pdr, a) for (a, b), pdr in topology.pdr.items() if b == address)
        live = (a for _, a in neighbours if a in topology.motes and topology.motes[a].alive)
        routes = (self.find_route(a, now) for a in live if a != route.nodes[-2])
        usable = (other for other in routes if other and address not in other.nodes)
        detours = list(islice(usable, tuning.MAX_DETOURS))
        index %= len(detours) + 1
        if index == len(detours) or len(detours[index].nodes) > MAX_HOPS:
            return route
        uplink_ms = self._connections.get_superframe().get_uplink_ms()
        return detours[index].add_hop(address, False, detours[index].arrival_ms + uplink_ms)

    def get_immediate_routes(self, now: int) -> _Paths:
        """Return the routes to the motes that are reachable now. This scans all motes."""
        topology, awake_ms = self._topology, now + tuning.AWAKE_MARGIN_MS
        # A mote that stays awake for its first table sleeps once that table is active.
        switched_ms = max((plan.since_ms for plan in self._plans if plan.since_ms <= now), default=0)
        all_awake = not (switched_ms or self._connections.get_superframe().active_ms)
        motes = topology.motes.values()
        awake = frozenset(
            mote.address
            for mote in motes
            if topology.is_rx_on_when_idle(mote)
            or mote.attachment.reply_wait_until_ms > now + tuning.DISPATCH_MS
            or (mote.attachment.awake_until_ms > awake_ms and mote.report.received_ms > switched_ms)
            or (all_awake and (mote.attachment.awake_until_ms or not mote.attachment.is_temp_child))
        )
        avoided = frozenset(mote.address for mote in motes if mote.suspected or not mote.alive)
        key = topology.revision, awake, avoided, self._failures.total()
        if not self._immediate_cache or self._immediate_cache[0] != key:
            self._immediate_cache = key, self._compute_tree_routes(now, awake, avoided)
        return self._immediate_cache[1]

    def _compute_tree_routes(self, now: int, candidates: Iterable[int], avoided: frozenset[int]) -> _Paths:
        motes, addresses = self._topology.motes, self._topology.addresses
        network = self._topology.build_network(now, include_dead=True)
        if not network.bases:
            return {}
        links, members = network.links, set(candidates)
        included = np.array([addresses[node.id] in members for node in network.nodes])
        mask = included[links.sender] & included[links.receiver]
        links = Links(links.sender[mask], links.receiver[mask], links.pdr[mask])
        live = tuple(base for base in network.bases if motes[addresses[base]].alive) or network.bases
        penalties = {
            (motes[a].node.id, motes[b].node.id): tuning.AVOIDED_ETX * (a in avoided)
            + tuning.FAILED_ETX * self._failures[a, b] ** 2
            for a, b in self._topology.pdr
            if (a in avoided or (a, b) in self._failures) and a in motes and b in motes
        }
        tree = ControlTree(replace(network, bases=live, links=links, min_link_quality=0.0), penalties)
        paths = ((address, tree.get_route(motes[address].node.id)) for address in members)
        return {
            address: tuple(addresses[node] for node in path)
            for address, path in paths
            if 0 < len(path) <= MAX_HOPS + 1
        }

    def _get_scheduled_routes(self, now: int, immediate: _Paths, use_reported: bool) -> _Routes:
        """Return the earliest-arrival routes, which are cached until the first of them departs."""
        dispatch_ms = now + tuning.DISPATCH_MS
        attachments = tuple(
            (mote.attachment.preferred_parent, mote.attachment.is_temp_child, mote.table.digest, mote.alive)
            for mote in self._topology.motes.values()
        )
        key = id(immediate), attachments, tuple(plan.version for plan in self._plans)
        cached = self._scheduled_cache.get(use_reported)
        if not cached or cached[0] != key or dispatch_ms > cached[1]:
            routes = self._compute_scheduled_routes(now, immediate, use_reported)
            departures = (route.departure_ms for route in routes.values() if not route.immediate)
            until_ms = max(min(departures, default=now), dispatch_ms)
            cached = self._scheduled_cache[use_reported] = key, until_ms, routes
        return cached[2]

    def _compute_scheduled_routes(self, now: int, immediate: _Paths, use_reported: bool) -> _Routes:
        motes = self._topology.motes
        routes = {address: SourceRoute.create_immediate(nodes, now) for address, nodes in immediate.items()}
        from_ms, stall_count = now + tuning.DISPATCH_MS, 0
        while len(routes) < len(motes) and stall_count <= tuning.UNPLANNED_SLOTFRAMES + 1:
            route_count = len(routes)
            from_ms, rendezvous = self._list_next_rendezvous(from_ms, use_reported)
            for time_ms, a, b in rendezvous:
                sender, receiver = (a, b) if a in routes else (b, a)
                route = routes.get(sender)
                if route is None or receiver in routes or receiver not in motes or not motes[sender].alive:
                    continue
                if time_ms >= route.arrival_ms + tuning.HANDOVER_MS and len(route.nodes) <= MAX_HOPS:
                    routes[receiver] = route.add_hop(receiver, False, time_ms)
            stall_count = stall_count + 1 if len(routes) == route_count else 0
        return routes

    def _list_next_rendezvous(self, from_ms: int, use_reported: bool) -> tuple[int, list[Rendezvous]]:
        """Return the end of the first unfinished uplink slotframe, and its rendezvous in network time."""
        plan = next((plan for plan in reversed(self._plans) if plan.since_ms <= from_ms), None)
        motes = self._topology.motes.values()
        known = {mote.address for mote in motes if plan and self._has_known_table(mote, plan)}
        superframe = self._connections.get_superframe()
        if plan and known.issuperset(gateway.address for gateway in self._topology.get_gateways()):
            superframe = plan.superframe
        slotframe = superframe.next_uplink_slotframe(from_ms // superframe.slotframe_ms)
        start_ms, rendezvous = slotframe * superframe.slotframe_ms, []
        if plan and not use_reported and superframe is plan.superframe and start_ms >= plan.since_ms:
            planned = plan.list_rendezvous(slotframe)
            rendezvous = [(start_ms + offset, a, b) for offset, a, b in planned if a in known and b in known]
        end_ms, cycle = start_ms + superframe.active_ms, slotframe // superframe.uplink_period
        for mote in motes:
            parent = mote.attachment.preferred_parent
            scheduled = plan and not use_reported and mote.address in known and mote.address in plan.tables
            due = cycle % tuning.UNPLANNED_SLOTFRAMES == 0 or self._is_temp_child(mote, plan)
            if parent is not None and due and not scheduled:
                rendezvous.append((end_ms, mote.address, parent))
        # A temporary child's arrival time is unknown, so it is ignored in a slotframe in progress.
        if start_ms < from_ms:
            rendezvous = [entry for entry in rendezvous if from_ms <= entry[0] != end_ms]
        return start_ms + superframe.slotframe_ms, sorted(rendezvous)

    def _has_known_table(self, mote: Mote, plan: CommittedPlan) -> bool:
        digest = mote.table.digest
        stored = any(other.digests.get(mote.address) == digest for other in self._plans)
        return (stored or not digest or mote.table.installing) and not self._is_temp_child(mote, plan)

    def _is_temp_child(self, mote: Mote, plan: CommittedPlan | None) -> bool:
        """Return whether `mote` is a temporary child. That ends when a plan whose table it has activates.

        A new mote's readings show that it has the table, even if its report of that was never stored.
        """
        if not (mote.attachment.is_temp_child and plan) or mote.node.id in plan.deployment.temp_children:
            return mote.attachment.is_temp_child
        sampling = not mote.table.digest and mote.liveness.last_sample_ms >= plan.since_ms
        has_table = sampling or mote.table.digest == plan.digests.get(mote.address)
        return not (has_table and mote.report.received_ms < plan.since_ms)

    def _find_fallback_route(self, address: int, now: int) -> SourceRoute | None:
        """Find a route to `address` over the best links, whether or not they have slots."""
        motes = self._topology.motes
        dead = frozenset(mote.address for mote in motes.values() if not mote.alive)
        if not (nodes := self._compute_tree_routes(now, motes, dead).get(address)):
            return None
        uplink_ms = self._connections.get_superframe().get_uplink_ms()
        awake = tuple(self._topology.is_rx_on_when_idle(motes[node]) for node in nodes)
        return SourceRoute(nodes, awake, now + uplink_ms, now + len(nodes) * uplink_ms)
