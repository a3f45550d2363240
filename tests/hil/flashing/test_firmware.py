"""`motewise flash --firmware`, and the ROMFS image. A fake esptool erases the process board's flash."""

import json
import shutil
from contextlib import closing
from dataclasses import replace

import pytest
from mpremote.romfs import VfsRomWriter

from hil.flashing import backup, connection, external_tools
from hil.flashing.calibration import calibrate_board
from hil.flashing.connection import BoardError, Connection
from hil.flashing.diagnosis import run_checks
from hil.flashing.inspection import RomfsSupport, inspect_board, read_unique_id
from hil.flashing.install import FlashJob, flash_board
from hil.flashing.settings import FlashOptions
from hil.processes.board import ProcessBoard
from testing.paths import RELEASED, ROOT

BOOT_SCRIPT = (ROOT / "boards/_boot.py").read_text()
ERASED_ROMFS = b"\xff" * 0x40000
USER_FILES = {"/notes/wiring.txt": bytes(range(256)) * 9, "/motewise/state/mine": b"kept"}
USER_FILES["/motewise/state/log/1767229200"] = (RELEASED / "log_segment_1.bin").read_bytes()


@pytest.fixture
def update_job(tmp_path):
    pytest.importorskip("esptool")
    file = tmp_path / "firmware.bin"
    file.write_bytes((b"\xe9" + bytes(11) + b"\5\0").ljust(0x8000, b"\xff") + b"\xaa\x50")
    return FlashJob(FlashOptions(), b"", firmware=file, update=True)


@pytest.fixture
def short_timeouts(monkeypatch):
    monkeypatch.setattr(connection, "INTERRUPT_TIMEOUT_S", 0.3)
    monkeypatch.setattr(connection, "BOOT_TIMEOUT_S", 1)
    monkeypatch.setattr(connection, "RESET_WAIT_S", 0.1)


class _FakeEsptool:
    """Writes the ROMFS image, whose file system is smaller. The first `failure_count` writes only erase."""

    def __init__(self, board, failure_count=0):
        self._board, self._failure_count, self.commands = board, failure_count, []
        with Connection(board.port) as repl:
            self.unique_id = read_unique_id(repl)

    def __call__(self, module, arguments, *_):
        self.commands.append(arguments)
        if "read-mac" in arguments:
            return f"MAC:                {self.unique_id.hex(':')}\n"
        board = self._board
        board.power_off()
        if "--erase-all" in arguments:
            board.image.write_bytes(b"\xff" * 0xC0000)
        if self._failure_count:
            self._failure_count -= 1
            raise BoardError("esptool was interrupted")
        board.image.with_suffix(".romfs").write_bytes(ERASED_ROMFS)
        board.boot_script = BOOT_SCRIPT
        board.power_on()
        return ""


def test_move_to_romfs_image_survives_interruptions(mote, job, update_job, short_timeouts, monkeypatch):
    with Connection(mote.port) as repl:
        for path, data in USER_FILES.items():
            repl.write(path, data)
        boot_record = repl.read("/motewise/state/boots")
    esptool = _FakeEsptool(mote, failure_count=1)
    monkeypatch.setattr(external_tools, "_run_module", esptool)
    backup_path = backup.get_backup_path(esptool.unique_id)

    with pytest.raises(BoardError, match="esptool was interrupted"):
        flash_board(mote.port, None, update_job, print)
    assert backup_path.stat().st_mode & 0o777 == 0o600
    assert esptool.commands == [
        [
            *("--chip", "esp32c3", "--port", mote.port, "--baud", "460800"),
            *("write-flash", "--erase-all", "0x0", str(update_job.firmware)),
        ]
    ]

    write = Connection.write
    with monkeypatch.context() as patch:
        patch.setattr(Connection, "write", lambda repl, path, data: write(repl, path, data[:31]))
        with pytest.raises(BoardError, match=f"corrupted in transfer.*kept in {backup_path}"):
            flash_board(mote.port, None, update_job, print)

    # The partly restored files must not replace the backup.
    options = FlashOptions(profile='{"like": "esp32-c3", "turnaround_ms": 12}')
    summary = flash_board(mote.port, None, replace(update_job, options=options), print)
    assert summary.startswith("mote 5 is running") and "profile esp32-c3-romfs" in summary
    assert not backup_path.exists()
    with Connection(mote.port) as repl:
        assert {path: repl.read(path) for path in USER_FILES} == USER_FILES
        assert repl.read("/motewise/state/boots")[2:] == boot_record[2:]  # The install id.
        assert json.loads(repl.read("/motewise/settings.json"))["profile"]["turnaround_ms"] == 12
    findings = list(run_checks(mote.port, job.key))
    assert {("ok", "it wakes from ROMFS"), ("ok", "it has this network's key")} < set(findings)

    # Calibration reads `ready_ns` after Ctrl-C, so main.py must not start the agent again.
    offset = len(mote.get_log())
    assert calibrate_board(mote.port, None, 1, print).sleep.boot_ms > 0
    after_wake = mote.get_log()[offset:].partition("rst:0x5")[2].partition("rst:")[0]
    assert after_wake.count("motewise: stopped") == 1


def test_board_that_was_not_erased_keeps_its_newer_files(mote):
    with Connection(mote.port) as repl:
        assert "/motewise/key" in backup.save_backup(repl)
        repl.write("/motewise/state/boots", b"newer")
        assert not backup.restore_backup(repl) and repl.read("/motewise/state/boots") == b"newer"
        assert not backup.get_backup_path(read_unique_id(repl)).exists()


def test_silent_board_is_erased_only_without_update(mote, job, update_job, short_timeouts, monkeypatch):
    mote.power_off()
    with pytest.raises(BoardError, match="is silent"):
        flash_board(mote.port, None, update_job, print)
    run = external_tools._run_module

    def run_unplugged(module, arguments, *args):
        """Run the real esptool, which validates the arguments before it fails to open the port."""
        run(module, [str(mote.image) + ".absent" if arg == mote.port else arg for arg in arguments], *args)

    monkeypatch.setattr(external_tools, "_run_module", run_unplugged)
    with pytest.raises(BoardError, match=r"esptool could not write MicroPython.*[Cc]ould not open"):
        flash_board(mote.port, 1, replace(job, firmware=update_job.firmware), print)
    with pytest.raises(BoardError, match=r"esptool could not identify the board.*[Cc]ould not open"):
        external_tools.read_unique_ids(mote.port)


@pytest.mark.parametrize("expected", [RomfsSupport.FOREIGN, RomfsSupport.CACHE_ONLY])
def test_board_without_direct_wake_gets_stock_profile(micropython, flashed_image, tmp_path, expected):
    is_foreign, writer = expected is RomfsSupport.FOREIGN, VfsRomWriter()
    writer.mkfile("font.bin", b"another program's")
    contents = bytes(writer.finalise()).ljust(len(ERASED_ROMFS), b"\xff") if is_foreign else ERASED_ROMFS
    (tmp_path / "board.romfs").write_bytes(contents)
    image = tmp_path / "board.img"
    shutil.copy(flashed_image, image)
    with closing(ProcessBoard(micropython, image, boot_script=BOOT_SCRIPT * is_foreign)) as board:
        board.wait_for_log("mote 5 is running")
        with Connection(board.port) as repl:
            assert inspect_board(repl).romfs is expected
        job = FlashJob(FlashOptions(profile="esp32-romfs"), b"", update=True)
        assert "profile esp32;" in flash_board(board.port, None, job, print)
    assert ((tmp_path / "board.romfs").read_bytes() == contents) == is_foreign


def test_failed_romfs_wake_becomes_cold_boot(micropython, flashed_image, tmp_path):
    shutil.copy(flashed_image, tmp_path / "board.img")
    with closing(ProcessBoard(micropython, tmp_path / "board.img", boot_script=BOOT_SCRIPT)) as board:
        board.wait_for_log("mote 5 is running")
        with Connection(board.port) as repl:
            repl.start("import machine\nmachine.RTC().memory(b'MW-D')\nmachine.deepsleep(10)")
        board.wait_for_log("rst:0x2")
        board.wait_for_log("mote 5 is running", after=board.get_log().index("rst:0x2"))
