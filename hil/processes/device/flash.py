"""A littlefs flash chip backed by a host file. Writes are unbuffered, so a kill acts as a power cut."""

BLOCK_BYTES = 4096
_IOCTL_COUNT = 4
_IOCTL_SIZE = 5
_IOCTL_ERASE = 6


class FileFlash:
    """The block device on which a process mounts its file system."""

    def __init__(self, path: str) -> None:
        self._file = open(path, "r+b")  # noqa: SIM115
        self._block_count = self._file.seek(0, 2) // BLOCK_BYTES

    def readblocks(self, block: int, buffer: bytearray, offset: int = 0) -> None:
        self._file.seek(block * BLOCK_BYTES + offset)
        self._file.readinto(buffer)

    def writeblocks(self, block: int, data: bytes, offset: int = 0) -> None:
        self._file.seek(block * BLOCK_BYTES + offset)
        self._file.write(data)

    def ioctl(self, operation: int, block: int) -> int:
        if operation == _IOCTL_ERASE:
            self.writeblocks(block, b"\xff" * BLOCK_BYTES)
        return {_IOCTL_COUNT: self._block_count, _IOCTL_SIZE: BLOCK_BYTES}.get(operation, 0)
