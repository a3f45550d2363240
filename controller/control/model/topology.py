"""The controller's current view of the motes and links."""

import heapq
import math
import statistics
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

import numpy as np

from controller.control import tuning
from controller.control.model import events
from controller.control.model.battery import BatteryEstimate
from controller.control.model.mote import Mote
from controller.control.model.settings import Settings
from controller.network import energy
from controller.network.addresses import assign_addresses
from controller.network.model import Links, Network, Node, NodeId
from controller.network.radios import RADIOS, HardwareRadio, Radio
from controller.network.sensors import merge_devices

AddressPair = tuple[int, int]
_Overrides = dict[AddressPair, tuple[float, int]]

_MARGIN = 1.001  # Keeps a link above the minimum quality despite rounding.


def sort_pair(a: int, b: int) -> AddressPair:
    return (a, b) if a < b else (b, a)


def find_board_profile(name: str | None) -> HardwareRadio | None:
    board = RADIOS.get(name or "")
    return board if isinstance(board, HardwareRadio) else None


class Topology:
    """The motes and the delivery ratios between them. Only this class increments `revision`."""

    def __init__(self, settings: Settings, bus: events.EventBus) -> None:
        self.motes: dict[int, Mote] = {}
        self.addresses: dict[NodeId, int] = {}
        self.pdr: dict[AddressPair, float] = {}
        """Delivery ratio by (sender, receiver), as surveyed or configured."""
        self.overrides: _Overrides = {}
        """By link: the quality p·q that traffic has shown, and the expiry time of that override."""
        self.revision = 0
        self._settings = settings
        self._override_times_ms: dict[AddressPair, int] = {}
        self._gateways: tuple[int, list[Mote]] = -1, []
        self._min_usable_quality = max(settings.min_link_quality - 1e-12, 1e-9)
        self._min_quality = max(settings.min_link_quality, tuning.MIN_QUALITY)
        bus.subscribe(events.MoteDied, self._drop_recent_overrides)
        for event_type in (events.MoteDied, events.MoteReturned, events.DampingChanged):
            bus.subscribe(event_type, self._increment_revision)
        bus.subscribe(events.ClockStepped, self._on_clock_step)
        if known := settings.known_network:
            addresses, links = assign_addresses(known), known.links
            for node in known.nodes:
                self.ensure_mote(addresses[node.id]).gateway = node.id in known.bases
            by_index = np.array([addresses[node.id] for node in known.nodes])
            pairs = zip(by_index[links.sender].tolist(), by_index[links.receiver].tolist(), strict=True)
            self.pdr = dict(zip(pairs, links.pdr.tolist(), strict=True))

    @property
    def radio(self) -> Radio:
        """The profile that sets the network's timing: the configured one, or else the gateways'."""
        reported = (self._get_board_profile(mote) for mote in self.get_gateways())
        return next((board for board in reported if board), self._settings.radio)

    def ensure_mote(self, address: int) -> Mote:
        if address not in self.motes:
            node = Node(address, math.inf)
            self.add_mote(Mote(address, node, BatteryEstimate(node.energy_j)))
        return self.motes[address]

    def add_mote(self, mote: Mote) -> None:
        self.motes[mote.address] = mote
        self.refresh_node(mote)

    def restore_links(self, pdr: dict[AddressPair, float], overrides: _Overrides) -> None:
        self.pdr, self.overrides = self.pdr if self._settings.known_network else pdr, overrides
        self.revision += 1

    def mark_gateway(self, mote: Mote) -> None:
        mote.gateway = True
        self.revision += 1

    def refresh_node(self, mote: Mote) -> None:
        """Rebuild `mote.node` from the settings, the user's edits and the board's description."""
        settings, address, board = self._settings, mote.address, self._get_board_profile(mote)
        if (node := settings.declared.get(address)) is None:
            taken = any(other.id == address for other in settings.declared.values())
            battery_j = settings.energy_j or (board or settings.radio).battery_j
            node = Node(f"#{address}" if taken else address, battery_j)
        x, y = mote.edits.get("position", (node.x, node.y))
        attributes = {**node.attributes, **mote.edits.get("attributes", {})}
        if self.addresses.get(mote.node.id) == address:
            del self.addresses[mote.node.id]
        name = mote.edits.get("name", node.id)
        name_owner = self.motes.get(self.addresses.get(name, -1))
        if name_owner and ("name" not in mote.edits or "name" in name_owner.edits):
            name, name_owner = f"#{address}", None  # A name set on the running daemon has priority.
        attributes = {key: value for key, value in attributes.items() if value is not None}
        energy_j = math.inf if mote.board.mains else node.energy_j
        harvest_w = 0.0 if math.isinf(energy_j) else mote.edits.get("harvest_w", node.harvest_w)
        node = replace(
            node, harvest_w=harvest_w, sensors=merge_devices(node.sensors, mote.board.sensor_costs)
        )
        mote.battery.set_harvest(harvest_w)
        mote.node = replace(node, id=name, energy_j=energy_j, x=x, y=y, attributes=attributes, board=board)
        self.addresses[mote.node.id] = address
        if name_owner:
            self.refresh_node(name_owner)
        if mote.battery.declared_j != energy_j:
            mote.battery.reset(energy_j)
        self.revision += 1

    def remove_mote(self, mote: Mote) -> None:
        del self.motes[mote.address], self.addresses[mote.node.id]
        self.remove_links(mote.address, list(self.get_neighbours(mote.address)))

    def get_reported_sensors(self) -> frozenset[str] | None:
        """Return the sensors of all boards; None if there are none or a live mote is undescribed."""
        motes = [mote for mote in self.motes.values() if not mote.gateway]
        all_described = all(mote.board.chip_id or not mote.alive for mote in motes)
        return frozenset(name for mote in motes if all_described for name in mote.board.sensors) or None

    def is_rx_on_when_idle(self, mote: Mote) -> bool:
        radio = self._settings.radio if self._settings.radio_fixed else self.radio
        sleeps = isinstance(radio, HardwareRadio) and radio.sleeps
        return mote.gateway or math.isinf(mote.node.energy_j) or not sleeps

    def get_gateways(self) -> list[Mote]:
        if self._gateways[0] != self.revision:
            self._gateways = self.revision, [mote for mote in self.motes.values() if mote.gateway]
        return self._gateways[1]

    def get_neighbours(self, address: int) -> set[int]:
        return {b if a == address else a for a, b in self.pdr if address in (a, b)}

    def has_route(self, address: int) -> bool:
        """Return whether usable links lead from `address` through live motes to a live gateway."""
        live = {mote.address for mote in self.motes.values() if mote.alive}
        adjacent, visited = self._build_adjacency(live), [address]
        for node in visited:
            visited += set(adjacent.pop(node, ())).difference(visited)
        return any(self.motes[node].gateway for node in visited)

    def set_link_pdr(self, sender: int, receiver: int, pdr: float) -> None:
        if sender != receiver:
            self.pdr[sender, receiver] = pdr
            self.overrides.pop(sort_pair(sender, receiver), None)
            self.revision += 1

    def confirm_link(self, a: int, b: int) -> bool:
        """Make a link usable that a report has crossed, whatever its survey. Return True on a change."""
        if changed := self.get_link_quality(a, b) < self._min_quality and a != b:
            min_pdr = math.sqrt(self._min_quality) * _MARGIN
            for link in ((a, b), (b, a)):
                self.pdr[link] = max(self.pdr.get(link, tuning.UNMEASURED_PDR), min_pdr)
            self.revision += 1
        return changed

    def remove_links(self, address: int, neighbours: Iterable[int]) -> None:
        for neighbour in neighbours:
            self.pdr.pop((address, neighbour), None)
            self.pdr.pop((neighbour, address), None)
            self.overrides.pop(sort_pair(address, neighbour), None)
        self.revision += 1

    def get_link_quality(self, a: int, b: int) -> float:
        if override := self.overrides.get(sort_pair(a, b)):
            return override[0]
        return self.pdr.get((a, b), 0.0) * self.pdr.get((b, a), 0.0)

    def update_link_estimate(self, a: int, b: int, frames: int, first_attempt_acks: int, now: int) -> bool:
        """Compare a link's traffic with its estimate. Override it and return True if they clearly differ."""
        estimate = self.get_link_quality(a, b)
        if not estimate or not 0 < first_attempt_acks <= frames:
            return False
        observed = energy.estimate_link_quality(self.radio, first_attempt_acks / frames)
        noise = tuning.NOISE_SIGMAS * math.sqrt(estimate * (1 - estimate) / frames)
        if abs(observed - estimate) <= noise + tuning.QUALITY_TOLERANCE * estimate:
            return False
        self.override_link_quality(a, b, observed, now)
        return True

    def override_link_quality(self, a: int, b: int, quality: float, now: int, ttl_factor: int = 1) -> None:
        """Override a link's quality. It stays usable, at a high cost: it may be a mote's only link."""
        expiry_ms = now + ttl_factor * tuning.OVERRIDE_TTL_MS
        self.overrides[sort_pair(a, b)] = max(quality, self._min_quality * _MARGIN), expiry_ms
        self._override_times_ms[sort_pair(a, b)] = now
        self.revision += 1

    def has_link_failed(self, a: int, b: int) -> bool:
        return self.overrides.get(sort_pair(a, b), (1.0, 0))[0] <= self._min_quality * _MARGIN

    def expire_link_overrides(self, now: int, in_use: set[AddressPair]) -> None:
        overrides = self.overrides.items()
        self.overrides = {link: entry for link, entry in overrides if entry[1] > now or link in in_use}

    def build_network(
        self, now: int, *, include_dead: bool = False, planned: Collection[int] = ()
    ) -> Network:
        """Return the network to plan for. A dead or cut-off mote that has a table is in `Network.absent`.

        The motes in `planned` are taken to have one, since their reports of it may have been lost.
        """
        if include_dead:
            return self._assemble_network(list(self.motes.values()), self.motes.keys(), set(), now)
        motes = self.motes.values()
        members = {mote.address for mote in motes if _is_member(mote, now)}
        with_table = (mote for mote in motes if mote.table.digest or mote.address in planned)
        sources = {mote.address for mote in with_table if mote.can_backfill(now) and not mote.gateway}
        included = [mote for mote in motes if mote.address in members or mote.address in sources]
        excluded, behind_dead = self._isolate_unreliable(members)
        network = self._assemble_network(included, members, excluded, now)
        absent = behind_dead | sources.intersection(self.addresses[node] for node in network.unreachable)
        return (
            replace(network, absent=frozenset(self.motes[a].node.id for a in absent)) if absent else network
        )

    def _assemble_network(
        self, motes: list[Mote], linked: Collection[int], excluded: set[AddressPair], now: int
    ) -> Network:
        """Return the network of `motes`, with the links among the addresses `linked` but not `excluded`."""
        index = {mote.address: i for i, mote in enumerate(motes) if mote.address in linked}
        overridden = {link: math.sqrt(quality) for link, (quality, _) in self.overrides.items()}
        rows = sorted(
            (index[a], index[b], overridden.get(sort_pair(a, b), ratio) if overridden else ratio)
            for (a, b), ratio in self.pdr.items()
            if a in index and b in index and not (excluded and sort_pair(a, b) in excluded)
        )
        sender, receiver, pdr = np.array(rows, dtype=float).reshape(-1, 3).T
        settings = self._settings
        return Network(
            tuple(self._iter_nodes(motes, now)),
            tuple(mote.node.id for mote in motes if mote.gateway),
            Links(sender.astype(np.int64), receiver.astype(np.int64), pdr),
            self._get_observed_radio(),
            settings.base_relays,
            settings.min_link_quality,
            time_zone=settings.time_zone,
        )

    def _increment_revision(self, _: object) -> None:
        self.revision += 1

    def _drop_recent_overrides(self, event: events.MoteDied) -> None:
        """Drop the overrides set since the dead mote was last heard: it failed, not its links."""
        for link in [link for link in self.overrides if event.mote.address in link]:
            if self._override_times_ms.get(link, 0) > event.mote.liveness.last_heard_ms:
                del self.overrides[link]

    def _on_clock_step(self, event: events.ClockStepped) -> None:
        for mote in self.motes.values():
            mote.battery.on_clock_step(event.step_ms)
        self._override_times_ms = {}
        for link, (quality, expiry_ms) in self.overrides.items():
            self.overrides[link] = quality, expiry_ms + event.step_ms

    def _build_adjacency(self, targets: set[int]) -> dict[int, list[int]]:
        """Return, by address, the `targets` to which a node has a usable link."""
        adjacent = defaultdict(list)
        for a, b in self.pdr:
            if b in targets and self.get_link_quality(a, b) >= self._min_usable_quality:
                adjacent[a].append(b)
        return adjacent

    def _get_board_profile(self, mote: Mote) -> HardwareRadio | None:
        return None if self._settings.radio_fixed else find_board_profile(mote.board.profile)

    def _get_observed_radio(self) -> Radio:
        radio = self.radio
        observed = [mote.report.turnaround_ms for mote in self.motes.values() if mote.report.turnaround_ms]
        turnaround_ms = energy.get_nominal_turnaround_ms(statistics.median_high(observed)) if observed else 0
        slow = 0 < tuning.SLOW_BOARD_FACTOR * radio.turnaround_ms < turnaround_ms
        return replace(radio, turnaround_ms=turnaround_ms) if slow else radio

    def _isolate_unreliable(self, members: set[int]) -> tuple[set[AddressPair], set[int]]:
        """Return the links to exclude, so that a dead or flapping member relays only if nothing else can.

        Also return the members that are dead, or whose every route to a gateway passes a dead one.
        """
        motes = self.motes
        unreliable = {a for a in members if not motes[a].alive or motes[a].flaps.damped}
        if not unreliable:
            return set(), set()
        adjacent, behind_dead = self._build_adjacency(members), set[int]()
        parents: dict[int, int] = {}
        entries: dict[int, int] = {}  # The nearest unreliable node on a node's route, itself included.
        # Ordered by the dead and the unreliable nodes on the route. At equal counts reliable nodes are first,
        # so that a group of them is entered through only one unreliable node.
        heap = sorted((0, 0, False, 0.0, a, a, 0) for a in members if motes[a].gateway)
        while heap:
            dead_count, unreliable_count, is_unreliable, _, node, parent, hops = heapq.heappop(heap)
            if node in parents:
                continue
            parents[node], entries[node] = parent, node if is_unreliable else entries.get(parent, -1)
            if dead_count:
                behind_dead.add(node)
            for peer in (peer for peer in adjacent[node] if peer not in parents):
                counts = dead_count + (not motes[peer].alive), unreliable_count + (peer in unreliable)
                cost = hops + (1 / self.get_link_quality(node, peer) if peer in unreliable else 1)
                heapq.heappush(heap, (*counts, peer in unreliable, cost, peer, node, hops + 1))
        excluded = {
            sort_pair(node, peer)
            for node in unreliable & parents.keys()
            for peer in adjacent[node]
            if parents[node] != peer and node not in (parents.get(peer), entries.get(peer))
        }
        return excluded, behind_dead

    def _iter_nodes(self, motes: list[Mote], now: int) -> Iterator[Node]:
        """Yield nodes with their remaining energy. One without a plausible gauge is capped at the median.

        A battery that is recharged is neither part of the median nor capped.
        """
        levels = [m.battery.level for m in motes if m.battery.level is not None and not m.node.harvest_w]
        median = max(statistics.median_high(levels), 0.01) if levels else None
        for mote in motes:
            energy_j = mote.battery.get_remaining_j(now)
            if (
                median
                and mote.battery.level is None
                and mote.liveness.last_heard_ms
                and not mote.node.harvest_w
            ):
                energy_j = min(energy_j, median * mote.battery.declared_j)
            yield replace(mote.node, energy_j=energy_j)


def _is_member(mote: Mote, now: int) -> bool:
    """Return whether plans use the links of `mote`, as they do those of some dead motes."""
    return mote.alive or mote.flaps.damped or now < mote.liveness.retained_until_ms
