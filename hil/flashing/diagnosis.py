"""The checks of `motewise doctor`. They stop the agent, change no file, and restart the board."""

from collections.abc import Iterator
from hashlib import sha256
from typing import Any, Literal, NamedTuple

from hil.flashing import image
from hil.flashing.calibration import FRAME_BYTES, Notify
from hil.flashing.connection import BoardError, Connection, sanitize
from hil.flashing.inspection import (
    HOME,
    InspectedBoard,
    RomfsSupport,
    inspect_board,
    load_probe,
    require_installed,
    restart_agent,
)
from hil.flashing.profiles import ROMFS_SUFFIX, list_changed_fields, refresh_profile
from hil.flashing.settings import get_default_profile, get_warnings
from node_agent.settings import ARCHIVE_FILE, CRASH_FILE, KEY_FILE, LOG_DIRECTORY, ROM_HOME, STATE_DIRECTORY

LOW_HEAP_BYTES = 20_000
LOW_FLASH_BYTES = 32_768

SMALL_ANTENNA_DBM = 8.5
SMALL_ANTENNA_HINT = (
    "some small C3 boards, such as the LOLIN C3 Mini and the SuperMini, cannot be received at full power; "
    f"if this is one, flash it with --power-dbm {SMALL_ANTENNA_DBM}"
)

_JOIN = "w=join_wifi()\nwifi=w.active() and (w.isconnected(),w.config('pm')!=w.PM_NONE,w.config('channel'))"

_RUNTIME_SCRIPT = """
import gc,os
from node_agent.runtime import Runtime
gc.collect()
free=gc.mem_free(),os.statvfs('/')[0]*os.statvfs('/')[3]
r=Runtime(load()[0],None,False)
"""
_LOG_SCRIPT = f"""
import os
directory='{STATE_DIRECTORY}/{LOG_DIRECTORY}/'
try:log_bytes=sum(os.stat(directory+name)[6] for name in os.listdir(directory))
except OSError:log_bytes=0
"""
_PIN_WAKE_SCRIPT = "p=r.sensors.pins\nwakes=not p or p.arm()\nif p:p.disarm(False)"


class Finding(NamedTuple):
    """One line of the report."""

    severity: Literal["ok", "hint", "warning", "problem"]
    text: str


def run_checks(port: str, key: bytes | None, notify: Notify | None = None) -> Iterator[Finding]:
    try:
        with Connection(port, notify) as board:
            settings = None
            try:
                info = inspect_board(board)
                yield Finding("ok", f"MicroPython {info.version} answers on this {info.chip}")
                settings = require_installed(board, info)
                yield from _check_installation(board, settings, key)
                yield from _check_boot_cache(board, info)
                yield from _check_log(board)
                yield from _check_profile(info, settings)
                yield from _check_settings(settings)
                load_probe(board)
                yield from _check_wifi(board, settings)
                yield from _check_hardware(board, settings)
                yield from _check_sleep(board, settings)
            except BoardError as error:
                yield Finding("problem", str(error))
            if settings is None:
                board.restart(None)
                return
            restart_agent(board, settings["address"])
            yield Finding("ok", "the agent and its radio start after a reset")
    except BoardError as error:
        yield Finding("problem", str(error))


def _check_installation(board: Connection, settings: dict[str, Any], key: bytes | None) -> Iterator[Finding]:
    role = "gateway" if "uplink" in settings else "mote"
    radio = settings["radio"]["module"].removeprefix("radios.")
    address, profile = settings["address"], settings["profile"]["name"]
    yield Finding("ok", sanitize(f"it is {role} {address}, with radio {radio} and profile {profile}"))

    present = board.hash_files(HOME)
    files = image.build_image(settings)
    if bad := [path for path, data in files.items() if present.get(path) != sha256(data).digest()]:
        cause = f"{len(bad)} of {len(files)} files, such as {bad[0]}, are corrupt or of another version"
        yield Finding("problem", f"{cause}; run `motewise flash --update`")
    else:
        yield Finding("ok", f"all {len(files)} files match this version")

    if key is None:
        yield Finding("warning", "there is no key file to compare its key with; give --key-file")
    elif present.get(KEY_FILE) == sha256(key).digest():
        yield Finding("ok", "it has this network's key")
    else:
        yield Finding("problem", "it has another network's key, so its frames are rejected; flash it again")

    if record := board.read(f"{STATE_DIRECTORY}/{CRASH_FILE}"):
        text = record[2:].decode(errors="replace")
        cause = sanitize(text if bad else image.decode_crash(text, settings)).replace("\n", "\n    ")
        if record[1:2] == b"\0":
            yield Finding("warning", f"it crashed earlier, and has been stable since: {cause}")
        else:
            yield Finding("problem", f"consecutive crashes: {record[1]}; the last: {cause}")


def _check_boot_cache(board: Connection, info: InspectedBoard) -> Iterator[Finding]:
    """The cache's contents need no check, since every cold boot compares them with the files."""
    if info.romfs is RomfsSupport.FOREIGN:
        yield Finding("hint", "its ROMFS partition holds another program's files, and is left alone")
    uses_romfs = info.romfs in (RomfsSupport.CACHE_ONLY, RomfsSupport.DIRECT_WAKE)
    if not board.read(f"{ROM_HOME}/settings.json" if uses_romfs else ARCHIVE_FILE, 1):
        location = "ROMFS partition" if uses_romfs else "file system"
        yield Finding("warning", f"its {location} has no boot cache, so wakes are slow; it may be full")
    elif info.romfs is RomfsSupport.CACHE_ONLY:
        yield Finding("hint", "its boot cache is in ROMFS, but this image mounts littlefs at every wake")
    else:
        yield Finding("ok", "it wakes from ROMFS" if uses_romfs else f"it wakes from {ARCHIVE_FILE}")


def _check_log(board: Connection) -> Iterator[Finding]:
    board.run(_LOG_SCRIPT)
    if log_bytes := board.evaluate("log_bytes"):
        yield Finding("ok", f"its reading log has {log_bytes:,} bytes in flash, which are kept for backfill")
    else:
        yield Finding("ok", "its reading log has nothing in flash")


def _check_profile(info: InspectedBoard, settings: dict[str, Any]) -> Iterator[Finding]:
    stored, current = settings["profile"], refresh_profile(settings, info.wakes_from_romfs)["profile"]
    if current["name"] != stored["name"] or list_changed_fields(current, stored):
        cause = f"its profile is not this release's {current['name']}"
        yield Finding("warning", f"{cause}; run `motewise flash --update`")


def _check_settings(settings: dict[str, Any]) -> Iterator[Finding]:
    yield from (Finding("warning", text) for text in get_warnings(settings))
    radio, chip = settings["radio"], settings["chip"]
    if radio["module"] != "radios.esp_now":
        return
    if chip == "esp32c3" and (radio["power_dbm"] is None or radio["power_dbm"] > SMALL_ANTENNA_DBM):
        yield Finding("hint", SMALL_ANTENNA_HINT)
    default = get_default_profile("espnow", chip)
    if settings["profile"]["name"].removesuffix(ROMFS_SUFFIX) == "esp32" != default:
        command = f"motewise flash --update --profile {default}"
        yield Finding("hint", f"it has the profile of another chip; run `{command}`")


def _check_wifi(board: Connection, settings: dict[str, Any]) -> Iterator[Finding]:
    channel = settings["radio"].get("channel")
    if channel is None and "wifi" not in settings:
        return
    board.run(_JOIN)
    joined, power_save, actual = board.evaluate("wifi") or (False, False, None)
    if "wifi" in settings and not joined:
        ssid = settings["wifi"]["ssid"]
        yield Finding("problem", f"it has not joined {ssid!r}; check the password, range and band (2.4 GHz)")
    elif power_save:
        yield Finding("problem", "Wi-Fi power saving is on, which loses frames; see boot.py or the extension")
    elif channel is not None and actual not in (None, channel):
        remedy = f"set the access point to channel {channel}, or flash every board with --channel {actual}"
        yield Finding("problem", f"Wi-Fi is on channel {actual} and the motes are on {channel}; {remedy}")
    elif actual is not None:
        yield Finding("ok", f"Wi-Fi is on channel {actual}, with power saving off")


def _check_hardware(board: Connection, settings: dict[str, Any]) -> Iterator[Finding]:
    board.run(_RUNTIME_SCRIPT)
    (heap, flash), frame_ms = board.evaluate(f"free,measure_handling_us({FRAME_BYTES})/1000")
    is_low = heap < LOW_HEAP_BYTES or flash < LOW_FLASH_BYTES
    yield Finding("warning" if is_low else "ok", f"{heap:,} bytes of heap and {flash:,} of flash are free")

    turnaround_ms = settings["profile"]["turnaround_ms"]
    timing = f"answering a frame takes about {frame_ms:.1f} ms of the profile's {turnaround_ms} ms turnaround"
    if frame_ms > turnaround_ms:
        yield Finding("warning", f"{timing}; run `motewise doctor --calibrate` for a profile that fits")
    else:
        yield Finding("ok", timing)

    names = [name for sensor in settings["sensors"] for name in sensor["names"]]
    for name in names + ["voltage"] * ("battery" in settings):
        before, value, after = board.evaluate(
            f"r.sensors.implausible,r.sensors.read({name!r}),r.sensors.implausible"
        )
        if after > before:
            yield Finding("problem", f"{name} reads outside its rated range; check its type and its supply")
        elif value is None:
            yield Finding("problem", f"{name} gives no plausible reading; check its wiring and its pin")
        else:
            yield Finding("ok", f"{name} reads {value:g}")


def _check_sleep(board: Connection, settings: dict[str, Any]) -> Iterator[Finding]:
    if not settings["sleeps"]:
        return
    board.run(_PIN_WAKE_SCRIPT)
    wakes, deep, allowed = board.evaluate("wakes,r.sleep.can_go_deep,r.sensors.survives_deep_sleep")
    if not wakes:
        yield Finding("warning", "its event pins cannot wake this chip, so it polls and never sleeps deeply")
    elif deep:
        yield Finding("ok", "it can sleep deeply")
    elif settings["extension"] and not allowed:
        yield Finding("hint", "it never sleeps deeply: its extension does not call `mote.allow_deep_sleep()`")
    else:
        yield Finding("hint", "it never sleeps deeply: its chip or its profile has no deep sleep")
