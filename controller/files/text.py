"""Read and decode input files: gzip, Unicode and code pages."""

import codecs
import gzip
import math
import os
import re
import reprlib
import zlib
from dataclasses import dataclass, replace
from pathlib import Path

from controller.errors import InputError

MAX_BYTES = 256_000_000
"""Size limit of one file, after decompression."""

_BOMLESS_UTF16 = ("utf_16_le", "utf_16_be")
"""Almost any even number of bytes is valid in these, so they also require frequent zero bytes."""
_BINARY_SIGNATURES = (
    (b"PK\x03\x04", "a workbook or ZIP archive, where text is expected; extract it"),
    (b"\xd0\xcf\x11\xe0", "an old or encrypted Excel workbook; save it as xlsx or CSV, with no password"),
    (b"\xfd7zXZ\x00", "compressed with xz; decompress it, or use gzip"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd; decompress it, or use gzip"),
    (b"\x1f\x8b", "gzipped twice; decompress it once"),
)
_NON_ASCII = re.compile("[^\x00-\x7f\xa0]")
"""Excludes the no-break space, which is the same byte in all common code pages."""


@dataclass(frozen=True)
class Text:
    """A decoded file, or a section of one."""

    source: str
    content: str
    """The text, with line endings normalised to LF."""
    notices: tuple[str, ...] = ()
    first_line: int = 1
    separator: str | None = None
    """The cell delimiter, if it is known; None to detect it from `content`."""

    def get_line_number(self, offset: int) -> int:
        return self.content.count("\n", 0, offset) + self.first_line


def format_value(value: object) -> str:
    """Format user input for a message: quoted, truncated, and with control characters escaped."""
    text = repr(value[:60]) if isinstance(value, str) else reprlib.repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def split_sheet_path(path: Path | str) -> tuple[str, str | None]:
    """Split `site.xlsx#Links` into file and sheet name, unless `path` itself is an existing file."""
    file, separator, sheet = str(path).rpartition("#")
    has_sheet = separator and not os.path.exists(path) and os.path.exists(file)
    return (file, sheet) if has_sheet else (str(path), None)


def read_bytes(path: Path | str, limit: int = MAX_BYTES) -> bytes:
    """Return the content of `path`, decompressed if gzipped. Decompression stops past `limit` bytes."""
    data = bytearray()
    try:
        with open(path, "rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            while len(data) <= limit and (chunk := stream.read(1 << 20)):
                data += chunk
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path}: the gzip file is damaged or truncated ({error})") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    if len(data) > limit:
        raise InputError(f"{path}: the content is larger than the limit of {limit / 1e6:g} MB")
    return bytes(data)


def read_text(path: Path | str, encoding: str | None = None, limit: int = MAX_BYTES) -> Text:
    return decode(read_bytes(path, limit), str(path), encoding)


def decode(data: bytes, source: str, encoding: str | None = None) -> Text:
    """Decode `data` as Unicode, or else in the code page `encoding`, which defaults to Windows-1252."""
    from charset_normalizer import from_bytes  # Imported lazily, to keep the CLI's start fast.

    def get_rank(name: str) -> int:
        # The library's own order prefers cp1252 or UTF-16 for some short UTF-8 texts, such as `1 2 °C`.
        return 2 if "utf_16" in name or b"\0" in data else name != "utf_8"

    for signature, description in _BINARY_SIGNATURES:
        if data.startswith(signature):
            raise InputError(f"{source}: this is {description}")
    try:
        code_page = codecs.lookup(encoding or "cp1252").name
    except LookupError:
        raise InputError(f"{source}: unknown encoding {format_value(encoding)}; try cp1251") from None
    candidates = ["utf_16", "utf_32", *(_BOMLESS_UTF16 if data[:400].count(0) > len(data[:400]) / 4 else ())]
    if not (encoding and data.isascii()):  # Text in a 7-bit encoding, such as ISO-2022-JP, is valid UTF-8.
        candidates += ["ascii", "utf_8"]
    if data.startswith(codecs.BOM_UTF8):
        code_page = encoding = "utf-8"
    # A table of numbers and symbols is not prose, so no threshold on the library's mess ratio applies.
    matches = from_bytes(data, cp_isolation=[*candidates, code_page], threshold=math.inf)
    # One match can list encodings that yield different texts, so `str(match)` is not reliable.
    names = [name for match in matches for name in match.could_be_from_charset]
    if encoding and not names:
        raise InputError(f"{source}: the text is not valid {code_page}; save it as UTF-8")
    detected = min(names, key=get_rank, default=code_page)
    content = data.decode(detected, "replace")  # Windows-1252 leaves five bytes undefined.
    content = content.lstrip("\ufeff").rstrip("\x1a")  # DOS programs end a file with Ctrl-Z.
    text = Text(source, content.replace("\r\n", "\n").replace("\r", "\n"))
    if "\0" in text.content:
        line = text.get_line_number(text.content.index("\0"))
        raise InputError(f"{source}, line {line}: a NUL byte; this is not a text file, or it is damaged")
    if not text.content or text.content.isspace():
        raise InputError(f"{source}: the file is empty")
    if encoding or detected != "cp1252" or not (character := _NON_ASCII.search(text.content)):
        return text
    notice = (
        f"{source} is not UTF-8 and was read as Windows-1252, which gives {format_value(character[0])} "
        f"on line {text.get_line_number(character.start())}; if that is wrong, save the file as UTF-8"
    )
    return replace(text, notices=(notice,))
