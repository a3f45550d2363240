"""Sensor devices, and the energy of their measurements."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from controller.files.text import format_value
from controller.network.radios import SUPPLY_V, HardwareRadio, Radio
from protocol.sensor_models import get_sensor_cost
from protocol.wire import FormatError, Reader, encode_varints

DEFAULT_NAMES = {
    "adc": ("analog",),
    "dht11": ("temperature", "humidity"),
    "dht22": ("temperature", "humidity"),
    "ds18b20": ("temperature",),
    "bme280": ("temperature", "pressure", "humidity"),
}
"""The readings of each model that has a driver."""

MAX_DURATION_MS = 3_600_000
MAX_CURRENT_MA = 10_000


@dataclass(frozen=True)
class SensorDevice:
    """A sensor whose one measurement yields all the readings in `names`, which are in lower case."""

    names: tuple[str, ...]
    duration_ms: float
    """Time for which the sensor draws `current_ma`."""
    awake_ms: float
    """Time for which the measurement occupies the processor."""
    current_ma: float

    @property
    def supply_j(self) -> float:
        """The energy that the sensor itself draws for one measurement."""
        return self.current_ma * SUPPLY_V * self.duration_ms * 1e-6

    def compute_measurement_j(self, radio: Radio) -> float:
        """Return the energy of one measurement on a board with the profile `radio`."""
        processor_w = radio.processor_w if isinstance(radio, HardwareRadio) else 0.0
        return self.supply_j + processor_w * self.awake_ms / 1000


def parse_sensor_model(text: str) -> SensorDevice:
    """Parse `[NAME,...=]MODEL`, which is the `--sensor` of `motewise flash` without pins."""
    name_list, _, model = text.lower().replace(" ", "").rpartition("=")
    if model not in DEFAULT_NAMES:
        models = ", ".join(DEFAULT_NAMES)
        raise ValueError(
            f"write a sensor as [NAME,...=]MODEL, not {format_value(text)}; the models are {models}"
        )
    defaults = DEFAULT_NAMES[model]
    names = tuple(name_list.split(",")) if name_list else defaults
    if len(names) > len(defaults) or not all(re.fullmatch(r"\w{1,100}", name) for name in names):
        raise ValueError(f"{format_value(text)} needs at most one name for each of {', '.join(defaults)}")
    duration_ms, awake_ms, current_ua = get_sensor_cost(model)
    return SensorDevice(names, duration_ms, awake_ms, current_ua / 1000)


def check_unique_names(devices: Iterable[SensorDevice]) -> None:
    seen: set[str] = set()
    for name in (name for device in devices for name in device.names):
        if name in seen:
            raise ValueError(f"two sensors are named {format_value(name)}; rename one, as in soil=ds18b20")
        seen.add(name)


def merge_devices(
    preferred: Sequence[SensorDevice], others: Iterable[SensorDevice]
) -> tuple[SensorDevice, ...]:
    """Return `preferred`, and `others` for the readings that `preferred` lacks."""
    taken = {name for device in preferred for name in device.names}
    rest = (replace(device, names=tuple(n for n in device.names if n not in taken)) for device in others)
    return (*preferred, *(device for device in rest if device.names))


def encode_device(device: SensorDevice, names: Sequence[str]) -> bytes:
    """Return an entry of `Description.sensor_costs`. `names` are those of `Description.sensors`."""
    figures = device.duration_ms, device.awake_ms, 1000 * device.current_ma
    return encode_varints(*map(round, figures), *map(names.index, device.names))


def decode_devices(entries: Iterable[bytes], names: Sequence[str]) -> list[SensorDevice]:
    """Decode `Description.sensor_costs`, and skip each entry that is malformed or out of range."""
    devices = []
    for entry in entries:
        reader, readings = Reader(entry), []
        try:
            duration_ms, awake_ms, current_ua = (reader.read_varint() for _ in range(3))
            while reader.has_more():
                readings.append(names[reader.read_varint()].lower())
        except (FormatError, IndexError):
            continue
        if readings and max(duration_ms, awake_ms) <= MAX_DURATION_MS and current_ua <= 1000 * MAX_CURRENT_MA:
            devices.append(SensorDevice(tuple(readings), duration_ms, awake_ms, current_ua / 1000))
    return devices
