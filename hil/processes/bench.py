"""A mesh of MicroPython processes, flashed by the real command.

with ProcessBench(directory, [0, 1, 2], links=[(0, 1), (1, 2)]) as bench:
    bench.flash_all("--extension", "readings.py")
    ...  # A controller opens `bench.get_port(0)`, with `bench.key_file` and `bench.profile`.
    bench.set_loss(1, 2, 0.3)
    bench.boards[1].power_off()
"""

import json
import subprocess
import sys
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import asdict
from itertools import combinations
from pathlib import Path
from typing import cast

from controller.errors import InputError
from controller.keyfile import DEFAULT_KEY_FILE, create_key
from controller.network.radios import RADIOS, HardwareRadio
from hil.processes.board import ProcessBoard
from hil.processes.interpreters import find_micropython
from hil.processes.medium import UdpMedium

UDP_PROFILE = cast(HardwareRadio, RADIOS["udp"])
_FLASH_WORKERS = 4


class ProcessBench:
    """Boards that are MicroPython processes, with a lossy medium and a network key."""

    def __init__(
        self,
        directory: Path,
        addresses: Iterable[int],
        links: Iterable[tuple[int, int]] | None = None,
        gateways: Iterable[int] | None = None,
        profile: HardwareRadio = UDP_PROFILE,
        seed: int = 0,
    ) -> None:
        """Create blank boards, with their images and the key in `directory`.

        `links` are the pairs in radio range, by default all. The first board is the default gateway.
        """
        addresses = list(addresses)
        micropython = find_micropython()
        self.gateways = addresses[:1] if gateways is None else list(gateways)
        self.profile = profile
        self.key_file = directory / DEFAULT_KEY_FILE
        create_key(self.key_file)
        with ExitStack() as stack:
            self.medium = stack.enter_context(closing(UdpMedium(addresses, seed)))
            for sender, receiver in combinations(addresses, 2) if links is None else links:
                self.set_loss(sender, receiver, 0)
            self.boards: dict[int, ProcessBoard] = {}
            for address in addresses:
                board = ProcessBoard(micropython, directory / f"board-{address}.img")
                self.boards[address] = stack.enter_context(closing(board))
            self._stack = stack.pop_all()

    def __enter__(self) -> "ProcessBench":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._stack.close()

    def get_port(self, address: int) -> str:
        return self.boards[address].port

    def set_loss(self, a: int, b: int, loss: float) -> None:
        """Set a link's loss probability in both directions, at any time. A `loss` of 1 cuts the link."""
        self.medium.set_loss(a, b, loss)
        self.medium.set_loss(b, a, loss)

    def flash_board(self, address: int, *options: str) -> str:
        """Run `motewise flash` with the additional `options`, and return its output."""
        command = [sys.executable, "-m", "motewise", "flash", "--port", self.get_port(address)]
        command += ["--id", str(address), "--key-file", str(self.key_file)]
        command += ["--radio", "udp", "--udp", self.medium.get_endpoint(address)]
        command += ["--profile", json.dumps(asdict(self.profile))]
        command += ["--gateway"] * (address in self.gateways)
        result = subprocess.run(
            [*command, *options], stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=300
        )
        if result.returncode:
            raise InputError(f"board {address} could not be flashed: {result.stderr.strip()}")
        return result.stdout.strip()

    def flash_all(self, *options: str) -> None:
        with ThreadPoolExecutor(_FLASH_WORKERS) as pool:
            list(pool.map(lambda address: self.flash_board(address, *options), self.boards))
