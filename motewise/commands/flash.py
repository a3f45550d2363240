"""`motewise flash`: install the firmware on boards."""

import os
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from controller.errors import InputError
from motewise.console import print_stderr

_KEY_FILE = Path("motewise.key")
_SENSOR_HELP = (
    "dht11:PIN, dht22:PIN, ds18b20:PIN, bme280:SDA,SCL or adc:PIN. NAME= in front renames it. Repeatable."
)


def register(app: typer.Typer) -> None:
    app.command("flash")(flash_boards)


def _read_secret(variable: str, prompt: str) -> str:
    if variable not in os.environ and sys.stdin.isatty():
        return str(typer.prompt(prompt, default="", hide_input=True, show_default=False, err=True))
    return os.environ.get(variable, "")


def flash_boards(
    port: Annotated[
        list[str] | None, Option("--port", metavar="PORT", help="Repeatable. Default: the only board found.")
    ] = None,
    use_all: Annotated[bool, Option("--all", help="Flash every connected board.")] = False,
    first_id: Annotated[
        int | None, Option("--id", help="0 to 65533, incremented for each port. Default: unchanged.")
    ] = None,
    update: Annotated[
        bool, Option("--update", help="Update the firmware; keep the id, key and settings.")
    ] = False,
    gateway: Annotated[bool, Option("--gateway", help="Connect the mesh to the controller.")] = False,
    sensor: Annotated[list[str] | None, Option(metavar="SPEC", help=_SENSOR_HELP)] = None,
    battery: Annotated[
        str | None, Option(metavar="SPEC", help="A voltage gauge, as li-ion:35 or 3xalkaline:35,2.")
    ] = None,
    mains: Annotated[bool, Option("--mains", help="It is powered from the mains, and never sleeps.")] = False,
    extension: Annotated[
        Path | None, Option(metavar="FILE", help="Your own sensors, events, commands and operators.")
    ] = None,
    radio: Annotated[str, Option(help="espnow, sx1262, sx1276 or udp.")] = "espnow",
    profile: Annotated[
        str | None, Option(help="The radio's timing and power: a name, or JSON as in a network file.")
    ] = None,
    channel: Annotated[int | None, Option(help="ESP-NOW's Wi-Fi channel. Default: 1.")] = None,
    power_dbm: Annotated[float | None, Option(help="Default: the maximum, or 14 for LoRa.")] = None,
    frequency_mhz: Annotated[float | None, Option(help="LoRa's frequency.")] = None,
    spreading_factor: Annotated[int | None, Option(help="For LoRa: 7 to 12. Default: 7.")] = None,
    lora_pins: Annotated[str | None, Option(help="As sck=9,mosi=10,miso=11,cs=8,busy=13,dio1=14.")] = None,
    tcxo_volts: Annotated[float | None, Option(help="For an SX1262 that powers a TCXO from DIO3.")] = None,
    udp: Annotated[str | None, Option(metavar="IP:PORT", help="Default: 255.255.255.255:47474.")] = None,
    wifi: Annotated[
        str | None, Option(metavar="SSID", help="The network. Password: prompt, or MOTEWISE_WIFI_PASSWORD.")
    ] = None,
    mqtt: Annotated[
        str | None, Option(metavar="URL", help="The broker. Password: prompt, or MOTEWISE_MQTT_PASSWORD.")
    ] = None,
    mqtt_prefix: Annotated[str, Option(help="The prefix of the gateway's topics.")] = "motewise",
    mqtt_ca: Annotated[
        Path | None, Option(metavar="FILE", help="For mqtts://: the certificate that signed the broker's.")
    ] = None,
    key_file: Annotated[Path, Option(metavar="FILE", help="The network key. Created if absent.")] = _KEY_FILE,
    firmware: Annotated[
        Path | None, Option(metavar="FILE", help="Write this MicroPython .bin first; files are kept.")
    ] = None,
    mip_index: Annotated[str | None, Option(metavar="URL", help="A mirror for the LoRa driver.")] = None,
    force: Annotated[bool, Option("--force", help="Rename a main.py that is not Motewise's.")] = False,
) -> None:
    """Install the firmware on boards, and verify that it starts.

    Omitted options revert to their defaults; only the board's id is kept.
    With --update all settings are kept, except those that --profile and --extension replace.
    """
    from controller.keyfile import create_key, read_key
    from hil.flashing.batch import assign_addresses, install_all
    from hil.flashing.external_tools import detect_firmware_target
    from hil.flashing.image import compile_extension
    from hil.flashing.install import FlashJob
    from hil.flashing.ports import choose_ports
    from hil.flashing.release import ensure_public_key
    from hil.flashing.settings import FlashOptions, make_settings, validate_update_options

    options = FlashOptions(
        gateway=gateway,
        radio=radio.lower().replace("-", ""),
        profile=profile,
        channel=channel,
        power_dbm=power_dbm,
        frequency_mhz=frequency_mhz,
        spreading_factor=spreading_factor,
        lora_pins=lora_pins,
        tcxo_volts=tcxo_volts,
        udp=udp,
        wifi=wifi,
        wifi_password=_read_secret("MOTEWISE_WIFI_PASSWORD", "Wi-Fi password") if wifi else "",
        mqtt=mqtt,
        mqtt_password=_read_secret("MOTEWISE_MQTT_PASSWORD", "MQTT password") if "@" in (mqtt or "") else "",
        mqtt_prefix=mqtt_prefix,
        mqtt_ca=mqtt_ca,
        sensors=tuple(sensor or ()),
        battery=battery,
        mains=mains,
        extension=extension is not None,
    )
    # Report every error that needs no board before any board is modified.
    chip = detect_firmware_target(firmware)[0] if firmware else ""
    if update:
        validate_update_options(options, first_id)
    else:
        make_settings(options, 0, chip)
    compiled = compile_extension(extension) if extension else None
    boards = assign_addresses(choose_ports(port or [], use_all), first_id, gateway)
    if not update and create_key(key_file):
        print_stderr(f"Created a network key in {key_file}. Every board and the controller need this file.")
    key = b"" if update and not key_file.exists() else read_key(key_file)
    public_key = key and ensure_public_key(key_file, print_stderr)
    job = FlashJob(options, key, compiled, firmware, force, mip_index, update, public_key)

    failures = []
    for name, result in install_all(boards, job, print_stderr):
        if isinstance(result, InputError):
            failures.append(f"{name}: {result}")
        else:
            typer.echo(f"{name}: {result}")
    if failures:
        raise InputError("\n".join(failures))
