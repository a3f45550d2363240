"""Files that change atomically, even on power loss: littlefs commits a rename or an append as a whole."""

import os

from node_agent.settings import ROM_TABLE_FILE, TABLE_FILE
from protocol import overlay

TYPE_CHECKING = False
if TYPE_CHECKING:
    from node_agent.cache.boot_cache import BootCache


class Storage:
    """The agent's files, in one directory."""

    def __init__(self, directory: str, cache: "BootCache | None" = None) -> None:
        self._cache = cache
        self._directory = directory + "/"
        self.hidden = ""  # Name of a file that reads as missing, for safe mode.

    def read(self, name: str) -> bytes | None:
        if name == self.hidden:
            return None
        cached = name == TABLE_FILE and self._cache and self._cache.has_table
        try:
            with open(ROM_TABLE_FILE if cached else self._directory + name, "rb") as file:
                return file.read()
        except OSError:
            return None

    def write(self, name: str, data: bytes) -> bool:
        if name == TABLE_FILE and self._cache:
            self._cache.invalidate_table()
        temp_path = self._directory + "draft"
        try:
            with open(temp_path, "wb") as file:
                file.write(data)
            os.rename(temp_path, self._directory + name)
        except OSError:
            return False
        return True

    @overlay("compaction")
    def append(self, name: str, data: bytes) -> bool:
        try:
            os.mkdir(self._directory + name.split("/")[0])
        except OSError:  # It exists, or the write below fails too.
            pass
        try:
            with open(self._directory + name, "ab") as file:
                file.write(data)
        except OSError:
            return False
        return True

    @overlay("segments")
    def read_block(self, name: str, offset: int, size: int) -> bytes:
        try:
            with open(self._directory + name, "rb") as file:
                file.seek(offset)
                return file.read(size)
        except OSError:
            return b""

    @overlay("compaction")
    def get_size(self, name: str) -> int:
        try:
            return os.stat(self._directory + name)[6]
        except OSError:
            return 0

    @overlay("compaction")
    def get_free_bytes(self) -> int:
        try:
            status = os.statvfs(self._directory)
        except OSError:
            return 0
        return status[0] * status[3]

    def list_files(self, directory: str) -> list[str]:
        try:
            return os.listdir(self._directory + directory)
        except OSError:
            return []

    @overlay("compaction")
    def remove(self, name: str) -> None:
        try:
            os.remove(self._directory + name)
        except OSError:
            pass
