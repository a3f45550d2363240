"""The time that an emulated board spends on its flash, and when a wake from ROMFS mounts littlefs."""

import math
from collections.abc import Callable, Mapping

from hil.emulator.conditions import Conditions

TABLE_FILE = "table"

_SECTOR_BYTES = 4096
_PAGE_BYTES = 256
_ROMFS_RECORD_BYTES = 18  # The headers around the table's copy.


class FlashModel:
    """Follows `node_agent.cache`. It calls `on_busy` with the duration of each write, and `on_mount`."""

    def __init__(
        self,
        conditions: Conditions,
        romfs: bool,
        on_busy: Callable[[float], None],
        on_mount: Callable[[], None],
    ) -> None:
        self._conditions, self._romfs = conditions, romfs
        self._on_busy, self._on_mount = on_busy, on_mount
        self._is_mounted = True
        self._is_table_cached = False
        self._cached_library: dict[str, bytes] = {}

    def on_cold_boot(self, contents: Mapping[str, bytes]) -> None:
        """Rewrite the boot cache if the library among the files `contents` has changed."""
        self._is_mounted, self._is_table_cached = True, False
        library = {name: data for name, data in contents.items() if name.startswith("lib/")}
        if library != self._cached_library:
            self._cached_library = library
            self.write_file(sum(map(len, library.values())))

    def on_deep_sleep(self, table_bytes: int, is_on_trial: bool) -> None:
        """Copy a new table to ROMFS. The next wake starts with littlefs mounted if `is_on_trial`."""
        if self._romfs:
            if not self._is_table_cached:
                self._is_table_cached = True
                self.write_file(table_bytes + _ROMFS_RECORD_BYTES)
            self._is_mounted = is_on_trial

    def mount_littlefs(self) -> None:
        if not self._is_mounted:
            self._is_mounted = True
            self._on_mount()

    def read_state_file(self, name: str) -> None:
        if name != TABLE_FILE:
            self.mount_littlefs()

    def write_state_file(self, name: str, size: int) -> None:
        self._is_table_cached &= name != TABLE_FILE
        self.write_file(size)

    def write_file(self, size: int, kept_bytes: int = 0) -> None:
        """Write a file of `size` bytes, of which the first `kept_bytes` are already in flash.

        littlefs never writes in place, so an append also copies the last partial sector.
        """
        self.mount_littlefs()
        size -= kept_bytes - kept_bytes % _SECTOR_BYTES
        erase_ms = math.ceil(size / _SECTOR_BYTES) * self._conditions.flash_erase_ms
        if duration_ms := erase_ms + math.ceil(size / _PAGE_BYTES) * self._conditions.flash_write_ms:
            self._on_busy(duration_ms)
