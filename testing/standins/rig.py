"""Shared fixtures and the runner of the checks: `micropython rig.py MODULE FUNCTION SETTINGS_FILE`."""

import json
import sys

import vfs


def load_settings(name):
    """Return the settings that `motewise flash` writes for the board `name` of test_drivers.py."""
    with open(sys.argv[3]) as file:
        return json.load(file)[name]


class PowerCut(BaseException):
    pass


class FaultyFlash:
    """A flash chip that loses power in the middle of the program or erase numbered `cut_at`."""

    def __init__(self, data=None):
        self.data = bytearray(data or b"\xff" * 512 * 48)
        self.steps = 0
        self.cut_at = None

    def readblocks(self, block, buffer, offset=0):
        buffer[:] = self.data[block * 512 + offset : block * 512 + offset + len(buffer)]

    def writeblocks(self, block, data, offset=0):
        self.steps += 1
        if self.steps == self.cut_at:
            data = data[: len(data) // 2]
        self.data[block * 512 + offset : block * 512 + offset + len(data)] = data
        if self.steps == self.cut_at:
            self.left = bytes(self.data)
            raise PowerCut

    def ioctl(self, operation, block):
        if operation == 6:
            self.writeblocks(block, b"\xff" * 512)
        return {4: 48, 5: 512}.get(operation, 0)


def mount_flash(data=None):
    """Mount littlefs at /motewise, blank or with the contents `data`, and return the chip."""
    flash = FaultyFlash(data)
    if data is None:
        vfs.VfsLfs2.mkfs(flash)
    try:  # noqa: SIM105
        vfs.umount("/motewise")
    except OSError:
        pass
    file_system = vfs.VfsLfs2(flash)
    vfs.mount(file_system, "/motewise")
    if data is None:
        file_system.mkdir("/state")
    return flash


def run_check():
    # Unlinked, the runtime's imports nest more deeply than a 32-bit interpreter's stack allows.
    for name in ("protocol.operators", "protocol.table", "protocol.packets", "node_agent.core.sampler"):
        __import__(name)
    getattr(__import__(sys.argv[1]), sys.argv[2])()
    print("passed")


if __name__ == "__main__":
    sys.path += ["tests/node_agent/checks", "."]
    run_check()
