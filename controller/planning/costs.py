"""The planner's cost model: τ, r and ε of section 3.2, as arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from controller.arrays import Floats, Ints
from controller.network import energy
from controller.network.harvest import get_usable_harvest_w
from controller.network.model import Network
from controller.network.radios import MAX_LIGHT_SLEEP_MS, HardwareRadio, IdealRadio, Radio


@dataclass(frozen=True, eq=False)
class Costs:
    """The energy per packet on each arc, and the energy available at each node.

    Arcs are the usable links; nodes are indices into `network.nodes`.
    """

    network: Network
    sender: Ints
    receiver: Ints
    send_j: Floats
    """For each arc, the sender's energy per delivered packet, retries included."""
    receive_j: Floats
    energy_j: Floats
    """For each node; infinite at bases, on mains power and at absent motes, which limit no lifetime."""
    round_j: Floats
    """For each node, the fixed cost of a round minus `harvest_j`. It may be negative."""
    guard_j: Floats | None = None
    """For each arc, the part of `send_j` and of `receive_j` that is spent during guard time."""
    round_causes_j: Mapping[str, Floats] = field(default_factory=dict)
    """The fixed cost by cause."""
    harvest_j: Floats | None = None
    """For each node, the usable harvest in a mean round; None if no battery has any."""


@dataclass(frozen=True)
class WakeTiming:
    """Wake-up intervals of the motes, which affect only hardware profiles."""

    round_ms: int = 60_000
    wake_ms: int = 0
    """Interval between wake-ups, to sample or to send; 0 means `round_ms`."""
    slot_ms: int = 0
    """Interval between sets of slots; 0 means `round_ms`."""
    uplink_ms: int = 0
    """Maximum interval between a mote's rendezvous with a parent; 0 means `round_ms`."""
    active: float = 1.0
    """The fraction of slots in which a sender has data."""
    deep_sleep: bool = True
    """False if the motes' state will not fit in RTC memory."""
    sample_share: float = 0.0
    """The fraction of wake-ups that only sample."""

    def get_sleep_ms(self, *radios: Radio) -> int:
        """Return the duration of the longest uninterrupted sleep on any of `radios`."""
        wake_ms = self.wake_ms or self.round_ms
        is_deep = any(energy.is_sleep_deep(radio, wake_ms, self.sample_share) for radio in radios)
        return wake_ms if self.deep_sleep and is_deep else min(wake_ms, MAX_LIGHT_SLEEP_MS)


def costs_of(network: Network, period_ms: int | WakeTiming = 60_000, frame_bytes: int | None = None) -> Costs:
    """Build the cost model. `period_ms` and `frame_bytes` affect only hardware profiles and harvest."""
    links, radio = network.usable, network.radio
    timing = period_ms if isinstance(period_ms, WakeTiming) else WakeTiming(period_ms)
    energy_j = np.array([node.energy_j for node in network.nodes], dtype=float)
    energy_j[[network.index[node] for node in (*network.bases, *network.absent)]] = np.inf
    causes = {cause: np.zeros(len(network.nodes)) for cause in energy.CAUSES}
    causes["processor"] += [node.round_j for node in network.nodes]
    guard_j = np.zeros(len(links.sender))
    if isinstance(radio, IdealRadio):
        # Both ends pay for each of 1/(p·q) attempts.
        attempts = timing.active / (links.forward * links.reverse)
        distance_m = network.get_distances_m(links.sender, links.receiver)
        send_j = attempts * (radio.electronics_j + radio.amplifier_j_m2 * distance_m**2)
        receive_j = attempts * radio.electronics_j
    else:
        send_j, receive_j = np.zeros_like(guard_j), np.zeros_like(guard_j)
        size, slot_ms = frame_bytes or radio.frame_bytes, timing.slot_ms or timing.round_ms
        boards = _group_by_profile(network, radio)
        for sending, senders in boards.items():
            for cause, joules in _compute_round_j(sending, timing).items():
                causes[cause][senders] += joules
            for receiving, receivers in boards.items():
                arcs = senders[links.sender] & receivers[links.receiver]
                send_j[arcs], receive_j[arcs], guard_j[arcs] = energy.compute_hop_cost(
                    sending,
                    receiving,
                    links.forward[arcs],
                    links.reverse[arcs],
                    size,
                    slot_ms,
                    timing.active,
                    timing.get_sleep_ms(sending, receiving),
                )
    for joules_j in causes.values():
        joules_j[[network.index[mote] for mote in network.unreachable]] = 0.0
    round_j = np.sum(list(causes.values()), axis=0)
    costs = Costs(
        network, links.sender, links.receiver, send_j, receive_j, energy_j, round_j, guard_j, causes
    )
    return _subtract_harvest(costs, timing.round_ms)


def _subtract_harvest(costs: Costs, round_ms: int) -> Costs:
    harvest_j = np.zeros(len(costs.energy_j))
    for index, node in enumerate(costs.network.nodes):
        if node.harvest_w and np.isfinite(costs.energy_j[index]):
            harvest_j[index] = get_usable_harvest_w(node.harvest_w, node.energy_j) * round_ms / 1000
    return (
        replace(costs, round_j=costs.round_j - harvest_j, harvest_j=harvest_j) if harvest_j.any() else costs
    )


def _group_by_profile(network: Network, radio: HardwareRadio) -> dict[HardwareRadio, np.ndarray]:
    """Map each profile in use, with `sleeps` as it applies to the node, to a mask of its nodes."""
    boards: dict[HardwareRadio, np.ndarray] = {}
    for index, node in enumerate(network.nodes):
        board = node.board or radio
        if board.sleeps and not network.is_duty_cycled(node.id):
            board = replace(board, sleeps=False)
        boards.setdefault(board, np.zeros(len(network.nodes), dtype=bool))[index] = True
    return boards


def _compute_round_j(radio: HardwareRadio, timing: WakeTiming) -> dict[str, float]:
    round_ms = timing.round_ms
    if not radio.sleeps:
        return {"data": radio.listen_w * round_ms / 1000}
    wake_ms, uplink_ms = timing.wake_ms or round_ms, timing.uplink_ms or round_ms
    sleep_j = energy.get_sleep_energy_j(radio, wake_ms, timing.deep_sleep, timing.sample_share)
    beacon_interval = energy.get_beacon_interval(radio, uplink_ms)
    return {
        **{cause: joules * round_ms / wake_ms for cause, joules in sleep_j.items()},
        "processor": radio.processor_w * energy.LEAF_MS / 1000 * round_ms / wake_ms,
        "control": energy.get_beacon_j(radio) * round_ms / uplink_ms / beacon_interval,
    }
