"""The machine: its flash persists in a file that QEMU maps as memory, and each boot is one QEMU process."""

import json
import mmap
import shutil
import struct
import subprocess
import tempfile
from functools import cache
from itertools import groupby
from pathlib import Path
from types import SimpleNamespace

from mpremote.romfs import VfsRomWriter

from hil.flashing.image import run_mpy_cross
from testing.chip.build_inputs import get_firmware_path
from testing.paths import ROOT

QEMU = "qemu-system-riscv32"
ESP32_FREE_HEAP = 112_000
"""What an ESP32 with Wi-Fi has been seen to offer."""

# Offsets from the start of RAM, as in port/memory_map.h.
_REGISTERS, _TOOLS, _RAM_BYTES = 0x1000000, 0x1400000, 0x2800000
_STATIC_DATA = slice(0x400000, 0x420000)
"""The start-up code of MicroPython's port expects this memory to be zero."""
_FLASH = slice(0x1040000, 0x1300000)
_FILE_SYSTEM = slice(0x1100000, 0x1300000)
ROMFS_BYTES = 0x40000
_REGISTER_LAYOUT = "<8I"
_EXIT_POWER_CUT = 3

_HERE = Path(__file__).parent
_SCRIPT_DIRECTORIES = (_HERE / "device", ROOT / "testing/standins", ROOT / "tests/node_agent/checks")
_RESULT_PREFIX = "result: "


def explain_absence():
    """Return why the bench cannot run here, or None if it can."""
    if not (shutil.which(QEMU) and get_firmware_path().exists()):
        return "the chip bench is not built: run `make chip` on Debian"
    return None


@cache
def _compile_scripts():
    files = [file for directory in _SCRIPT_DIRECTORIES for file in directory.glob("*.py")]
    scripts = {f"{file.stem}.mpy": run_mpy_cross(file.read_bytes(), file.name, "-O0") for file in files}
    return scripts | {"_boot.py": (ROOT / "boards/_boot.py").read_bytes()}


def _add_files(writer, files):
    """Add `files` by relative path to a ROMFS image."""
    for name, group in groupby(sorted(files), lambda path: path.partition("/")[0]):
        if name in files:
            writer.mkfile(name, files[name])
        else:
            writer.opendir(name)
            _add_files(writer, {path.partition("/")[2]: files[path] for path in group})
            writer.closedir()


@cache
def _measure_heap_overhead(task):
    """Return the heap that the harness, the stand-ins and the script of `task` take from 128 KiB."""
    with Chip() as chip:
        return 0x20000 - chip.run(task, heap_bytes=0x20000, dry_run=True).free_heap


class Chip:
    """A board with blank flash. With `romfs` it has that partition, and boots like the custom image."""

    def __init__(self, romfs=False):
        self.romfs = romfs
        self._file = tempfile.NamedTemporaryFile()  # noqa: SIM115
        self._file.truncate(_RAM_BYTES)
        self._memory = mmap.mmap(self._file.fileno(), _RAM_BYTES)
        self.flash = b"\xff" * (_FLASH.stop - _FLASH.start)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._memory.close()
        self._file.close()

    @property
    def flash(self):
        """Both partitions. Assign an earlier value to repeat a run from the same state."""
        return self._memory[_FLASH]

    @flash.setter
    def flash(self, data):
        self._memory[_FLASH] = data

    @property
    def file_system(self):
        """The littlefs image."""
        return self._memory[_FILE_SYSTEM]

    @file_system.setter
    def file_system(self, data):
        self._memory[_FILE_SYSTEM] = data

    def write_files(self, files):
        """Write `files` by path to littlefs, as `motewise flash` does."""
        self.run(
            "install", {str(index): data for index, data in enumerate(files.values())}, paths=list(files)
        )

    def run(self, task, inputs=None, *, free_heap=None, heap_bytes=0x80000, power_cut_step=0, **request):
        """Boot, and call `task`, which is `module.function` or `module` for its `main`, with `request`.

        `inputs` become files under /tools. With `free_heap`, the task starts with that many bytes free.
        The power fails in the erase or write numbered `power_cut_step`. Return the task's result with the
        flash counters, the console's `output`, and whether the power was cut.
        """
        if free_heap:
            heap_bytes = _measure_heap_overhead(task) + free_heap
        tools = VfsRomWriter()
        request = json.dumps({"task": task, "romfs": self.romfs, **request}).encode()
        _add_files(tools, {**_compile_scripts(), **(inputs or {}), "request.json": request})
        image = tools.finalise()
        self._memory[_TOOLS : _TOOLS + len(image)] = image
        self._memory[_STATIC_DATA] = bytes(_STATIC_DATA.stop - _STATIC_DATA.start)
        registers = heap_bytes, ROMFS_BYTES * self.romfs, power_cut_step, 0, 0, 0, 0, 0
        struct.pack_into(_REGISTER_LAYOUT, self._memory, _REGISTERS, *registers)
        command = (
            f"{QEMU} -machine virt,memory-backend=ram -m {_RAM_BYTES}B -bios none -display none "
            "-monitor none -nic none -serial stdio -semihosting -icount shift=0"
        ).split()
        backend = f"memory-backend-file,id=ram,size={_RAM_BYTES},share=on,mem-path={self._file.name}"
        process = subprocess.run(
            [*command, "-object", backend, "-kernel", get_firmware_path()],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=600,
        )
        output = process.stdout.decode(errors="replace").replace("\r\n", "\n")
        assert process.returncode in (0, _EXIT_POWER_CUT), output + process.stderr.decode()
        output, _, result = output.partition(_RESULT_PREFIX)
        step_count, erase_count, written_bytes = struct.unpack_from(
            _REGISTER_LAYOUT, self._memory, _REGISTERS
        )[3:6]
        return SimpleNamespace(
            output=output,
            power_cut=process.returncode == _EXIT_POWER_CUT,
            step_count=step_count,
            erase_count=erase_count,
            written_bytes=written_bytes,
            **json.loads(result or "{}"),
        )
