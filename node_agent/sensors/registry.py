"""Sensors, events, commands and operators by name. A failure in any of them yields NULL, never a crash."""

import gc
from math import isfinite

from node_agent.settings import load
from protocol import overlay
from protocol.sensor_models import get_sensor_cost
from protocol.wire import encode_varints

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from node_agent.drivers import Clock
    from node_agent.pins import Pins
    from node_agent.sensors.prefetch import Prefetcher

    Function = Callable[..., object]
    Rating = tuple[float, float]


def _call_or_none(function: "Function | None", *arguments: float | None) -> float | None:
    try:
        value = float(function(*arguments))  # type: ignore[arg-type, misc]
    except Exception:
        return None
    return value if isfinite(value) else None


class Registry:
    """The `mote` argument of an extension's `setup`, which uses `address` and the first group of methods."""

    @overlay("resume")
    def __init__(self, address: int, chip: str, now: "Clock") -> None:
        self.address = address
        self.now = now
        self.prefetchers: list[Prefetcher] = []
        self.pins: Pins | None = None
        self.survives_deep_sleep = False
        self.implausible = 0  # Count of readings outside their sensor's rating since the last cold boot.
        self.event_count = 0
        self._chip = chip
        self._sensors: dict[str, Function] = {"freeram": gc.mem_free}  # type: ignore[attr-defined]
        self._ratings: dict[str, Rating | None] = {}
        self._commands: dict[str, Function] = {}
        self._operators: dict[str, Function] = {}
        self._events: dict[str, int] = {}

    # For extensions and drivers.

    @overlay("resume")
    def add_sensor(self, name: str, function: "Function", rating: "Rating | None" = None) -> None:
        """`rating` is the sensor's minimum and maximum. A reading outside that range is NULL."""
        self._sensors[name.lower()] = function
        self._ratings[name.lower()] = rating

    @overlay("resume")
    def add_command(self, name: str, function: "Function") -> None:
        self._commands[name.lower()] = function

    @overlay("resume")
    def add_operator(self, name: str, function: "Function") -> None:
        self._operators[name.lower()] = function

    def add_event(self, name: str, pin: "Any" = None, level: int = 1) -> "Function":
        """Register an event. With `pin`, it fires and wakes the board whenever `pin` changes to `level`.

        Return a function that fires it. That function allocates nothing, so it may be an interrupt handler.
        """
        name = name.lower()
        self._events[name] = 0

        def fire(_pin: object = None) -> None:
            self._events[name] += 1
            self.event_count += 1

        if pin is not None:
            self._get_pins().add_trigger(pin, 1 if level else 0, fire)
        return fire

    def hold(self, pin: "Any") -> None:
        """Hold the level of the output `pin` while the board sleeps."""
        self._get_pins().add_output(pin)

    def allow_deep_sleep(self) -> None:
        """Declare that the extension tolerates a cleared heap and a new `setup` call between rounds."""
        self.survives_deep_sleep = True

    def add_slow(self, names: list[str], ratings: "list[Rating]", sensor: "Prefetcher") -> None:
        self.prefetchers.append(sensor)
        for index, name in enumerate(names):
            self.add_sensor(name, lambda index=index: sensor.read(index), ratings[index])

    # For the agent.

    @overlay("control")
    def list_sensors(self) -> tuple[list[str], list[bytes]]:
        """Return the registered names, which exclude `freeram`, and the cost of each driver's measurement.

        The drivers' settings are read from flash again, since retaining them would take heap in every wake.
        """
        names, costs = sorted(self._ratings), []
        for entry in load()[0]["sensors"] if names else ():
            driver = entry["module"].split(".")[1]
            model = entry["arguments"][0].lower() if driver == "dht" else driver
            indices = [names.index(name) for name in entry["names"] if name in names]
            costs.append(encode_varints(*(list(get_sensor_cost(model)) + indices)))
        return names, costs

    def read(self, name: str) -> float | None:
        value, rating = _call_or_none(self._sensors.get(name)), self._ratings.get(name)
        if value is not None and rating and not rating[0] <= value <= rating[1]:
            self.implausible += 1
            return None
        return value

    def count_events(self, name: str) -> int:
        return self._events.get(name, 0)

    def run_command(self, name: str, argument: float | None) -> None:
        _call_or_none(self._commands.get(name), argument)

    def call_operator(self, name: str, arguments: list[float | None]) -> float | None:
        return _call_or_none(self._operators.get(name), *arguments)

    # For the runtime.

    def poll_prefetchers(self, agent_due: int) -> int:
        """Return the next poll time of a slow sensor, or `agent_due` if that is earlier."""
        due = agent_due
        for sensor in self.prefetchers:
            due = min(due, sensor.poll(agent_due))
        return due

    def is_busy(self) -> bool:
        return any(sensor.is_busy() for sensor in self.prefetchers)

    def save(self) -> list[int]:
        return [self.implausible] + [self._events[name] for name in sorted(self._events)]

    @overlay("resume")
    def restore(self, numbers: list[int]) -> None:
        self.implausible = numbers[0]
        for name, count in zip(sorted(self._events), numbers[1:]):
            self._events[name] += count

    def _get_pins(self) -> "Pins":
        if self.pins is None:
            from node_agent.pins import Pins

            self.pins = Pins(self._chip)
        return self.pins
