"""The emulated network without its controller: the boards, the radio medium and virtual time."""

import struct
from collections.abc import Callable
from random import Random

from controller.network.addresses import assign_addresses
from controller.network.model import Network, Node, NodeId
from controller.network.radios import HardwareRadio
from hil.emulator.board import Board
from hil.emulator.conditions import Conditions
from hil.emulator.event_scheduler import EventScheduler
from hil.emulator.fading_model import FadingModel
from hil.emulator.radio_medium import RadioMedium
from hil.emulator.readings import Readings, SyntheticReadings
from hil.emulator.trace_replay import TraceReplay
from node_agent.core.agent import Agent
from protocol.frames import BROADCAST
from protocol.groups import to_real

_FLOAT32 = struct.Struct("f")
POWER_ON_WINDOW_MS = 50


def _round_to_float32(value: float) -> float:
    try:
        return float(_FLOAT32.unpack(_FLOAT32.pack(value))[0])
    except OverflowError:
        return value * float("inf")


class World:
    """The boards of one network. `shared_with` is another `World`, whose medium and scheduler it shares.

    `make_agent` has the signature of `Agent`, and is called whenever a board starts.
    """

    def __init__(
        self,
        network: Network,
        key: bytes,
        *,
        seed: int = 0,
        lossless: bool = False,
        readings: Readings | None = None,
        conditions: Conditions | str | None = None,
        make_agent: Callable[..., Agent] = Agent,
        on_uplink: Callable[[int, bytes], None] = lambda gateway, frame: None,
        shared_with: "World | None" = None,
    ) -> None:
        self.network, self.key, self.seed, self.make_agent = network, key, seed, make_agent
        self.conditions = Conditions.from_preset(conditions, network.radio)
        self.readings: Readings = readings or SyntheticReadings(seed)
        is_hardware = isinstance(network.radio, HardwareRadio)
        self.narrow: Callable[[float], float] | None = _round_to_float32 if is_hardware else None
        self.round_ms = 30_000
        """The period at which readings advance, and CPU time and `Node.round_j` are charged."""
        self.get_epoch: Callable[[float], int] = lambda now: round(now / self.round_ms)
        """Returns the nearest round, since a mote may sample slightly before a round starts."""
        self.on_uplink = on_uplink
        """Called with each frame that a gateway sends to the controller."""
        self.on_battery_empty: Callable[[Board], None] = lambda board: None
        self.on_recharged: Callable[[], None] = lambda: None
        """Called when a solar panel has restarted a board whose battery was empty."""

        self._rng = rng = Random(seed)
        scheduler = shared_with.scheduler if shared_with else EventScheduler()
        self.scheduler: EventScheduler = scheduler
        self.call_at, self.run_until, self.halt = scheduler.call_at, scheduler.run_until, scheduler.halt
        fading = FadingModel(self.conditions, seed)
        self.medium: RadioMedium = (
            shared_with.medium
            if shared_with
            else RadioMedium(scheduler, network.radio, self.conditions, fading, lossless, rng)
        )
        self.addresses = assign_addresses(network)
        self.boards: dict[int, Board] = {}
        """Keyed by station number: the board's address, unless an earlier board in the medium has it."""
        self._by_id: dict[NodeId, Board] = {}
        for node in network.nodes:
            self.add_board(node, self.addresses[node.id])
        self._create_links()
        for board in self.boards.values():
            delay_ms = 0 if board.uplink else rng.randrange(POWER_ON_WINDOW_MS)
            self.call_at(self.now + delay_ms, self._power_on, board)
        self.absent: set[NodeId] = set()
        """Nodes that are not powered on at startup."""

    @property
    def now(self) -> float:
        """Virtual time in ms since the boards were powered on."""
        return self.scheduler.now

    def get_board(self, node: NodeId) -> Board:
        """Return the first board that was added with the id `node`."""
        return self._by_id[node]

    def read_value(self, node: NodeId, name: str, round: int) -> float | None:
        """Return the reading of sensor `name` in `round`, at the precision of the boards."""
        value = self.readings.get_value(node, name, round)
        if value is None or not self.narrow:
            return value
        return to_real(value) if value % 1 == 0 else self.narrow(value)  # Counter drivers return integers.

    def add_board(self, node: Node, address: int) -> Board:
        """Add a board, powered off and without links. `node` and `address` may duplicate another board's."""
        stations = self.medium.stations
        station = BROADCAST + len(stations) if address in stations else address
        seed = f"{self.seed} {station}"
        board = self.boards[station] = Board(self, node, address, station, self._rng, seed)
        self._by_id.setdefault(node.id, board)
        self.addresses[node.id] = address
        self.medium.add_station(board)
        return board

    def set_power(self, node: NodeId, on: bool) -> None:
        """Cut or restore a board's power. Powering on a running board resets it."""
        board = self.get_board(node)
        board.set_power(on)
        board.poll()

    def set_link(self, a: NodeId, b: NodeId, forward_pdr: float, reverse_pdr: float) -> None:
        station_a, station_b = self.get_board(a).station, self.get_board(b).station
        self.medium.set_link(station_a, station_b, forward_pdr)
        self.medium.set_link(station_b, station_a, reverse_pdr)

    def replay_trace(self, trace: TraceReplay) -> None:
        """Give the links the PDRs measured in `trace`. Has no effect on a lossless medium."""
        medium = self.medium
        if medium.lossless:
            return
        measured = {self.get_board(node).station for node in trace.fully_measured}
        for station in measured:
            medium.pdr[station] = {to: pdr for to, pdr in medium.pdr[station].items() if to not in measured}
        for (a, b), series in trace.links.items():
            sender, receiver = self.get_board(a).station, self.get_board(b).station
            medium.set_link(sender, receiver, series.mean_pdr)
            if series.mean_pdr:
                medium.fading.set_series(sender, receiver, series)

    def send_to_gateway(self, station: int, frame: bytes) -> None:
        """Deliver a frame from the controller to the gateway at `station`."""
        board = self.boards[station]
        if board.agent:
            board.agent.on_uplink(frame)
            board.poll()

    def _power_on(self, board: Board) -> None:
        if board.node.id not in self.absent and not board.powered:
            self.set_power(board.node.id, True)

    def _create_links(self) -> None:
        network, stations = self.network, list(self.boards)
        links = network.usable if self.medium.lossless else network.links
        pdrs = network.usable.forward if self.medium.lossless else network.links.pdr
        distances = network.get_distances_m(links.sender, links.receiver)
        for a, b, pdr, distance_m in zip(
            links.sender.tolist(), links.receiver.tolist(), pdrs.tolist(), distances.tolist(), strict=True
        ):
            self.medium.set_link(stations[a], stations[b], pdr, distance_m)
