"""The in-memory `Files` of an emulated board, for its updater and boot selector."""

import io
import zlib
from collections.abc import Callable
from typing import BinaryIO


class _Writer(io.BytesIO):
    """A writable file whose content is committed on close, as on littlefs."""

    def __init__(self, files: "MemoryFiles", name: str, initial: bytes) -> None:
        super().__init__()
        self._files, self._name, self._kept_bytes = files, name, len(initial)
        files.contents.setdefault(name, b"")
        self.write(initial)

    def close(self) -> None:
        if not self.closed:
            data = self._files.contents[self._name] = self.getvalue()
            self._files.on_write(len(data), self._kept_bytes)
        super().close()


class MemoryFiles:
    """Implements `node_agent.update.interface.Files`. A directory exists while it contains a file."""

    def __init__(
        self, contents: dict[str, bytes], on_write: Callable[[int, int], None] = lambda size, kept_bytes: None
    ) -> None:
        """`on_write` is called with a written file's size, and with its size before an append."""
        self.contents, self.on_write = contents, on_write

    def open(self, name: str, mode: str) -> BinaryIO:
        if mode != "rb":
            return _Writer(self, name, self.read(name) if mode == "ab" else b"")
        if name not in self.contents:
            raise FileNotFoundError(name)
        return io.BytesIO(self.contents[name])

    def inflate(self, file: BinaryIO) -> BinaryIO:
        return io.BytesIO(zlib.decompress(file.read()))

    def read(self, name: str) -> bytes:
        return self.contents.get(name, b"")

    def write(self, name: str, data: bytes) -> None:
        self.contents[name] = data
        self.on_write(len(data), 0)

    def get_size(self, name: str) -> int:
        return len(self.read(name)) if name in self.contents or self._list_subtree(name) else -1

    def list_files(self, directory: str) -> list[str]:
        prefix = directory + "/"
        return sorted(path.removeprefix(prefix) for path in self.contents if path.startswith(prefix))

    def rename(self, name: str, new_name: str) -> None:
        if self.get_size(name) < 0:
            raise FileNotFoundError(name)
        if self.list_files(new_name):
            raise FileExistsError(new_name)
        for path in self._list_subtree(name):
            self.contents[new_name + path.removeprefix(name)] = self.contents.pop(path)

    def remove(self, name: str) -> None:
        for path in self._list_subtree(name):
            del self.contents[path]

    def _list_subtree(self, name: str) -> list[str]:
        return [path for path in self.contents if path == name or path.startswith(name + "/")]
