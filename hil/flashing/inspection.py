"""Identify a board and its installed firmware, for `flash` and `doctor`."""

import json
import re
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path
from typing import Any

from controller.network.reading import parse_radio
from hil.flashing.connection import BoardError, Connection, sanitize
from hil.flashing.image import LIBRARY, MPY_VERSION, list_driver_modules
from hil.flashing.migration import migrate_settings
from hil.flashing.profiles import refresh_profile
from node_agent.settings import OVERLAY_DIRECTORY, SETTINGS_FILE, VERSION
from node_agent.update.selector import TRIAL_FILE

MIN_MICROPYTHON = (1, 23)
HOME = "/motewise"
MAIN_FILE = "/main.py"

_FAMILIES = ("esp32c2", "esp32c3", "esp32c5", "esp32c6", "esp32h2", "esp32p4", "esp32s2", "esp32s3")
_PROBE = Path(__file__).parent / "device" / "probe.py"

_MARKER = b"# Written by `motewise flash`.\n"
# No update changes main.py. While one is on trial, the old image's selector decides which image runs.
MAIN = (
    _MARKER
    + f"""import os, sys
sys.path.insert(0, "{LIBRARY}")
try:
    os.stat("{HOME}/{TRIAL_FILE}")
except OSError:
    from node_agent.boot import main
else:
    sys.path.insert(0, "{LIBRARY}.old")
    from node_agent.update.trial import main
    sys.path.pop(0)
main()
""".encode()
)
UNFINISHED_MAIN = _MARKER + b'print("motewise: flashing was interrupted; run `motewise flash` again")\n'

_STATUS = re.compile(
    rb"motewise: (?:(?:mote|gateway) (\d+) ([a-z ]+)\r?\n|crashed: [\s\S]*?\n(\w[^\r\n]*)\r?\n)"
)

_WAKE_TAG = b"MW-D"
# The tests of node_agent/cache/writer.py, which may not be installed yet, and the global of boards/_boot.py.
_ROMFS_SCRIPT = """
import vfs
rom=hasattr(vfs,'rom_ioctl') and vfs.rom_ioctl(1)>0 and vfs.rom_ioctl(2,0)
rom=bytes(memoryview(rom)[:24]) if hasattr(rom,'writeblocks') else None,globals().get('MOTEWISE_WAKE_TAG')
"""
_ROMFS_MAGIC = b"\xd2\xcd\x31"


class RomfsSupport(Enum):
    """What the board's MicroPython image offers the boot cache."""

    ABSENT = auto()
    FOREIGN = auto()
    """The partition holds another program's files, and is left alone."""
    CACHE_ONLY = auto()
    """The code runs from ROMFS, but every wake mounts littlefs and runs main.py."""
    DIRECT_WAKE = auto()


@dataclass(frozen=True)
class InspectedBoard:
    """The result of inspecting a connected board."""

    chip: str
    """esptool's name for the chip, or `sys.platform` if it is not an ESP32."""
    version: str
    unique_id: bytes
    romfs: RomfsSupport
    main: bytes | None
    settings: dict[str, Any] | None
    """Migrated to the current version. None if they are absent, corrupt or of an unknown version."""
    outdated: bool
    """Whether the settings on the board are those of an earlier release."""

    @property
    def wakes_from_romfs(self) -> bool:
        return self.romfs is RomfsSupport.DIRECT_WAKE

    @property
    def has_foreign_main(self) -> bool:
        return self.main is not None and bool(self.main.strip()) and not self.main.startswith(_MARKER)


def inspect_board(board: Connection) -> InspectedBoard:
    """Raises BoardError if the firmware cannot run on `board`."""
    board.run("import sys\ni=sys.implementation")
    name, numbers, mpy, machine, platform = board.evaluate(
        "i.name,tuple(i.version[:3]),getattr(i,'_mpy',0)&255,getattr(i,'_machine',''),sys.platform"
    )
    version = sanitize(".".join(map(str, numbers)))
    if platform == "esp8266":
        raise BoardError("an ESP8266 has too little memory and cannot receive broadcasts; use an ESP32")
    if name != "micropython" or numbers < MIN_MICROPYTHON:
        minimum = ".".join(map(str, MIN_MICROPYTHON))
        raise BoardError(
            f"it runs {sanitize(name)} {version}; "
            f"write MicroPython {minimum} or later with `motewise flash --firmware FILE`"
        )
    if mpy != MPY_VERSION:
        raise BoardError(f"MicroPython {version} loads .mpy version {mpy}, and Motewise needs {MPY_VERSION}")
    chip = get_chip_family(machine) if platform == "esp32" else sanitize(platform)
    main = board.read(MAIN_FILE, 1024)
    romfs = _detect_romfs(board)
    return InspectedBoard(chip, version, read_unique_id(board), romfs, main, *_read_settings(board, chip))


def _detect_romfs(board: Connection) -> RomfsSupport:
    board.run(_ROMFS_SCRIPT)
    head, wake_tag = board.evaluate("rom")
    if head is None:
        return RomfsSupport.ABSENT
    if head.startswith(_ROMFS_MAGIC) and b"\x08motewise" not in head:
        return RomfsSupport.FOREIGN
    return RomfsSupport.DIRECT_WAKE if wake_tag == _WAKE_TAG else RomfsSupport.CACHE_ONLY


def get_chip_family(machine: str) -> str:
    """Parse `machine`, which includes the package, as in `LOLIN_C3_MINI with ESP32-C3FH4`."""
    part = re.sub("[^a-z0-9]", "", machine.rpartition(" with ")[2].lower())
    return next((family for family in _FAMILIES if part.startswith(family)), "esp32")


def read_unique_id(board: Connection) -> bytes:
    return bytes(board.evaluate("__import__('machine').unique_id()"))


def _read_settings(board: Connection, chip: str) -> tuple[dict[str, Any] | None, bool]:
    text = board.read(SETTINGS_FILE) or b""
    try:
        stored = json.loads(text)
        settings = migrate_settings(stored, chip)
        list_driver_modules(settings)
        parse_radio(dict(settings["profile"]))
        refresh_profile(settings)
        has_keys = {"chip", "mains", "sleeps", "extension"} <= settings.keys()
        valid = has_keys and type(settings["address"]) is int
        return settings if valid else None, stored["version"] != VERSION
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return None, False


def require_installed(board: Connection, info: InspectedBoard | None = None) -> dict[str, Any]:
    info = info or inspect_board(board)
    if info.main == UNFINISHED_MAIN:
        raise BoardError("flashing was interrupted; run `motewise flash` again")
    if info.outdated and info.settings:
        raise BoardError("it has an earlier release of the firmware; run `motewise flash --update`")
    if info.main != MAIN or info.settings is None:
        raise BoardError("Motewise is not installed, or its settings are damaged; run `motewise flash`")
    return info.settings


def load_probe(board: Connection) -> None:
    """Define the functions of `device.probe` at the board's REPL."""
    # An interrupted agent imports from its boot cache, which may be older than the files.
    board.run(f"import sys\nsys.path[:0]={[LIBRARY, HOME + OVERLAY_DIRECTORY]!r}")
    board.run(f"import node_agent\nnode_agent.__path__='{LIBRARY}/node_agent'")
    board.run(_PROBE.read_text("utf-8"))


def restart_agent(board: Connection, address: int) -> None:
    """Reset the board, and raise BoardError unless its agent then reports that it runs."""
    if (reported := _parse_status(board.restart(_STATUS))) != address:
        # A native USB port disappears at the reset, and another board may take its name.
        raise BoardError(
            f"after the reset board {reported} answers on this port, not {address}; "
            "name ports as under /dev/serial/by-id"
        )


def wait_for_agent(board: Connection, delay_s: float) -> None:
    _parse_status(board.read_output(_STATUS, delay_s))


def _parse_status(output: bytes) -> int:
    """Return the address of the agent that `output` reports as running, or raise BoardError."""
    status = _STATUS.search(output)
    if status is None:
        last = sanitize(output.decode(errors="replace")).rpartition("\n")[2][-200:]
        raise BoardError(f"the agent did not report after the reset; the board's last output was {last!r}")
    address, state, crash = (sanitize((part or b"").decode(errors="replace")) for part in status.groups())
    if crash:
        raise BoardError(f"the agent crashes at start with {crash}")
    if fault := re.search(rb"radio fault: (.*)", output) if state == "has no radio" else None:
        cause = sanitize(fault[1].decode(errors="replace"))
        raise BoardError(f"the radio does not start; check its wiring: {cause}")
    if state != "is running":
        raise BoardError(f"the agent {state}")
    return int(address)
