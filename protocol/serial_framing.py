"""Framing on a serial port that is shared with MicroPython's REPL.

    { 1 base64(frame, CRC-32 of the frame) }

`1` is the version. Every byte is printable, so none acts as Ctrl-C or undergoes newline translation. Bytes
outside the braces, such as boot messages and tracebacks, are ignored.
"""

from binascii import a2b_base64, b2a_base64, crc32

from protocol.frames import UPLINK_UP_BYTES

_MAX_TEXT_BYTES = 1 + (UPLINK_UP_BYTES + 4 + 2) // 3 * 4


def encode(frame: bytes) -> bytes:
    if len(frame) > UPLINK_UP_BYTES:
        raise ValueError("frame exceeds UPLINK_UP_BYTES")
    return b"{1" + b2a_base64(frame + crc32(frame).to_bytes(4, "big"))[:-1] + b"}"


def _decode(text: bytes) -> bytes | None:
    try:
        frame = a2b_base64(text[1:])[:-4]
        # Re-encoding checks version and checksum, and rejects what a lenient base64 decoder accepts.
        return frame if encode(frame)[1:-1] == text else None
    except ValueError:
        return None


class Decoder:
    """Extracts frames from an arbitrarily chunked stream. It buffers at most one encoded frame."""

    def __init__(self) -> None:
        self.dropped = 0  # Count of truncated, corrupt or oversized frames.
        self._text: bytes | None = None

    def feed(self, data: bytes) -> list[bytes]:
        frames = []
        for index, chunk in enumerate(data.split(b"{")):
            if index:
                self.dropped += self._text is not None
                self._text = b""
            if self._text is None:
                continue
            end = chunk.find(b"}")
            text = self._text + (chunk if end < 0 else chunk[:end])
            self._text = None
            if len(text) > _MAX_TEXT_BYTES:
                self.dropped += 1
            elif end < 0:
                self._text = text
            elif (frame := _decode(text)) is None:
                self.dropped += 1
            else:
                frames.append(frame)
        return frames
