"""A `World` connected to the real controller, in virtual time."""

import json
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from controller.control import Answer, Controller, Effects, Event, Gap, JournalEntry, Settings, tuning
from controller.deployment import DeployOptions
from controller.network.model import Network
from controller.store.round_archive import SqliteRoundArchive
from hil.emulator.conditions import Conditions
from hil.emulator.readings import Readings
from hil.emulator.world import World

START_MS = 1_767_225_600_000
"""The controller's wall clock at power-on: 2026-01-01T00:00:00Z."""

KEY = bytes(range(32))
_UPLINK_LATENCY_MS = 1


class PersistedState(NamedTuple):
    """The state that a daemon would have in its database."""

    snapshot: str = "null"
    progress: str = "null"
    journal: tuple[JournalEntry, ...] = ()


class Testbed:
    """An emulated network under the real controller.

    It substitutes for the daemon: the gateway connections, the database, the clock and the planner.
    """

    __test__ = False

    def __init__(
        self,
        network: Network,
        options: DeployOptions | None = None,
        *,
        seed: int = 0,
        lossless: bool = False,
        readings: Readings | None = None,
        discover: bool = False,
        poll_interval_ms: int = 60_000,
        start_ms: int = START_MS,
        durable: bool = False,
        conditions: Conditions | str | None = None,
        key: bytes = KEY,
        shared_with: World | None = None,
    ) -> None:
        """`discover` hides the links from the controller. `durable` persists its state for restarts."""
        self.world = World(
            network,
            key,
            seed=seed,
            lossless=lossless,
            readings=readings,
            conditions=conditions,
            on_uplink=self._queue_uplink,
            shared_with=shared_with,
        )
        self.settings = Settings.from_network(
            network, options or DeployOptions(), discover=discover, poll_interval_ms=poll_interval_ms
        )
        self.answers: list[Answer] = []
        self.events: list[Event] = []
        self.on_answer: Callable[[Answer], None] = self.answers.append
        self.revisions: list[Answer] = []
        self.gaps: list[Gap] = []
        self.on_revision: Callable[[Answer], None] = self.revisions.append
        self.on_event: Callable[[Event], None] = self.events.append
        self.start_ms = start_ms
        self.controller_up = False
        self.clock_synchronised = True
        """Whether the controller's host knows that its clock agrees with a time server."""
        self.stored = PersistedState()
        self.archive = SqliteRoundArchive.create_in_memory()
        """The rest of the persisted state."""
        self.planner_failures = 0
        """Number of upcoming planner runs that will fail."""
        self.has_stepped_back = False
        """Whether the last poll stepped network time back. Its answers have the times before that step."""
        self._durable = durable
        self._wake_ms = -1.0
        self.start_controller()
        self.has_discontinuity = False
        """Whether the controller has been restarted or its clock has been stepped."""

    @property
    def wall_ms(self) -> int:
        return self.start_ms + int(self.world.now)

    def to_virtual_ms(self, network_ms: int) -> float:
        return self.world.now + network_ms - self.controller.now

    def start_controller(self) -> None:
        """Start or restart the controller from the persisted state."""
        snapshot, progress, journal = self.stored
        state = self.archive, json.loads(snapshot), json.loads(progress), journal
        self.controller = Controller(self.settings, self.world.key, self.wall_ms, *state)
        self.controller_up = self.has_discontinuity = True
        for address, board in self.world.boards.items():
            if board.uplink:
                self.controller.open_connection(address, self.wall_ms)
        self.poll_controller()

    def stop_controller(self) -> None:
        """Emulate a crash of the controller: state that is not persisted is lost."""
        self.controller_up = False

    def step_clock(self, delta_ms: int) -> None:
        self.start_ms, self.has_discontinuity = max(0, self.start_ms + delta_ms), True
        if self.controller_up:
            self.poll_controller()

    def add_query(self, text: str) -> int:
        query = self.controller.add_query(text)
        self.poll_controller()
        return query.id if query else 0

    def run_for(self, duration_ms: float) -> None:
        self.world.run_until(self.world.now + duration_ms)

    def send_to_controller(self, gateway: int, frame: bytes) -> None:
        if self.controller_up:
            self.controller.receive(gateway, frame, self.wall_ms)
            self.poll_controller()

    def poll_controller(self) -> None:
        """Poll the controller and apply its effects. Planning takes no virtual time."""
        controller, world = self.controller, self.world
        controller.set_wall_clock_synchronised(self.clock_synchronised)
        while True:
            previous_ms = controller.now
            wake_ms = int(world.now) + controller.poll(self.wall_ms)
            self.has_stepped_back = controller.now < previous_ms - tuning.CLOCK_JITTER_MS
            effects = controller.drain_effects()
            if effects.archived or effects.released:
                self.archive.write(effects)
            if self._durable and effects.has_writes:
                self._persist_effects(effects)
            for connection, frame in effects.frames:
                world.call_at(world.now + _UPLINK_LATENCY_MS, world.send_to_gateway, connection, frame)
            for event in effects.events:
                if event.kind == "plan" and controller.plan and controller.plan.query_ids:
                    world.round_ms = controller.plan.deployment.round_ms
                self.on_event(event)
            for answer in effects.answers:
                self.on_answer(answer)
            for answer in effects.revisions:
                self.on_revision(answer)
            self.gaps += effects.gaps
            if not effects.plan_request:
                break
            result = effects.plan_request()
            if self.planner_failures:
                self.planner_failures -= 1
                result = replace(result, deployment=None, query_errors={}, failure="injected planner failure")
            controller.on_plan_result(result, self.wall_ms)
        if wake_ms != self._wake_ms:
            self._wake_ms = wake_ms
            world.call_at(wake_ms, self._on_timer, wake_ms)

    def _queue_uplink(self, gateway: int, frame: bytes) -> None:
        self.world.call_at(self.world.now + _UPLINK_LATENCY_MS, self.send_to_controller, gateway, frame)

    def _persist_effects(self, effects: Effects) -> None:
        controller, progress = self.controller, self.controller.get_progress()
        snapshot = json.dumps(controller.create_snapshot()) if effects.must_save else self.stored.snapshot
        from_ms, now = progress["journal_from_ms"], progress["time_ms"]
        retained = (entry for entry in self.stored.journal if from_ms <= entry.time_ms <= now)
        self.stored = PersistedState(snapshot, json.dumps(progress), (*retained, *effects.journal))

    def _on_timer(self, wake_ms: float) -> None:
        if wake_ms == self._wake_ms and self.controller_up:
            self._wake_ms = -1.0
            self.poll_controller()
