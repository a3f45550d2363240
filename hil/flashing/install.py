"""Flash one board.

main.py is a harmless stub while other files change, and the real one is written last. A board that is
interrupted at any point therefore runs the complete old firmware, the complete new one, or nothing.
"""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path
from typing import Any

from hil.flashing import backup, external_tools, image
from hil.flashing.connection import BoardError, Connection, NoReplError
from hil.flashing.inspection import (
    HOME,
    MAIN,
    MAIN_FILE,
    UNFINISHED_MAIN,
    InspectedBoard,
    inspect_board,
    read_unique_id,
    restart_agent,
)
from hil.flashing.profiles import refresh_profile
from hil.flashing.settings import FlashOptions, get_warnings, make_settings, replace_profile
from hil.flashing.wiring import validate_radio_pins
from node_agent.settings import ARCHIVE_FILE, CRASH_FILE, KEY_FILE, SETTINGS_FILE, STATE_DIRECTORY, TABLE_FILE
from node_agent.update.selector import TRIAL_FILE
from node_agent.update.updater import DESCRIPTION_FILE, PUBLIC_KEY_FILE
from protocol.cipher import KEY_BYTES

Progress = Callable[[str], None]


@dataclass(frozen=True)
class FlashJob:
    """The parameters that all boards of one `flash` command share."""

    options: FlashOptions
    key: bytes = field(repr=False)
    extension: bytes | None = None
    firmware: Path | None = None
    force: bool = False
    mip_index: str | None = None
    update: bool = False
    """Keep the board's key, state and settings. Only `options.profile` and `extension` replace anything."""
    public_key: bytes = b""
    """Verifies over-the-air updates. With `update`, written only to a board with `key` and no public key."""


def flash_board(port: str, address: int | None, job: FlashJob, progress: Progress) -> str:
    """Flash the board, wait for its agent, and return a summary. Without `address` it keeps its id."""
    if job.firmware:
        _write_micropython(port, job.firmware, address, job, progress)
    with Connection(port, progress) as board:
        board.soft_reset()
        try:
            if backup.restore_backup(board):
                progress("its files are restored")
            info = inspect_board(board)
            if job.update:
                settings = _get_updated_settings(board, info, job)
            else:
                settings = make_settings(job.options, _choose_address(address, info, job), info.chip)
            settings = refresh_profile(settings, info.wakes_from_romfs)
            _check_board(board, info, settings, job)
        except ValueError:
            with suppress(BoardError):
                board.restart(None)  # Nothing has changed, so resume the board's program.
            raise
        for warning in get_warnings(settings):
            progress(f"warning: {warning}")
        copied = _sync_files(board, info, settings, job, progress)
        chip = settings["radio"].get("chip")
        if chip is None or _can_import(board, f"from lora import {chip}"):
            return _finish_install(board, info, settings, copied)
    progress("installing the LoRa driver")
    external_tools.install_lora(port, chip, job.mip_index)
    with Connection(port, progress) as board:
        if read_unique_id(board) != info.unique_id:
            raise BoardError("another board now has this port's name; use the paths in /dev/serial/by-id")
        return _finish_install(board, info, settings, copied)


def _write_micropython(port: str, file: Path, address: int | None, job: FlashJob, progress: Progress) -> None:
    """Back up the board's files, erase its flash, and write `file`. `flash_board` restores the files."""
    try:
        board = Connection(port, progress if job.update else None)
    except NoReplError:
        if not _has_backup(port):
            if job.update:
                raise
            _choose_address(address, None, job)
    else:
        with board:
            progress("saving its files")
            files = backup.save_backup(board)
            if job.update and SETTINGS_FILE not in files:
                backup.restore_backup(board)
                board.restart(None)
                raise BoardError("it has no settings to keep; flash it without --update")
    progress("writing MicroPython")
    external_tools.write_firmware(port, file)
    Connection.wait_for_port(port)


def _has_backup(port: str) -> bool:
    """Whether an interrupted `--firmware` has left a backup of the board, which has no MicroPython."""
    if not any(backup.get_backup_directory().glob("*.json")):
        return False
    return any(
        backup.get_backup_path(unique_id).exists() for unique_id in external_tools.read_unique_ids(port)
    )


def _choose_address(address: int | None, info: InspectedBoard | None, job: FlashJob) -> int:
    if address is not None:
        return address
    if info and info.settings:
        return int(info.settings["address"])
    if job.options.gateway:
        return 0
    raise BoardError("this board has no id yet; give it a unique one with --id")


def _get_updated_settings(board: Connection, info: InspectedBoard, job: FlashJob) -> dict[str, Any]:
    hint = "flash it without --update"
    if (settings := info.settings) is None:
        raise BoardError(f"it has no settings to keep, or they are damaged or of a later release; {hint}")
    if len(board.read(KEY_FILE) or b"") != KEY_BYTES:
        raise BoardError(f"its key is missing or damaged; {hint}")
    validate_radio_pins(settings)
    if job.extension:
        settings = settings | {"extension": True}
    elif settings["extension"] and not board.read(image.EXTENSION_FILE, 1):
        raise BoardError("its extension is missing; give the file again with --extension")
    return replace_profile(settings, job.options.profile) if job.options.profile else settings


def _can_import(board: Connection, statement: str) -> bool:
    board.run(f"try:\n {statement}\n ok=True\nexcept ImportError:ok=False")
    return bool(board.evaluate("ok"))


def _check_board(board: Connection, info: InspectedBoard, settings: dict[str, Any], job: FlashJob) -> None:
    if info.has_foreign_main and not job.force:
        raise BoardError("it has a main.py that is not Motewise's; --force renames that file and continues")
    if settings["radio"]["module"] == "radios.esp_now" and not _can_import(board, "import espnow"):
        raise BoardError(f"MicroPython on this {info.chip} has no ESP-NOW; choose another --radio")
    if "wifi" in settings and not _can_import(board, "from network import WLAN"):
        raise BoardError(f"MicroPython on this {info.chip} has no Wi-Fi")


def _is_kept(path: str, info: InspectedBoard) -> bool:
    """Whether an update preserves `path`, a file that is not part of the new firmware."""
    ota_files = f"{HOME}/{TRIAL_FILE}", f"{HOME}/{DESCRIPTION_FILE}"
    # The prefixes also match leftovers of an unfinished over-the-air update, such as `lib.new`.
    if path.startswith((image.LIBRARY, SETTINGS_FILE, *ota_files)) or path.endswith(".part"):
        return path == image.EXTENSION_FILE
    # An earlier release's table has another format. The controller sends the plan again.
    dropped = [CRASH_FILE, TABLE_FILE] if info.outdated else [CRASH_FILE]
    return path.removeprefix(STATE_DIRECTORY + "/") not in dropped


def _sync_files(
    board: Connection, info: InspectedBoard, settings: dict[str, Any], job: FlashJob, progress: Progress
) -> int:
    files = image.build_image(settings)
    if job.extension:
        files[image.EXTENSION_FILE] = job.extension
    files[SETTINGS_FILE] = json.dumps(settings, ensure_ascii=False, separators=(",", ":")).encode()
    if not job.update:
        files[KEY_FILE] = job.key
    present = board.hash_files(HOME)
    key_path = f"{HOME}/{PUBLIC_KEY_FILE}"
    needs_key = key_path not in present and present.get(KEY_FILE) == sha256(job.key).digest()
    if job.public_key and (needs_key or not job.update):
        files[key_path] = job.public_key
    expected = {path: sha256(data).digest() for path, data in files.items()}
    changed = [path for path in files if present.get(path) != expected[path]]
    extra = present.keys() - files - {ARCHIVE_FILE}
    stale = sorted(path for path in extra if not (job.update and _is_kept(path, info)))
    if changed and ARCHIVE_FILE in present:
        stale.append(ARCHIVE_FILE)  # It holds the old key, and space that the copy may need.

    if info.has_foreign_main:
        names = board.evaluate("__import__('os').listdir('/')")
        backup = next(name for n in range(1, len(names) + 2) if (name := f"main.py.old{n}") not in names)
        board.run(f"import os\nos.rename({MAIN_FILE!r},'/{backup}')")
        progress(f"its main.py is now {backup}")
    if changed or stale:
        board.write(MAIN_FILE, UNFINISHED_MAIN)
        board.run(f"for p in {stale!r}:os.remove(p)")
    if changed:
        progress(f"copying {len(changed)} files, {sum(len(files[path]) for path in changed):,} bytes")
        for path in changed:
            board.write(path, files[path])
        present = board.hash_files(HOME)
    if corrupt := [path for path in files if present.get(path) != expected[path]]:
        raise BoardError(f"{corrupt[0]} was corrupted in transfer; check the cable and power, then retry")
    board.make_directories(STATE_DIRECTORY + "/")
    return len(changed)


def _finish_install(board: Connection, info: InspectedBoard, settings: dict[str, Any], copied: int) -> str:
    if board.read(MAIN_FILE, 1024) != MAIN:
        board.write(MAIN_FILE, MAIN)
    restart_agent(board, settings["address"])
    role = "gateway" if "uplink" in settings else "mote"
    return (
        f"{role} {settings['address']} is running on {info.chip} with MicroPython {info.version}, "
        f"profile {settings['profile']['name']}; {copied} files copied"
    )
