"""The ESP32 port's ROMFS partition, backed by a host file, and its `vfs` module with `rom_ioctl`."""

import vfs

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import BinaryIO

_BLOCK_BYTES = 4096
_IOCTL_SIZE = 5
_IOCTL_ERASE = 6
_SEGMENT_COUNT = 1


class RomPartition(bytearray):
    """Readable as a buffer. As on NOR flash, a write only clears bits."""

    file: "BinaryIO"

    def writeblocks(self, block: int, data: bytes, offset: int) -> None:
        start = block * _BLOCK_BYTES + offset
        self._store(start, bytes(self[start + index] & byte for index, byte in enumerate(data)))

    def ioctl(self, operation: int, block: int) -> int:
        if operation == _IOCTL_ERASE:
            self._store(block * _BLOCK_BYTES, b"\xff" * _BLOCK_BYTES)
        return _BLOCK_BYTES if operation == _IOCTL_SIZE else 0

    def _store(self, start: int, data: bytes) -> None:
        self[start : start + len(data)] = data
        self.file.seek(start)
        self.file.write(data)


class VfsModule:
    """Replaces the `vfs` module, with the partition that the host file `path` holds."""

    def __init__(self, path: str) -> None:
        file = open(path, "r+b")  # noqa: SIM115
        self.partition = RomPartition(file.seek(0, 2))
        self.partition.file = file
        file.seek(0)
        file.readinto(self.partition)

    def __getattr__(self, name: str) -> object:
        return getattr(vfs, name)

    def rom_ioctl(self, operation: int, segment: int = 0) -> object:
        return 1 if operation == _SEGMENT_COUNT else self.partition
