"""A board's boot sequence before its REPL: `CHIP=JSON micropython -i power_on.py IMAGE PIPE`."""

import json
import os
import sys

import vfs
from chip import MachineModule, TimeModule  # type: ignore[import-not-found]
from flash import BLOCK_BYTES, FileFlash  # type: ignore[import-not-found]
from romfs import VfsModule  # type: ignore[import-not-found]


class _FlashModules:
    """Replaces the ESP32 port's `flashbdev` and `inisetup`."""

    def __init__(self, image: str) -> None:
        self.bdev = FileFlash(image)

    def setup(self) -> None:
        """Format the flash, but only if its first block is erased."""
        block = bytearray(BLOCK_BYTES)
        self.bdev.readblocks(0, block)
        if block != b"\xff" * BLOCK_BYTES:
            raise OSError("The filesystem appears to be corrupted.")
        vfs.VfsLfs2.mkfs(self.bdev, progsize=256)
        vfs.mount(vfs.VfsLfs2(self.bdev, progsize=256), "/")

    def mount(self) -> None:
        """Do the work of the stock `_boot.py`."""
        try:
            vfs.mount(vfs.VfsLfs2(self.bdev, progsize=256), "/")
        except OSError:
            self.setup()


def power_on(image: str, pipe: str) -> None:
    chip = json.loads(os.getenv("CHIP") or "")
    flash = _FlashModules(image)
    host = open(int(pipe), "wb")  # noqa: SIM115
    rom = VfsModule(chip["romfs"]) if chip["romfs"] else None
    vfs.umount("/")  # After this, the host's file system is inaccessible.
    sys.path[:] = ["", ".frozen", "/lib"]
    clock = TimeModule(chip["gain_ns"])
    sys.modules["time"], sys.modules["machine"] = clock, MachineModule(host, clock, chip)
    if rom:
        sys.modules["vfs"] = rom
        try:  # noqa: SIM105
            vfs.mount(vfs.VfsRom(rom.partition), "/rom")
        except OSError:  # The partition holds no image.
            pass
    try:
        if chip["boot_script"]:
            sys.modules["flashbdev"] = sys.modules["inisetup"] = flash  # type: ignore[assignment]
            exec(chip["boot_script"], globals())
        else:
            flash.mount()
        host.write(b"ready\n")  # As on an ESP32, Ctrl-C cannot interrupt the mount.
        for name in ("boot.py", "main.py") if chip["autorun"] else ():
            if name in os.listdir():
                with open(name) as file:
                    code = compile(file.read(), name, "exec")
                exec(code, {"__name__": "__main__"})
    except BaseException as error:
        sys.print_exception(error)  # type: ignore[attr-defined]


power_on(*sys.argv[1:])
