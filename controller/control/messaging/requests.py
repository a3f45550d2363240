"""Requests from the controller to individual motes."""

from collections.abc import Callable
from enum import Enum, auto

from protocol import patch
from protocol.messages import Message, Report, TableChunk
from protocol.table import compute_digest

_CHUNK_HEADER_BYTES = 30
_MIN_CHUNK_BYTES = 32


class RequestProgress(Enum):
    """The effect of a mote's message on a request."""

    IGNORED = auto()  # It is not a reply to this request.
    CONTINUE = auto()
    DONE = auto()


class Request:
    """A request that consists of one message, and that any report completes."""

    max_attempts = 4
    """Attempts before the request is abandoned; 0 for no limit."""
    fast_retry = False
    """Whether it is resent in the next slotframes, by their routes, without waiting for a reply."""

    def __init__(self, message: Message, on_failure: Callable[[], None] | None = None) -> None:
        self._message, self._on_failure = message, on_failure

    def build_messages(self, max_bytes: int, burst: int) -> list[bytes]:
        """Return at most `burst` messages of up to `max_bytes` to send now. The mote replies to the last."""
        return [self._message.pack()]

    def on_reply(self, message: Message) -> RequestProgress:
        return RequestProgress.DONE if isinstance(message, Report) else RequestProgress.IGNORED

    def on_abandoned(self) -> None:
        if self._on_failure:
            self._on_failure()


class TablePush(Request):
    """Delivers a mote's next table, as a patch against its current one."""

    max_attempts = 0
    fast_retry = True

    def __init__(
        self, table: bytes, since_ms: int, base: bytes, install_id: int, on_done: Callable[[bool], None]
    ) -> None:
        """`base` is empty if the mote's table is unknown. `on_done` receives whether it was accepted."""
        self.digest = compute_digest(table)
        self._table, self._since_ms, self._on_done = table, since_ms, on_done
        self._install_id, self._offset, self._sent = install_id, 0, False
        self._set_base(base)

    def build_messages(self, max_bytes: int, burst: int) -> list[bytes]:
        self._sent = True
        chunk_bytes = max(max_bytes - _CHUNK_HEADER_BYTES, _MIN_CHUNK_BYTES)
        offsets = range(self._offset, len(self._patch), chunk_bytes)[:burst]
        return [
            TableChunk(
                digest=self.digest,
                base=self._base,
                switch_ms=self._since_ms,
                size=len(self._patch),
                offset=offset,
                last=offset == offsets[-1],
                install_id=self._install_id,
                data=self._patch[offset : offset + chunk_bytes],
            ).pack()
            for offset in offsets
        ]

    def on_reply(self, message: Message) -> RequestProgress:
        if not isinstance(message, Report):
            return RequestProgress.IGNORED
        if message.table == self.digest:
            self._on_done(True)
            return RequestProgress.DONE
        patch_id = TableChunk(digest=self.digest, base=self._base).get_patch_id()
        if message.patch_id != patch_id or not self._sent:
            return RequestProgress.IGNORED
        if message.patch_refused:
            if not self._base:  # The table itself was rejected, not a patch against a missing base.
                self._on_done(False)
                return RequestProgress.DONE
            self._set_base(b"")
        self._offset, self._sent = min(message.patch_bytes, len(self._patch) - 1), False
        return RequestProgress.CONTINUE

    def _set_base(self, base: bytes) -> None:
        self._base, self._patch = compute_digest(base) if base else 0, patch.create_patch(base, self._table)
