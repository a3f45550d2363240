"""Parse and validate the pin assignments of `--sensor`, `--battery` and `--lora-pins`."""

import math
import re
from collections import Counter
from typing import Any

from controller.errors import InputError
from controller.network.sensors import DEFAULT_NAMES

MAX_PIN = 54

_SENSOR_FORMS = {
    "adc": "adc:PIN[,SCALE[,OFFSET]]",
    "dht11": "dht11:PIN",
    "dht22": "dht22:PIN",
    "ds18b20": "ds18b20:PIN",
    "bme280": "bme280:SDA,SCL[,ADDRESS]",
}
_BUILT_IN_SENSORS = ("nodeid", "voltage", "depth", "parent", "freeram")

# Typical open-circuit voltage of one cell, and the corresponding state of charge.
_DISCHARGE_CURVES = {
    "li-ion": [(3.3, 0), (3.6, 0.08), (3.7, 0.2), (3.8, 0.45), (3.9, 0.65), (4.0, 0.8), (4.2, 1)],
    "lifepo4": [(2.9, 0), (3.2, 0.15), (3.26, 0.45), (3.3, 0.7), (3.35, 0.95), (3.6, 1)],
    "alkaline": [(1.0, 0), (1.15, 0.15), (1.25, 0.45), (1.35, 0.75), (1.5, 0.95), (1.6, 1)],
    "nimh": [(1.0, 0), (1.18, 0.12), (1.23, 0.4), (1.27, 0.75), (1.33, 0.92), (1.42, 1)],
}
_ADC_LIMIT_V = 2.45
_ADC1_PINS = {
    "esp32": range(32, 40),
    "esp32c3": range(5),
    "esp32c6": range(7),
    "esp32s2": range(1, 11),
    "esp32s3": range(1, 11),
}

_LORA_PINS = {
    "sx1262": (["sck", "mosi", "miso", "cs", "busy", "dio1"], ["reset"]),
    "sx1276": (["sck", "mosi", "miso", "cs"], ["dio0", "dio1", "reset"]),
}


def _parse_pin(text: str, label: str) -> int:
    match = re.fullmatch(r"(?:gpio)?([0-9]{1,2})", text.strip(), re.IGNORECASE)
    if match is None or int(match[1]) > MAX_PIN:
        raise InputError(f"{label}: {text!r} is not a GPIO number from 0 to {MAX_PIN}")
    return int(match[1])


def _to_float(text: str, label: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise InputError(f"{label}: {text!r} is not a number")


def parse_sensor(text: str) -> dict[str, Any]:
    """Parse `[NAME,...=]KIND:ARGUMENT,...` into a sensor's settings."""
    label = f"--sensor {text!r}"
    name_list, _, spec = text.lower().replace(" ", "").rpartition("=")
    kind, _, value_list = spec.partition(":")
    if kind not in _SENSOR_FORMS:
        raise InputError(f"{label}: the kinds are {', '.join(_SENSOR_FORMS.values())}")
    form, defaults = _SENSOR_FORMS[kind], list(DEFAULT_NAMES[kind])
    values = value_list.split(",")
    if not value_list or not form.partition("[")[0].count(",") < len(values) <= form.count(",") + 1:
        raise InputError(f"{label}: write it as {form}")
    names = name_list.split(",") if name_list else defaults
    if len(names) > len(defaults):
        raise InputError(f"{label}: too many names for its readings, which are {', '.join(defaults)}")
    for name in names:
        if not re.fullmatch(r"[a-z_][a-z0-9_]{0,31}", name) or name in _BUILT_IN_SENSORS:
            raise InputError(f"{label}: {name!r} is built in, or is not an identifier like soil_2")

    pins = [_parse_pin(pin, label) for pin in values[: 2 if kind == "bme280" else 1]]
    arguments: list[object] = [*pins]
    if kind == "adc":
        arguments += [_to_float(value, label) for value in values[1:] + ["1", "0"][len(values) - 1 :]]
    elif kind == "bme280":
        if values[2:] not in ([], ["0x76"], ["0x77"]):
            raise InputError(f"{label}: a BME280's address is 0x76 or 0x77")
        arguments.append(0x77 if values[2:] == ["0x77"] else 0x76)
    elif kind != "ds18b20":
        kind, arguments = "dht", [kind.upper(), *pins]
    return {"module": f"sensors.{kind}", "names": names, "arguments": arguments, "pins": pins}


def parse_battery(text: str) -> dict[str, Any]:
    """Parse `[CELLSx]KIND:PIN[,DIVIDER]`. KIND may be a curve: `VOLTS=PERCENT/VOLTS=PERCENT...`."""
    label = f"--battery {text!r}"
    match = re.fullmatch(r"(?:([1-9])x)?([^:]+):([^,]+)(?:,([^,]+))?", text.lower().replace(" ", ""))
    if match is None or not (match[2] in _DISCHARGE_CURVES or "=" in match[2]):
        kinds = ", ".join(_DISCHARGE_CURVES)
        raise InputError(f"{label}: write it as [CELLSx]KIND:PIN[,DIVIDER]; the kinds are {kinds}")
    cell = _DISCHARGE_CURVES.get(match[2]) or _parse_curve(match[2], label)
    curve = [[round(volts * int(match[1] or 1), 3), level] for volts, level in cell]
    ratio = _to_float(match[4] or "2", label)
    if ratio < 1 or curve[-1][0] / ratio > _ADC_LIMIT_V:
        raise InputError(
            f"{label}: the ADC reads up to {_ADC_LIMIT_V} V, so a full battery of {curve[-1][0]} V "
            f"needs a divider of {max(1, math.ceil(curve[-1][0] / _ADC_LIMIT_V * 10) / 10)} or more"
        )
    return {"module": "sensors.gauge", "pin": _parse_pin(match[3], label), "divider": ratio, "curve": curve}


def _parse_curve(text: str, label: str) -> list[tuple[float, float]]:
    pairs = (point.partition("=") for point in text.split("/"))
    curve = sorted((_to_float(volts, label), _to_float(percent, label) / 100) for volts, _, percent in pairs)
    volts, levels = [point[0] for point in curve], [point[1] for point in curve]
    if levels != sorted(levels) or (levels[0], levels[-1]) != (0, 1) or len(set(volts)) < len(volts):
        raise InputError(f"{label}: a curve must rise with the voltage from 0 to 100 percent")
    return curve


def parse_lora_pins(chip: str, text: str | None) -> dict[str, int]:
    """Parse `NAME=PIN,...` into the pins of the LoRa modem `chip`."""
    required, optional = _LORA_PINS[chip]
    pairs = [pair.partition("=") for pair in text.lower().replace(" ", "").split(",")] if text else []
    pins = {name: _parse_pin(pin, f"--lora-pins {name!r}") for name, _, pin in pairs}
    if len(pins) < len(pairs) or not set(required) <= set(pins) <= {*required, *optional}:
        form = ",".join(f"{name}=PIN" for name in required)
        raise InputError(f"the {chip} needs --lora-pins {form}, and may also have {', '.join(optional)}")
    return pins


def validate_radio_pins(settings: dict[str, Any]) -> None:
    """Reject a flashed SX1262 without `dio1`, for which its driver leaves all interrupts masked."""
    radio = settings["radio"]
    if radio.get("chip") == "SX1262" and "dio1" not in radio["pins"]:
        raise InputError(
            "its SX1262 was flashed without dio1, so it can neither send nor receive; "
            "flash it over USB without --update, and add dio1=PIN to --lora-pins"
        )


def validate_wiring(settings: dict[str, Any], chip: str) -> None:
    """Reject duplicate sensor names or pins, and analog inputs that are not on ADC1 of `chip`."""
    validate_radio_pins(settings)
    sensors = settings["sensors"]
    for name, count in Counter(name for entry in sensors for name in entry["names"]).items():
        if count > 1:
            raise InputError(f"two sensors are named {name!r}; rename one, as in --sensor outside=ds18b20:5")
    gauge = [settings["battery"]["pin"]] if "battery" in settings else []
    analog = gauge + [entry["pins"][0] for entry in sensors if entry["module"] == "sensors.adc"]
    buses = {tuple(entry["pins"]) for entry in sensors if len(entry["pins"]) == 2}  # I2C may be shared.
    pins = [pin for bus in buses for pin in bus] + gauge + list(settings["radio"].get("pins", {}).values())
    pins += [entry["pins"][0] for entry in sensors if len(entry["pins"]) == 1]
    for pin, count in Counter(pins).items():
        if count > 1:
            raise InputError(f"GPIO {pin} is assigned twice")
    usable = _ADC1_PINS.get(chip)
    for pin in analog:
        if usable and pin not in usable:
            cause = f"GPIO {pin} cannot measure a voltage while the radio is on"
            raise InputError(f"{cause}; on the {chip} use {usable[0]} to {usable[-1]}")
