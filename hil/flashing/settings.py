"""Convert the options of `motewise flash` to the settings file that `node_agent.settings` reads."""

import ipaddress
import json
import math
import re
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from controller.errors import InputError
from controller.network.radios import RADIOS, HardwareRadio
from controller.network.reading import parse_radio
from hil.flashing import wiring
from hil.flashing.ca_certificates import make_tls_settings
from hil.flashing.profiles import list_changed_fields
from node_agent.settings import VERSION

_POWER_DBM = {"espnow": (2, 20), "sx1262": (-9, 22), "sx1276": (2, 17), "udp": None}
_WORLD_CHANNELS = 11  # The channels that an ESP32 uses until its country is configured.
_MQTT_PORTS = {"mqtt": 1883, "mqtts": 8883}
_LORA_BANDS_MHZ = [(430, 440), (470, 510), (779, 787), (863, 870), (902, 928)]


@dataclass(frozen=True)
class FlashOptions:
    """The options of `motewise flash`; each field has its option's name."""

    gateway: bool = False
    radio: str = "espnow"
    profile: str | None = None
    channel: int | None = None
    power_dbm: float | None = None
    frequency_mhz: float | None = None
    spreading_factor: int | None = None
    lora_pins: str | None = None
    tcxo_volts: float | None = None
    udp: str | None = None
    wifi: str | None = None
    wifi_password: str = field(default="", repr=False)
    mqtt: str | None = None
    mqtt_password: str = field(default="", repr=False)
    mqtt_prefix: str = "motewise"
    mqtt_ca: Path | None = None
    sensors: tuple[str, ...] = ()
    battery: str | None = None
    mains: bool = False
    extension: bool = False


def make_settings(options: FlashOptions, address: int, chip: str) -> dict[str, Any]:
    """`chip` is esptool's name for it, or empty to validate `options` before the board is known."""
    _validate_combination(options)
    profile, overrides = _parse_profile(options.profile or get_default_profile(options.radio, chip))
    settings: dict[str, Any] = {
        "version": VERSION,
        "address": address,
        "chip": chip,
        "radio": _make_radio_settings(options),
        "mains": options.mains,
        "sensors": [wiring.parse_sensor(text) for text in options.sensors],
        "extension": options.extension,
    }
    if options.gateway:
        settings["uplink"] = _parse_mqtt(options.mqtt, options) if options.mqtt else {"module": "uplinks.usb"}
    if options.wifi is not None:
        if not 0 < len(options.wifi.encode()) <= 32:
            raise InputError("--wifi: a network's name has 1 to 32 bytes")
        settings["wifi"] = {"module": "radios.wifi", "ssid": options.wifi, "password": options.wifi_password}
    if options.battery:
        settings["battery"] = wiring.parse_battery(options.battery)
    wiring.validate_wiring(settings, chip)
    if chip and "wifi" not in settings and (options.mqtt or options.radio == "udp") and chip != "linux":
        raise InputError(f"{'--mqtt' if options.mqtt else '--radio udp'} needs --wifi")
    return _apply_profile(settings, profile, overrides)


def validate_update_options(options: FlashOptions, address: int | None) -> None:
    """Reject the options that `--update` would ignore."""
    base = asdict(FlashOptions(profile=options.profile, extension=options.extension))
    ignored = ["id"] * (address is not None) + [name for name in base if getattr(options, name) != base[name]]
    if ignored:
        option = ignored[0].replace("sensors", "sensor").replace("_", "-")
        raise InputError(f"--update keeps a board's settings; to change --{option}, flash without --update")
    if options.profile:
        _parse_profile(options.profile)


def replace_profile(settings: dict[str, Any], text: str) -> dict[str, Any]:
    return _apply_profile(settings, *_parse_profile(text))


def get_default_profile(radio: str, chip: str) -> str:
    if radio != "espnow":
        return radio
    return "esp32-c3" if chip in ("esp32c3", "esp32c6") else "esp32"


def get_warnings(settings: dict[str, Any]) -> list[str]:
    if (channel := settings["radio"].get("channel", 1)) <= _WORLD_CHANNELS:
        return []
    return [
        f"channel {channel} is outside the channels 1 to {_WORLD_CHANNELS} that an ESP32 uses by default, "
        "and is not legal everywhere; if boards cannot communicate, choose a lower one"
    ]


def _validate_combination(options: FlashOptions) -> None:
    if options.radio not in _POWER_DBM:
        raise InputError(f"--radio {options.radio!r}: the radios are {', '.join(_POWER_DBM)}")
    lora = ["sx1262", "sx1276"]
    valid_radios = {
        "channel": ["espnow"],
        "power_dbm": ["espnow", *lora],
        "frequency_mhz": lora,
        "spreading_factor": lora,
        "lora_pins": lora,
        "tcxo_volts": ["sx1262"],
        "udp": ["udp"],
    }
    for name, radios in valid_radios.items():
        if getattr(options, name) is not None and options.radio not in radios:
            raise InputError(f"--{name.replace('_', '-')} is for --radio {' or '.join(radios)}")
    if options.mqtt and not options.gateway:
        raise InputError("--mqtt connects a gateway to the controller, so it needs --gateway")
    if bool(options.mqtt_ca) != (options.mqtt or "").lower().startswith("mqtts://"):
        raise InputError("--mqtt mqtts://HOST and --mqtt-ca FILE require each other: a board has no CA store")
    if options.wifi and not (options.mqtt or options.radio == "udp"):
        raise InputError("--wifi is for --mqtt and --radio udp; ESP-NOW and LoRa need no access point")
    if options.mains and options.battery:
        raise InputError("give --mains or --battery, not both")


def _check_range(name: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise InputError(f"{name} {value:g}: it must be from {low:g} to {high:g}")


def _parse_profile(text: str) -> tuple[HardwareRadio, list[str]]:
    """Return the profile, and the names of the fields that do not follow a built-in profile."""
    try:
        value = json.loads(text) if text.lstrip().startswith("{") else text
    except (ValueError, RecursionError) as error:
        raise InputError(f"--profile is not valid JSON: {error}") from None
    profile = parse_radio(value, "--profile")
    if not isinstance(profile, HardwareRadio):
        raise InputError(f"--profile: {profile.name!r} is an ideal model; name a real radio")
    built_in, fields = RADIOS.get(profile.name), asdict(profile)
    explicit = fields.keys() & value.keys() - {"name"} if isinstance(value, dict) else set()
    return profile, sorted(explicit.union(list_changed_fields(fields, asdict(built_in) if built_in else {})))


def _apply_profile(settings: dict[str, Any], profile: HardwareRadio, overrides: list[str]) -> dict[str, Any]:
    """Return `settings` with `profile`, whose timing the board and the controller must share."""
    radio = settings["radio"]
    if radio["module"] == "radios.esp_now" and profile.frame_bytes > 250:
        raise InputError("--profile: an ESP-NOW frame has 250 bytes at most")
    if radio["module"] == "radios.lora":
        factor = radio["options"]["lora_cfg"]["sf"]
        preamble_ms, byte_ms = bound_lora_airtime_ms(factor)
        if profile.preamble_ms < preamble_ms or profile.byte_ms < byte_ms:
            suggestion = {"like": radio["chip"].lower(), "preamble_ms": preamble_ms, "byte_ms": byte_ms}
            raise InputError(
                f"frames at spreading factor {factor} exceed the profile's airtime; "
                f"give --profile '{json.dumps(suggestion)}', and the same radio to the controller"
            )
    awake = settings["mains"] or "uplink" in settings or "wifi" in settings
    sleeps = profile.sleeps and not awake
    return settings | {"profile": asdict(profile), "profile_overrides": overrides, "sleeps": sleeps}


def _make_radio_settings(options: FlashOptions) -> dict[str, Any]:
    if options.power_dbm is not None and (limits := _POWER_DBM[options.radio]):
        _check_range("--power-dbm", options.power_dbm, *limits)
    if options.radio == "espnow":
        channel = 1 if options.channel is None else options.channel
        _check_range("--channel", channel, 1, 13)
        return {"module": "radios.esp_now", "channel": channel, "power_dbm": options.power_dbm}
    if options.radio != "udp":
        return _make_lora_settings(options)
    host, _, port = (options.udp or "255.255.255.255:47474").partition(":")
    try:
        ipaddress.IPv4Address(host)
        _check_range("--udp", int(port), 1, 65535)
    except ValueError:
        raise InputError(f"--udp {options.udp!r}: write it as an IPv4 address, a colon and a port") from None
    return {"module": "radios.udp", "host": host, "port": int(port)}


def bound_lora_airtime_ms(spreading_factor: int) -> tuple[float, float]:
    """Return `(preamble_ms, byte_ms)`, a linear upper bound on the airtime at 125 kHz and rate 4/5."""
    symbol_ms = 2**spreading_factor / 125
    block_bits = 4 * (spreading_factor - 2 * (symbol_ms >= 16))  # Bits per five symbols.
    # 24.25 symbols are fixed. Header and checksum add bits, and the last block may be nearly empty.
    preamble_ms = symbol_ms * (24.25 + 5 * (44 - 4 * spreading_factor + block_bits - 4) / block_bits)
    return math.ceil(preamble_ms), math.ceil(symbol_ms * 40 / block_bits * 1000) / 1000


def _make_lora_settings(options: FlashOptions) -> dict[str, Any]:
    chip, megahertz = options.radio, options.frequency_mhz
    if megahertz is None:
        raise InputError("LoRa needs --frequency-mhz, one that your country allows, such as 868.1 or 915")
    _check_range("--frequency-mhz", megahertz, 150, 960)
    factor = 7 if options.spreading_factor is None else options.spreading_factor
    _check_range("--spreading-factor", factor, 7, 12)
    power_dbm = 14 if options.power_dbm is None else math.floor(options.power_dbm)
    modem: dict[str, Any] = {"freq_khz": round(megahertz * 1000), "sf": factor, "output_power": power_dbm}
    modem |= {"bw": "125", "coding_rate": 5, "preamble_len": 12}
    arguments: dict[str, Any] = {"lora_cfg": modem}
    if chip == "sx1276":
        modem["tx_ant"] = "PA_BOOST"  # The only output that common modules connect.
    if options.tcxo_volts is not None:
        _check_range("--tcxo-volts", options.tcxo_volts, 1.6, 3.3)
        arguments["dio3_tcxo_millivolts"] = round(options.tcxo_volts * 1000)
    return {
        "module": "radios.lora",
        "chip": chip.upper(),
        "pins": wiring.parse_lora_pins(chip, options.lora_pins),
        "options": arguments,
        "calibrate": chip == "sx1262" and any(low <= megahertz <= high for low, high in _LORA_BANDS_MHZ),
    }


def _parse_mqtt(url: str, options: FlashOptions) -> dict[str, Any]:
    # Never echo the URL, which may contain a password.
    usage = "--mqtt: write it as mqtt://[USER@]HOST[:PORT], or with mqtts:// for TLS"
    try:
        parts = urlsplit(url if "://" in url else f"mqtt://{url}")
        port = parts.port
    except ValueError:
        raise InputError(usage) from None
    has_path = parts.path.strip("/") or parts.query
    if parts.scheme not in _MQTT_PORTS or not parts.hostname or port == 0 or has_path:
        raise InputError(usage)
    if parts.password is not None:
        raise InputError("--mqtt: put the password in MOTEWISE_MQTT_PASSWORD, which other users cannot see")
    prefix = options.mqtt_prefix
    if not (re.fullmatch(r"[^$/+#][^/+#]*(/[^/+#]+)*", prefix) and prefix.isprintable()) or len(prefix) > 100:
        raise InputError(f"--mqtt-prefix {prefix!r}: expected a topic of up to 100 characters without + or #")
    return {
        "module": "uplinks.mqtt",
        "host": parts.hostname,
        "port": port or _MQTT_PORTS[parts.scheme],
        "user": unquote(parts.username or ""),
        "password": options.mqtt_password if parts.username else "",
        "prefix": prefix,
    } | (make_tls_settings(options.mqtt_ca) if options.mqtt_ca else {})
