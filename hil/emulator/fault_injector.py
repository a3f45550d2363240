"""Apply the events of a scenario to a testbed."""

import json
from collections.abc import Hashable, Iterable
from dataclasses import replace
from itertools import count

from controller.errors import InputError
from controller.network.model import Node, NodeId
from controller.network.reading import parse_radio
from controller.store.round_archive import SqliteRoundArchive
from hil.emulator import faults
from hil.emulator.board import Board
from hil.emulator.faults import Fault
from hil.emulator.testbed import PersistedState, Testbed
from protocol.frames import MAX_ADDRESS


def _get_target(fault: Fault) -> Hashable:
    """Return a key that is equal for faults that can override each other."""
    match fault:
        case faults.LinkChange():
            return frozenset(fault.between)
        case faults.PowerOff() | faults.PowerOn():
            return "power", fault.mote
        case faults.ControllerFault() if fault.state != "backup":
            return "controller"
    return id(fault)


class FaultInjector:
    """Applies a scenario's events to the boards, the links and the controller.

    Create it before the testbed runs, because it marks the boards that are added later as absent.
    """

    def __init__(self, testbed: Testbed, sql: str, events: Iterable[Fault]) -> None:
        self._testbed, self._sql = testbed, sql
        self._world, self._medium = testbed.world, testbed.world.medium
        self._backup = PersistedState(), testbed.archive.connection.serialize()
        self._foreign_count = 0
        self._clock_error_ms = 0  # The sum of the steps. A host with a wrong clock is not synchronised.
        self._pending_queries: list[faults.QueryChange] = []  # Deferred until the controller runs.
        self._duplicates: dict[int, Board] = {}  # By the `id` of their fault.
        self._active: dict[Hashable, list[Fault]] = {}  # Unexpired faults with a `for`, by target.
        self._saved_links: dict[Hashable, tuple[NodeId, NodeId, float, float]] = {}  # Pre-fault PDRs.
        added = [fault.mote for fault in events if isinstance(fault, faults.MoteAddition)]
        self._world.absent.update(added)
        # Integer ids come first, so that no named node is assigned their address.
        for node in sorted(added, key=lambda node: isinstance(node, str)):
            if node not in self._world.addresses:
                self._make_board(node)

    def begin_fault(self, fault: Fault) -> None:
        testbed, world, target = self._testbed, self._world, _get_target(fault)
        active = self._active.pop(target, [])
        if fault.lasts:
            self._active[target] = [*active, fault]
        match fault:
            case faults.MoteFault():
                self._apply_mote_fault(world.get_board(fault.mote), fault)
            case faults.LinkChange(between=[a, b]):
                source, dest, pdr = world.get_board(a).station, world.get_board(b).station, self._medium.pdr
                if not active:
                    self._saved_links[target] = a, b, pdr[source].get(dest, 0.0), pdr[dest].get(source, 0.0)
                self._change_link(fault)
            case faults.ControllerFault():
                self._apply_controller_fault(fault)
            case faults.ClockJump():
                step_ms = round(fault.by_s * 1000)
                self._clock_error_ms += step_ms
                testbed.clock_synchronised = not self._clock_error_ms
                testbed.step_clock(step_ms)
            case faults.QueryChange():
                self._pending_queries.append(fault)
                self._submit_queries()
            case faults.PlannerFault():
                testbed.planner_failures += fault.failures
            case faults.ForeignNetwork():
                self._start_foreign_network(fault.pdr)

    def end_fault(self, fault: Fault) -> None:
        """End `fault` after its `for`. The latest overlapping fault applies; one without `for` ends all."""
        active = self._active.get(_get_target(fault), [])
        if fault not in active:
            return
        active.remove(fault)
        if active:
            if isinstance(latest := active[-1], faults.LinkChange):
                self._change_link(latest)
            return
        match fault:
            case faults.LinkChange():
                self._world.set_link(*self._saved_links[_get_target(fault)])
            case faults.PowerOff():
                self._power_on(self._world.get_board(fault.mote))
            case faults.DuplicateBoard():
                self._duplicates[id(fault)].set_power(False)
            case faults.ControllerFault():
                self._testbed.start_controller()
                self._submit_queries()

    def _change_link(self, fault: faults.LinkChange) -> None:
        a, b = fault.between
        self._world.set_link(a, b, fault.pdr, fault.pdr if fault.back is None else fault.back)

    def _apply_mote_fault(self, board: Board, fault: faults.MoteFault) -> None:
        match fault:
            case faults.PowerOff():
                board.set_power(False)
            case faults.PowerOn():
                self._power_on(board)
            case faults.BoardReset() if board.powered:
                self._world.set_power(fault.mote, True)
            case faults.BoardReplacement():
                board.replace_hardware()
                self._power_on(board)
            case faults.BatteryChange():
                board.set_power(False)
                if not board.mains:
                    board.replace_battery(fault.energy_j or board.node.energy_j)
                self._power_on(board)
            case faults.MoteMove():
                self._relocate_board(board, fault.near, fault.pdr)
            case faults.MoteAddition():
                if fault.near:
                    self._relocate_board(board, fault.near, fault.pdr)
                self._world.absent.discard(fault.mote)
                self._power_on(board)
            case faults.DuplicateBoard():
                self._start_duplicate(board, fault)
            case faults.EventTrigger():
                board.fire_event(fault.name.lower())
            case faults.BoardOverride():
                if fault.turnaround_ms is not None:
                    board.true_turnaround_ms = fault.turnaround_ms
                for name in ("unicast", "gauge", "firmware"):
                    if (value := getattr(fault, name)) is not None:
                        setattr(board, name, value)

    def _apply_controller_fault(self, fault: faults.ControllerFault) -> None:
        testbed = self._testbed
        if fault.radio is not None:
            testbed.settings = replace(testbed.settings, radio=parse_radio(fault.radio))
        if fault.state == "stop":
            testbed.stop_controller()
            return
        if fault.state == "backup":
            self._backup = testbed.stored, testbed.archive.connection.serialize()
            return
        if fault.state == "restore":
            progress = json.loads(self._backup[0].progress)
            progress_json = json.dumps(progress and progress | {"is_backup": True})
            testbed.stored = self._backup[0]._replace(progress=progress_json)
            testbed.archive.connection.deserialize(self._backup[1])
        elif fault.state == "wipe":
            testbed.stored, testbed.archive = PersistedState(), SqliteRoundArchive.create_in_memory()
        testbed.start_controller()
        if not testbed.controller.queries.by_id:
            testbed.add_query(self._sql)
        self._submit_queries()

    def _submit_queries(self) -> None:
        testbed = self._testbed
        while self._pending_queries and testbed.controller_up:
            fault = self._pending_queries.pop(0)
            try:
                if fault.stop:
                    testbed.poll_controller()  # Brings its clock up to date, as the daemon does.
                    testbed.controller.stop_query(fault.stop)
                    testbed.poll_controller()
                elif fault.sql:
                    testbed.add_query(fault.sql)
            except InputError as error:
                raise InputError(f"a query event of the scenario failed: {error}") from None

    def _power_on(self, board: Board) -> None:
        if not board.powered:
            board.set_power(True)
            board.poll()

    def _make_board(self, node_id: NodeId) -> None:
        """Create the board of `node_id`. An id that cannot be its address is declared to the controller."""
        testbed, used = self._testbed, set(self._world.addresses.values())
        node = Node(node_id, self._world.network.radio.battery_j)
        if isinstance(node_id, int) and 0 <= node_id <= MAX_ADDRESS and node_id not in used:
            address = node_id
        else:
            address = next(free for free in count(1) if free not in used)
            declared = {**testbed.settings.declared, address: node}
            testbed.settings = replace(testbed.settings, declared=declared)
            testbed.start_controller()
        self._world.add_board(node, address)

    def _relocate_board(self, board: Board, near: Iterable[NodeId], pdr: float) -> None:
        medium, moved = self._medium, board.station
        for station, links in medium.pdr.items():
            links.pop(moved, None)
            medium.pdr[moved].pop(station, None)
        for node in near:
            self._link_stations(moved, self._world.get_board(node).station, pdr)

    def _link_stations(self, a: int, b: int, pdr: float) -> None:
        self._medium.set_link(a, b, pdr)
        self._medium.set_link(b, a, pdr)

    def _start_duplicate(self, original: Board, fault: faults.DuplicateBoard) -> None:
        medium, duplicate = self._medium, self._duplicates.get(id(fault))
        if duplicate is None:
            duplicate = self._duplicates[id(fault)] = self._world.add_board(original.node, original.address)
            if fault.near:
                self._relocate_board(duplicate, fault.near, fault.pdr)
            else:
                for station, pdr in medium.pdr[original.station].items():
                    reverse_pdr = medium.pdr[station].get(original.station, 0.0)
                    medium.set_link(duplicate.station, station, pdr)
                    medium.set_link(station, duplicate.station, reverse_pdr)
                self._link_stations(duplicate.station, original.station, fault.pdr)
        self._power_on(duplicate)

    def _start_foreign_network(self, pdr: float) -> None:
        world = self._world
        self._foreign_count += 1
        key = self._foreign_count.to_bytes(len(world.key), "big")
        foreign = Testbed(
            world.network,
            self._testbed.settings.options,
            seed=world.seed + self._foreign_count,
            readings=world.readings,
            discover=self._testbed.settings.known_network is None,
            poll_interval_ms=self._testbed.settings.poll_interval_ms,
            start_ms=self._testbed.start_ms,
            conditions=world.conditions,
            key=key,
            shared_with=world,
        )
        foreign.on_answer, foreign.on_event = lambda answer: None, lambda event: None
        foreign.add_query(self._sql)
        for node in world.network.nodes:
            original = world.get_board(node.id).station
            nearby = [other for other, p in self._medium.pdr[original].items() if p and other in world.boards]
            for station in (original, *nearby):
                self._link_stations(foreign.world.get_board(node.id).station, station, pdr)
