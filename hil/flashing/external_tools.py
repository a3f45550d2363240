"""The two programs that flashing runs: esptool for MicroPython itself, and mip for the LoRa driver."""

import re
import subprocess
import sys
from pathlib import Path

from controller.errors import InputError
from hil.flashing.connection import BoardError, sanitize

_IMAGE_MAGIC = 0xE9


def _run_module(module: str, arguments: list[str], timeout_s: int, task: str) -> str:
    try:
        result = subprocess.run(
            [sys.executable, "-m", module, *arguments],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
            timeout=timeout_s,
        )
    except subprocess.TimeoutExpired:
        raise BoardError(f"{module} did not {task} within {timeout_s} s") from None
    if result.returncode:
        raise BoardError(f"{module} could not {task}: {' '.join(sanitize(result.stdout).splitlines()[-3:])}")
    return result.stdout


def detect_firmware_target(file: Path) -> tuple[str, int]:
    """Return the chip that the MicroPython image `file` is built for, and its flash address."""
    try:
        from esptool.targets import CHIP_DEFS
    except ImportError:
        raise InputError("--firmware needs esptool: pip install 'motewise[firmware]'") from None
    try:
        with file.open("rb") as image:
            header = image.read(0x8002)
    except OSError as error:
        raise InputError(f"{file}: {error.strerror}") from None
    for chip, target in CHIP_DEFS.items():
        address = target.BOOTLOADER_FLASH_OFFSET
        # A complete image has the boot loader, which names its chip, and the partition table at 0x8000.
        if (
            header[0x8000 - address :].startswith(b"\xaa\x50")
            and header[0] == _IMAGE_MAGIC
            and int.from_bytes(header[12:14], "little") == getattr(target, "IMAGE_CHIP_ID", None)
        ):
            return chip, address
    raise InputError(f"{file}: not a complete ESP32 image; download the board's .bin from micropython.org")


def read_unique_ids(port: str) -> list[bytes]:
    """Return the candidates for `machine.unique_id()`: the first six bytes of each MAC address."""
    output = _run_module("esptool", ["--port", port, "read-mac"], 60, "identify the board")
    addresses = re.findall(r"MAC: +((?:[0-9a-f]{2}:){5}[0-9a-f]{2})", output)
    return [bytes.fromhex(address.replace(":", "")) for address in addresses]


def write_firmware(port: str, file: Path) -> None:
    """Erase the whole flash first: littlefs cannot mount a file system whose partition has changed size."""
    chip, address = detect_firmware_target(file)
    write = ["write-flash", "--erase-all", hex(address), str(file.resolve())]
    arguments = ["--chip", chip, "--port", port, "--baud", "460800", *write]
    _run_module("esptool", arguments, 300, "write MicroPython")


def install_lora(port: str, chip: str, index: str | None) -> None:
    packages = ["lora-sync", "lora-sx126x" if chip == "SX1262" else "lora-sx127x"]
    mip = ["mip", "--target", "/lib", *(["--index", index] if index else []), "install", *packages]
    _run_module("mpremote", ["connect", f"port:{port}", *mip], 180, "install the LoRa driver")
