"""Benches in real time, behind a gateway's serial port: MicroPython processes, and boards."""

import json
import queue
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey
from serial.tools.list_ports import comports

from controller.control import Controller, Settings
from controller.daemon.event_loop import WallClock
from controller.deployment import DeployOptions
from controller.errors import InputError
from controller.keyfile import DEFAULT_KEY_FILE, create_key, read_key
from controller.network.radios import HardwareRadio
from controller.store.round_archive import SqliteRoundArchive
from controller.transports.serial import SerialTransport
from controller.updates.signing_key import get_signing_key_path, read_signing_key
from hil.benches.bench import READINGS_EXTENSION, Bench, UnsupportedScenarioError
from hil.benches.schema import BenchFile
from hil.processes.bench import ProcessBench

_MOTEWISE = (sys.executable, "-m", "motewise")


class _SerialBench(Bench):
    def _connect(self, port: str, radio: HardwareRadio, key_file: Path) -> None:
        self._key, self._clock, self._link = read_key(key_file), WallClock(), SerialTransport(port)
        self.answers, self.events, self._key_file = [], [], key_file
        settings = Settings(radio, DeployOptions(idle_slotframe_ms=self.period_ms, idle_backoff=False))
        self._archive = SqliteRoundArchive.create_in_memory()
        self.controller = Controller(settings, self._key, self._clock.now_ms(), self._archive)
        self._rx_queue: queue.Queue[bytes] = queue.Queue()
        self._link.start(lambda _: self._rx_queue.put(b""), lambda _, frame: self._rx_queue.put(frame))

    def run_for(self, duration_ms: int) -> None:
        controller, now_ms, connection = self.controller, self._clock.now_ms, self._link.state.name
        end_s = time.monotonic() + duration_ms / 1000
        while (remaining_s := end_s - time.monotonic()) > 0:
            wait_ms, effects = controller.poll(now_ms()), controller.drain_effects()
            self._archive.write(effects)
            self.answers += effects.answers
            self.events += effects.events
            for _, frame in effects.frames:
                self._link.send(connection, frame)
            if effects.plan_request:
                controller.on_plan_result(effects.plan_request(), now_ms())
                continue
            with suppress(queue.Empty):
                if frame := self._rx_queue.get(timeout=min(remaining_s, wait_ms / 1000)):
                    self.inspect_uplink(self._key, frame)
                    controller.receive(connection, frame, now_ms())
                else:
                    controller.open_connection(connection, now_ms())

    def get_signing_key(self, mote: int) -> RSAPrivateKey:
        return read_signing_key(get_signing_key_path(self._key_file))

    def close(self) -> None:
        self._link.close()


def _write_extension(directory: Path) -> str:
    (directory / "bits.py").write_text(READINGS_EXTENSION)
    return str(directory / "bits.py")


class ProcessesBench(_SerialBench):
    """Runs the scenarios on a mesh of MicroPython processes."""

    def __init__(self, file: BenchFile, radio: HardwareRadio, directory: Path) -> None:
        super().__init__(file)
        mesh = self._mesh = ProcessBench(directory, [file.gateway, *self.motes], file.links, profile=radio)
        self._pdr = file.pdr
        try:
            for a, b in file.links:
                self.set_link(a, b, True)
            mesh.flash_all("--extension", _write_extension(directory))
        except BaseException:
            mesh.close()
            raise
        self._connect(mesh.get_port(file.gateway), radio, mesh.key_file)

    def reset_mote(self, mote: int) -> None:
        self._mesh.boards[mote].reset()

    def set_power(self, mote: int, on: bool) -> None:
        board = self._mesh.boards[mote]
        (board.power_on if on else board.power_off)()

    def set_link(self, a: int, b: int, up: bool) -> None:
        self._mesh.set_loss(a, b, 1 - self._pdr * up)

    def close(self) -> None:
        super().close()
        self._mesh.close()


class BoardBench(_SerialBench):
    """Runs the scenarios on real boards, which it flashes first."""

    def __init__(self, file: BenchFile, radio: HardwareRadio, directory: Path) -> None:
        super().__init__(file)
        self._boards = {board.id: board for board in file.boards}
        self._link_commands = file.link_down, file.link_up
        create_key(key_file := directory / DEFAULT_KEY_FILE)
        common_args = ["--key-file", str(key_file), "--extension", _write_extension(directory)]
        common_args += ["--profile", json.dumps(asdict(radio))]
        for board in file.boards:
            args = ["--port", self._resolve_port(board.id), "--id", str(board.id)]
            args += ["--gateway"] * (board.id == file.gateway)
            _run_command([*_MOTEWISE, "flash", *args, *common_args, *board.flash])
        self._connect(self._resolve_port(file.gateway), radio, key_file)

    def _resolve_port(self, address: int) -> str:
        name = self._boards[address].port
        return next((port.device for port in comports() if port.serial_number == name), name)

    def reset_mote(self, mote: int) -> None:
        """Run `flash --update`, which ends with a reset, keeps the table and skips unchanged files."""
        _run_command([*_MOTEWISE, "flash", "--update", "--port", self._resolve_port(mote)])

    def set_power(self, mote: int, on: bool) -> None:
        board = self._boards[mote]
        if not (board.power_on and board.power_off):
            raise UnsupportedScenarioError(f"board {mote} has no power_off and power_on commands")
        _run_command(board.power_on if on else board.power_off)

    def set_link(self, a: int, b: int, up: bool) -> None:
        down_command, up_command = self._link_commands
        if not (down_command and up_command):
            raise UnsupportedScenarioError("the bench has no link_down and link_up commands")
        _run_command([*(up_command if up else down_command), str(a), str(b)])


def _run_command(command: Sequence[str]) -> None:
    try:
        result = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=600
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise InputError(f"{command[0]} did not run: {error}") from None
    if result.returncode:
        raise InputError(f"{' '.join(command[:6])} failed: {result.stderr.strip()}")
