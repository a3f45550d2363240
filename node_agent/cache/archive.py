"""A read-only file system on one archive file, in the form that `vfs.mount` takes.

An archive is the length of its index (2), the index, and the files' contents. Each entry of the index is
a newline, a path, a zero byte, and that file's offset and size in hexadecimal (6 digits each).
"""

from io import BytesIO, IOBase

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_DIRECTORY_MODE = 0x4000
_FILE_MODE = 0x8000
_ENOENT = 2
_GET_BUFFER_SIZE = 11  # A request of MicroPython's stream protocol.
_BUFFER_BYTES = 88


class _ModuleStream(IOBase):
    """Reads from `file`, and ignores the importer's `close`, since each `open` costs a path lookup."""

    def __init__(self, file: "Any") -> None:
        self.readinto = file.readinto

    def ioctl(self, request: int, argument: int) -> int:
        return _BUFFER_BYTES if request == _GET_BUFFER_SIZE else 0


class ArchiveFileSystem:
    """Serves the files of the archive at `path`."""

    def __init__(self, path: str) -> None:
        self._file = file = open(path, "rb")  # noqa: SIM115
        self._index = file.read(int.from_bytes(file.read(2), "big"))

    def mount(self, read_only: bool, mkfs: bool) -> None:
        pass

    def stat(self, path: str) -> tuple[int, ...]:
        prefix = b"\n" + path.encode()
        is_file = prefix + b"\0" in self._index
        if not (is_file or prefix + b"/" in self._index):
            raise OSError(_ENOENT)
        return (_FILE_MODE if is_file else _DIRECTORY_MODE,) + (0,) * 9

    def open(self, path: str, mode: str) -> "Any":
        key = b"\n" + path.encode() + b"\0"
        start = self._index.find(key) + len(key)
        if start < len(key):
            raise OSError(_ENOENT)
        self._file.seek(2 + len(self._index) + int(self._index[start : start + 6], 16))
        if path.endswith(".mpy"):  # Bytecode states its own length, so it needs no copy on the heap.
            return _ModuleStream(self._file)
        return BytesIO(self._file.read(int(self._index[start + 6 : start + 12], 16)))
