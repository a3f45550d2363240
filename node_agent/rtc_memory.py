"""The snapshot that is retained in RTC memory through a deep sleep.

    tag, CRC-32 of all else, RTC time, uptime, sleep time, boot time, component states, agent state

The tag selects the boot cache. Numbers are varints, and each list has a length prefix. Only the firmware
that wrote a snapshot reads it.
"""

from binascii import crc32
from time import time_ns

import machine

from node_agent.cache.boot_cache import TAG_BYTES, has_rtc_memory
from protocol import overlay
from protocol.wire import Reader, encode_varints

_BODY_OFFSET = TAG_BYTES + 4
_RTC_BYTES = 2048
_HEADER_BYTES = 64
AGENT_BYTES = _RTC_BYTES - _HEADER_BYTES


def _encode_header(tag: bytes, body: bytes) -> bytes:
    return tag + crc32(body, crc32(tag)).to_bytes(4, "big")


def _read_rtc_ms() -> int:
    return time_ns() // 1_000_000  # Unlike `ticks_ms`, the RTC keeps running in deep sleep.


class SleepSnapshot:
    """A board's state on entering a deep sleep of `sleep_ms` at `uptime_ms`."""

    def __init__(
        self, uptime_ms: int, sleep_ms: int, boot_ms: int, components: list[list[int]], agent: bytes
    ) -> None:
        self.uptime_ms = uptime_ms
        self.sleep_ms = sleep_ms
        self.boot_ms = boot_ms
        self.components = components
        self.agent = agent
        self.rtc_ms = _read_rtc_ms()

    def get_elapsed_ms(self) -> int:
        return _read_rtc_ms() - self.rtc_ms

    @overlay("suspend")
    def store(self, tag: bytes) -> bool:
        """Write `tag` and the snapshot to RTC memory. Return False if it does not fit."""
        body = encode_varints(self.rtc_ms, self.uptime_ms, self.sleep_ms, self.boot_ms, len(self.components))
        for numbers in self.components:
            body += encode_varints(len(numbers), *numbers)
        body += self.agent
        fits = _BODY_OFFSET + len(body) <= _RTC_BYTES
        if fits:
            machine.RTC().memory(_encode_header(tag, body) + body)
        return fits


def erase_snapshot() -> None:
    machine.RTC().memory(b"")


@overlay("resume")
def pop_snapshot() -> SleepSnapshot | None:
    """Return and erase the snapshot of the deep sleep that has just ended; None after any other reset.

    An agent that resumed twice from one snapshot would reuse nonces.
    """
    if not has_rtc_memory():
        return None
    data = machine.RTC().memory()
    if data[:_BODY_OFFSET] != _encode_header(data[:TAG_BYTES], data[_BODY_OFFSET:]):
        return None  # Uninitialised memory, or an extension's data.
    erase_snapshot()
    reader = Reader(data, _BODY_OFFSET)
    rtc_ms, uptime_ms, sleep_ms, boot_ms, count = (reader.read_varint() for _ in range(5))
    components = [reader.read_varints() for _ in range(count)]
    snapshot = SleepSnapshot(uptime_ms, sleep_ms, boot_ms, components, reader.read_remaining())
    snapshot.rtc_ms = rtc_ms
    return snapshot if machine.reset_cause() == machine.DEEPSLEEP_RESET and rtc_ms <= _read_rtc_ms() else None
