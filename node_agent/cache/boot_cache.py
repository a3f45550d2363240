"""Chooses where the firmware's modules, settings and table are read from.

littlefs checksums a directory's whole log on every path lookup, and an import makes four. So each cold
boot packs the files into a cache: the ROMFS partition if there is one, where bytecode runs in place, and
otherwise one archive file. A wake from deep sleep trusts the cache without a check, because the tag that
selects it is in RTC memory. That tag is written after the cache is complete, and is ignored after any
other reset.
"""

import sys

import machine
import vfs

from node_agent.cache.archive import ArchiveFileSystem
from node_agent.settings import ARCHIVE_FILE, HOME, OVERLAY_DIRECTORY, ROM_HOME

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

# The first bytes of RTC memory.
TAG_BYTES = 4
UNCACHED = b"MW-N"
_ARCHIVE = b"MW-A"
_ROMFS = b"MW-R"
_ROMFS_DIRECT = b"MW-D"
"""boards/_boot.py tests for this tag, and then starts the firmware without main.py or littlefs."""

_ARCHIVE_HOME = "/mw_cache"


def has_rtc_memory() -> bool:
    return hasattr(machine, "RTC") and hasattr(machine.RTC(), "memory")


def _read_tag() -> bytes:
    woken = has_rtc_memory() and machine.reset_cause() == machine.DEEPSLEEP_RESET
    return machine.RTC().memory()[:TAG_BYTES] if woken else b""


class BootCache:
    """`on_trial` is whether every boot must pass through main.py, which may roll an update back."""

    def __init__(self, on_trial: bool) -> None:
        self._on_trial = on_trial
        self._tag = _read_tag()
        self.is_wake = self._tag in (UNCACHED, _ARCHIVE, _ROMFS, _ROMFS_DIRECT)
        self.has_table = self._tag in (_ROMFS, _ROMFS_DIRECT)
        """Whether ROMFS holds the current table file."""

    def attach(self) -> str:
        """Make imports read the cache, which a cold boot first brings up to date. Return its directory."""
        if not self.is_wake:
            self._tag = self._refresh()
        home = HOME if self._tag == UNCACHED else _ARCHIVE_HOME if self._tag == _ARCHIVE else ROM_HOME
        if self._tag == _ARCHIVE:
            vfs.mount(ArchiveFileSystem(ARCHIVE_FILE), home)
        if home == HOME:
            sys.path.insert(1, home + OVERLAY_DIRECTORY)
        else:
            # Frozen drivers come before littlefs, so that importing one does not search or mount it.
            sys.path[:] = [home + OVERLAY_DIRECTORY, home + "/lib", ".frozen", "", "/lib"]
            sys.modules["node_agent"].__path__ = home + "/lib/node_agent"  # type: ignore[assignment]
        return home

    def invalidate_table(self) -> None:
        self.has_table = False

    def prepare_sleep(self) -> bytes:
        """Copy a new table to ROMFS, and return the tag for RTC memory."""
        if self._tag not in (_ROMFS, _ROMFS_DIRECT):
            return self._tag
        if not self.has_table:
            try:
                self._load_writer().write_table()
            except (OSError, MemoryError):
                return UNCACHED
            self.has_table = True
        return _ROMFS if self._on_trial else _ROMFS_DIRECT

    def _refresh(self) -> bytes:
        try:
            writer = self._load_writer()
            if writer.write_romfs():
                return _ROMFS
            writer.write_archive()
        except OSError:  # The flash is full or faulty.
            return UNCACHED
        return _ARCHIVE

    def _load_writer(self) -> "Any":
        """The module is freed as soon as the caller drops it."""
        name = "node_agent.cache.writer"
        writer = __import__(name, None, None, ["*"])
        del sys.modules[name]
        delattr(sys.modules["node_agent.cache"], "writer")
        return writer
