"""An emulated network that is paced by the wall clock, for a real daemon to drive."""

import queue
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from controller.network.model import Network
from controller.transports.transport import OnFrame, OnOpen, TransportState
from hil.emulator.conditions import Conditions
from hil.emulator.readings import Readings
from hil.emulator.world import World

_MAX_STEP_MS = 200
_REAL_TIME_WINDOW_S = 0.05
"""Time is not accelerated for this long after a gateway frame, as the daemon replies in real time."""


class PacedWorld:
    """A transport to emulated gateways, and a clock that runs at `speed` unless the host is too slow."""

    def __init__(
        self,
        network: Network,
        key: bytes,
        *,
        speed: float = 1.0,
        seed: int = 0,
        readings: Readings | None = None,
        conditions: Conditions | str | None = "ideal",
    ) -> None:
        self.speed = speed
        self.state = TransportState("emulator", True, f"{len(network.nodes):,} emulated nodes", 1)
        self.world = World(network, key, seed=seed, readings=readings, conditions=conditions)
        self.gateways = [address for address, board in self.world.boards.items() if board.uplink]
        self._start_ms = time.time_ns() // 10**6
        self._actions: queue.Queue[Callable[[], None]] = queue.Queue()
        self._closing = False
        self._last_frame_s = 0.0
        self._thread = threading.Thread(target=self._run, daemon=True)

    def now_ms(self) -> int:
        return self._start_ms + int(self.world.now)

    def is_synchronised(self) -> bool:
        return True

    def start(self, on_open: OnOpen, on_frame: OnFrame) -> None:
        def on_uplink(gateway: int, frame: bytes) -> None:
            self._last_frame_s = time.monotonic()
            on_frame(f"emulator/{gateway}", frame)

        self.world.on_uplink = on_uplink
        self.world.run_until(0)
        self._start_ms = time.time_ns() // 10**6
        for gateway in self.gateways:
            # Threads add latency jitter, and ideal radios have no guard times to absorb it.
            if agent := self.world.boards[gateway].agent:
                agent.clock.discipline(self._start_ms)
            on_open(f"emulator/{gateway}")
        self._thread.start()

    def send(self, connection: str, frame: bytes) -> None:
        self._last_frame_s = time.monotonic()
        self._actions.put(lambda: self.world.send_to_gateway(int(connection.rpartition("/")[2]), frame))

    def set_power(self, address: int, on: bool) -> None:
        """Cut or restore a board's power. It takes `address`, as the daemon may have renamed the mote."""
        node = self.world.boards[address].node.id
        self._actions.put(lambda: self.world.set_power(node, on))

    def close(self) -> None:
        self._closing = True
        if self._thread.is_alive():
            self._thread.join()

    def _run(self) -> None:
        world, last_s, target_ms = self.world, time.monotonic(), 0.0
        action: Callable[[], None] | None = None
        while not self._closing:
            speed = min(self.speed, 1.0) if last_s < self._last_frame_s + _REAL_TIME_WINDOW_S else self.speed
            elapsed_ms, last_s = (time.monotonic() - last_s) * 1000 * speed, time.monotonic()
            target_ms += elapsed_ms if self.speed == 1 else min(elapsed_ms, _MAX_STEP_MS)
            world.run_until(int(target_ms))
            if action:
                action()
            action, wait_ms = None, min(world.scheduler.get_next_event_ms() - target_ms, _MAX_STEP_MS / 2)
            with suppress(queue.Empty):
                action = self._actions.get(timeout=max(0.0, wait_ms) / 1000 / max(speed, self.speed))
