"""Flashing real MicroPython processes over a pty."""

import json
import os
import shutil
import threading
from contextlib import closing
from dataclasses import replace
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest
import serial

from hil.flashing import connection, image
from hil.flashing.connection import BoardError, Connection
from hil.flashing.image import compile_extension
from hil.flashing.install import flash_board
from hil.flashing.settings import FlashOptions, make_settings
from hil.processes.board import ProcessBoard


@pytest.fixture
def short_timeouts(monkeypatch):
    monkeypatch.setattr(connection, "INTERRUPT_TIMEOUT_S", 0.1)
    monkeypatch.setattr(connection, "BOOT_TIMEOUT_S", 0.2)
    monkeypatch.setattr(connection, "RESET_WAIT_S", 0.1)


@pytest.fixture
def dead_port():
    """A pty with no board attached, and its master descriptor."""
    master, slave = os.openpty()
    yield os.ttyname(slave), master
    os.close(master)
    os.close(slave)


def _read_file(board, path):
    with Connection(board.port) as repl:
        return repl.read(path)


def _write_files(board, files):
    with Connection(board.port) as repl:
        for path, data in files.items():
            repl.write(path, data)


@pytest.mark.slow
def test_one_failure_does_not_stop_batch(motewise, blank_board, mote, job, tmp_path):
    ports = ["--port", blank_board.port, "--port", tmp_path / "unplugged", "--port", mote.port]
    result = motewise("flash", *ports, "--id", 1, "--radio", "udp", "--udp", job.options.udp, cwd=tmp_path)
    assert result.returncode == 2
    assert [line.split(" on ")[0] for line in result.stdout.splitlines()] == [
        f"{blank_board.port}: mote 1 is running",
        f"{mote.port}: mote 3 is running",
    ]
    assert "Created a network key" in result.stderr and "unplugged: there is no such port" in result.stderr
    key = (tmp_path / "motewise.key").read_text().strip()
    assert key not in result.stdout + result.stderr
    assert _read_file(blank_board, "/motewise/key") == _read_file(mote, "/motewise/key") == bytes.fromhex(key)


def test_invalid_option_has_no_side_effects(motewise, tmp_path):
    result = motewise("flash", "--port", tmp_path / "port", "--sensor", "dht22", cwd=tmp_path)
    assert (result.returncode, result.stderr) == (2, "error: --sensor 'dht22': write it as dht22:PIN\n")
    assert not list(tmp_path.iterdir())


def test_reflash_repairs_files_and_clears_state(mote, job):
    assert flash_board(mote.port, None, job, print).endswith("; 0 files copied")
    library = "/motewise/lib/node_agent"
    damage = {f"{library}/runtime.mpy": b"M", f"{library}/boot.py": b"1/0"}
    _write_files(mote, damage | {"/motewise/state/old": b"of an earlier installation", "/notes.txt": b"mine"})
    summary = flash_board(mote.port, None, job, print)
    assert summary.startswith("mote 5 is running") and summary.endswith("; 1 files copied")
    assert (_read_file(mote, "/motewise/state/old"), _read_file(mote, "/notes.txt")) == (None, b"mine")


def test_port_swap_at_reset_is_detected(micropython, flashed_image, mote, job, tmp_path, monkeypatch):
    (port := tmp_path / "ttyACM0").symlink_to(mote.port)
    shutil.copy(flashed_image, tmp_path / "other.img")
    read_output = Connection.read_output

    def swap_ports(repl, pattern):
        """A native USB port disappears at the reset, and another board gets its name."""
        repl.close()
        port.unlink()
        port.symlink_to(other.port)
        other.reset()
        return read_output(repl, pattern)

    monkeypatch.setattr(Connection, "read_output", swap_ports)
    other = ProcessBoard(micropython, tmp_path / "other.img")
    with closing(other), pytest.raises(BoardError, match="board 5 answers on this port, not 6"):
        flash_board(str(port), 6, job, print)


def test_crash_is_symbolicated(mote, job):
    _write_files(mote, {"/motewise/settings.json": b'{"version": 0}'})
    mote.reset()
    mote.wait_for_log("ValueError: unsupported version of settings.json")
    symbolicated = image.decode_crash(mote.get_log(), make_settings(job.options, 5, "linux"))
    assert "  In node_agent.boot._start_agent\n  In node_agent.settings.load\n" in symbolicated.replace(
        "\r", ""
    )


def test_foreign_main_py_is_preserved(mote, job):
    _write_files(mote, {"/main.py": b"print('the heating')", "/main.py.old1": b"older"})
    with pytest.raises(BoardError, match="--force"):
        flash_board(mote.port, None, job, print)
    mote.wait_for_log("(SPI_FAST_FLASH_BOOT)\nthe heating")
    flash_board(mote.port, None, replace(job, force=True), print)
    assert (_read_file(mote, "/main.py.old1"), _read_file(mote, "/main.py.old2")) == (
        b"older",
        b"print('the heating')",
    )


def test_interrupted_flash_runs_no_mixed_image_and_is_repairable(mote, job, monkeypatch):
    write = Connection.write

    def cut_before_the_key(repl, path, data):
        if path == "/motewise/key":
            mote.power_off()
            monkeypatch.setattr(connection, "TIMEOUT_S", 0.3)
            repl._transport.serial.timeout = 0.3
        write(repl, path, data)

    job = replace(job, key=bytes(32))
    monkeypatch.setattr(Connection, "write", cut_before_the_key)
    with pytest.raises(BoardError, match="stopped answering"):
        flash_board(mote.port, 6, job, print)
    monkeypatch.undo()
    mote.power_on()
    mote.wait_for_log("flashing was interrupted; run")
    assert "mote 6" not in mote.get_log()
    assert flash_board(mote.port, None, job, print).startswith("mote 6 is running")


def test_transfer_corruption_is_detected(mote, job, monkeypatch):
    write = Connection.write
    monkeypatch.setattr(Connection, "write", lambda repl, path, data: write(repl, path, data[:-1]))
    with pytest.raises(BoardError, match=r"settings\.json was corrupted"):
        flash_board(mote.port, 6, job, print)


def test_full_file_system_is_reported(micropython, job, tmp_path):
    board = ProcessBoard(micropython, tmp_path / "small.img", flash_bytes=64 * 1024)
    with closing(board), pytest.raises(BoardError, match="file system is full"):
        flash_board(board.port, 1, job, print)


def test_incompatible_board_is_unchanged(blank_board, job):
    with pytest.raises(BoardError, match="no id yet"):
        flash_board(blank_board.port, None, job, print)
    blank_board.wait_for_log("rst:0x2")
    with pytest.raises(BoardError, match="has no ESP-NOW"):
        flash_board(blank_board.port, 1, replace(job, options=FlashOptions()), print)
    assert "/motewise" not in blank_board.get_log()


def test_crash_at_start_fails_flash(mote, job, tmp_path):
    (tmp_path / "mine.py").write_text("def setup(mote):\n    mote.add_sensr('x', None)\n")
    options = replace(job.options, extension=True)
    with pytest.raises(BoardError, match=r"crashes at start with AttributeError.*add_sensr"):
        flash_board(
            mote.port,
            None,
            replace(job, options=options, extension=compile_extension(tmp_path / "mine.py")),
            print,
        )


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (b"", "is silent"),
        (b"temp=21\r\n", "not as MicroPython"),
        (b"waiting for download\r\n", "boot loader"),
    ],
)
def test_port_without_micropython_does_not_hang(short_timeouts, dead_port, job, monkeypatch, noise, message):
    port, master = dead_port
    open_real = connection._open_transport
    monkeypatch.setattr(
        connection, "_open_transport", lambda port: (open_real(port), os.write(master, noise))[0]
    )
    with pytest.raises(BoardError, match=message):
        flash_board(port, 1, job, print)


def test_busy_port_is_reported(dead_port, job):
    with serial.Serial(dead_port[0], exclusive=True), pytest.raises(BoardError, match="another program"):
        flash_board(dead_port[0], 1, job, print)


def test_lora_driver_is_installed_and_bad_wiring_is_reported(mote, job, tmp_path, monkeypatch):
    (tmp_path / "lora.py").write_text(
        "def SX1276(spi, **pins):\n    raise RuntimeError('Unexpected silicon')\n"
    )
    for package, files in {"lora-sync": [], "lora-sx127x": [["lora.py", "../../../lora.py"]]}.items():
        (tmp_path / "package" / "6" / package).mkdir(parents=True)
        (tmp_path / "package" / "6" / package / "latest.json").write_text(json.dumps({"urls": files}))
    chip = b"class P:\n OUT = 3\n def __init__(*a, **k): pass\nimport machine\nmachine.Pin = machine.SPI = P"
    _write_files(mote, {"/boot.py": chip})
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    options = FlashOptions(radio="sx1276", frequency_mhz=915, lora_pins="sck=5,mosi=27,miso=19,cs=18")
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as index:
        threading.Thread(target=index.serve_forever, daemon=True).start()
        job = replace(job, options=options, mip_index=f"http://127.0.0.1:{index.server_port}")
        try:
            with pytest.raises(BoardError, match=r"radio does not start.*Unexpected silicon"):
                flash_board(mote.port, None, job, print)
        finally:
            index.shutdown()
