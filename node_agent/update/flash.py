"""The `Files` implementation of a board, on littlefs."""

import os

from deflate import DeflateIO

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, BinaryIO

_ROOT = "/motewise/"
_DIRECTORY_MODE = 0x4000


def _stat(name: str, field: int) -> int:
    try:
        return int(os.stat(_ROOT + name)[field])
    except OSError:
        return -1


def _is_directory(name: str) -> bool:
    return _stat(name, 0) == _DIRECTORY_MODE


class Flash:
    """Implements `interface.Files`, which documents each method."""

    def open(self, name: str, mode: str) -> "Any":
        if mode != "rb":
            self._make_parents(name)
        return open(_ROOT + name, mode)

    def _make_parents(self, name: str) -> None:
        directory = name.rpartition("/")[0]
        if directory and not _is_directory(directory):
            self._make_parents(directory)
            os.mkdir(_ROOT + directory)

    def inflate(self, file: "BinaryIO") -> "Any":
        return DeflateIO(file)

    def read(self, name: str) -> bytes:
        if self.get_size(name) < 0:
            return b""
        with open(_ROOT + name, "rb") as file:
            return file.read()

    def write(self, name: str, data: bytes) -> None:
        with self.open("draft", "wb") as file:
            file.write(data)
        self.rename("draft", name)

    def get_size(self, name: str) -> int:
        return _stat(name, 6)

    def list_files(self, directory: str) -> list[str]:
        paths = []
        for name in os.listdir(_ROOT + directory) if _is_directory(directory) else ():
            path = directory + "/" + name
            paths += [f"{name}/{child}" for child in self.list_files(path)] if _is_directory(path) else [name]
        return sorted(paths)

    def rename(self, name: str, new_name: str) -> None:
        os.rename(_ROOT + name, _ROOT + new_name)

    def remove(self, name: str) -> None:
        if _is_directory(name):
            for child in os.listdir(_ROOT + name):
                self.remove(name + "/" + child)
            os.rmdir(_ROOT + name)
        elif self.get_size(name) >= 0:
            os.remove(_ROOT + name)
