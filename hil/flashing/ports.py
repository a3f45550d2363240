"""Detect serial ports that may be MicroPython boards."""

from pathlib import Path

from serial.tools.list_ports import comports

from controller.errors import InputError
from hil.flashing.connection import ASLEEP_HINT

_VENDORS = {
    0x303A: "Espressif",
    0x10C4: "Silicon Labs",
    0x1A86: "WCH",
    0x0403: "FTDI",
    0x2E8A: "Raspberry Pi",
    0xF055: "MicroPython",
}


def find_boards() -> dict[str, str]:
    """Map ports to descriptions. None is opened: printers and Zigbee sticks use the same USB bridges."""
    return {
        port.device: f"{_VENDORS[port.vid]} {port.product or ''}".strip()
        for port in sorted(comports(), key=lambda port: (len(port.device), port.device))
        if port.vid in _VENDORS
    }


def choose_ports(requested: list[str], use_all: bool) -> list[str]:
    if requested:
        if use_all:
            raise InputError("give --port or --all, not both")
        if len({Path(port).resolve() for port in requested}) < len(requested):
            raise InputError("--port names the same port twice")
        return requested
    boards = find_boards()
    if not boards:
        raise InputError(f"no board found: connect one with a USB data cable, or give --port; {ASLEEP_HINT}")
    if len(boards) > 1 and not use_all:
        port_list = ", ".join(f"{port} ({vendor})" for port, vendor in boards.items())
        raise InputError(f"there are {len(boards)} ports, so choose with --port: {port_list}")
    return list(boards)
