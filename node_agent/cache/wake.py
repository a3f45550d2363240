"""The entry point of boards/_boot.py, which runs from ROMFS before any file system is mounted."""

import vfs

from node_agent import boot

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class _DeferredLittlefs:
    """Mounts littlefs on `device` when a file is first used, which most wakes never do."""

    def __init__(self, device: "Any") -> None:
        self._device = device
        self._file_system: Any = None

    def mount(self, read_only: bool, mkfs: bool) -> None:
        pass

    def umount(self) -> None:
        if self._file_system:
            self._file_system.umount()

    def __getattr__(self, name: str) -> "Any":
        self._file_system = self._file_system or vfs.VfsLfs2(self._device)
        return getattr(self._file_system, name)


def wake(device: "Any") -> None:
    """Run the firmware. It returns only after Ctrl-C, and then leaves `/` unmounted."""
    vfs.mount(_DeferredLittlefs(device), "/")
    try:
        boot.main()
    finally:
        vfs.umount("/")
