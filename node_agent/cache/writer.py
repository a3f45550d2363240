"""Packs the board's files into the boot cache. A cache that is already up to date is only read.

The ROMFS image follows extmod/vfs_rom.c. A record is a kind, a length and a payload:

    image | directory `motewise` | padding | file `table` | padding

The table starts a sector, so that it can be replaced while the code runs from the other sectors.
"""

import os

import vfs

from node_agent.settings import ARCHIVE_FILE, HOME, ROM_HOME, STATE_DIRECTORY, TABLE_FILE

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Any

    Tree = list[tuple[str, "str | Tree"]]
    """Names, each with the path of a file or the entries of a directory."""
    Pieces = list[bytes | str]
    """Literal bytes, and paths that stand for their files' contents."""

_MAGIC = b"\xd2\xcd\x31"
_PADDING, _DATA, _DIRECTORY, _FILE = 1, 2, 4, 5
_HEAD_BYTES = 4
_TABLE_REGION_BYTES = 20_480  # The table file holds two tables of 8 KiB at most.
_CHUNK_BYTES = 512
_RESERVED_BYTES = 200_000  # For the state files, and an update's package and second image.
_DIRECTORY_MODE = 0x4000
_LORA_PACKAGE = "/lib/lora"

# Arguments of `vfs.rom_ioctl`, and of a block device's `ioctl`.
_SEGMENT_COUNT, _GET_SEGMENT = 1, 2
_BLOCK_SIZE, _BLOCK_ERASE = 5, 6


def _list_tree(directory: str) -> "Tree":
    tree: Tree = []
    for entry in sorted(os.ilistdir(directory)):  # type: ignore[attr-defined]
        path = directory + "/" + entry[0]
        tree.append((entry[0], _list_tree(path) if entry[1] == _DIRECTORY_MODE else path))
    return tree


def _list_cached_files() -> "Tree":
    library = _list_tree(HOME + "/lib")
    try:
        library.append(("lora", _list_tree(_LORA_PACKAGE)))
    except OSError:
        pass
    return [("lib", library), ("settings.json", HOME + "/settings.json"), ("key", HOME + "/key")]


def _get_size(pieces: "Pieces") -> int:
    return sum(os.stat(piece)[6] if isinstance(piece, str) else len(piece) for piece in pieces)


def _iter_chunks(pieces: "Pieces") -> "Iterator[bytes]":
    for piece in pieces:
        if isinstance(piece, str):
            with open(piece, "rb") as file:
                while chunk := file.read(_CHUNK_BYTES):
                    yield chunk
        else:
            yield piece


def _encode_length(length: int) -> bytes:
    """Always three bytes, which the format allows."""
    return bytes((0x80 | length >> 14, 0x80 | length >> 7 & 0x7F, length & 0x7F))


def _encode_head(kind: int, length: int) -> bytes:
    return bytes((kind,)) + _encode_length(length)


def _encode_entry(name: str, content: "str | Tree") -> "tuple[Pieces, int]":
    """Return the ROMFS record of a file or directory, and its size."""
    label = bytes((len(name),)) + name.encode()
    pieces: Pieces = []
    if isinstance(content, str):
        kind, size = _FILE, _get_size([content])
        pieces, size = [_encode_head(_DATA, size), content], _HEAD_BYTES + size
    else:
        kind, size = _DIRECTORY, 0
        for entry in content:
            record, record_size = _encode_entry(*entry)
            pieces, size = pieces + record, size + record_size
    size += len(label)
    pieces.insert(0, _encode_head(kind, size) + label)
    return pieces, _HEAD_BYTES + size


def _get_partition() -> "Any":
    """Return the ROMFS partition, or None if there is none or it holds another program's files."""
    if not (hasattr(vfs, "rom_ioctl") and vfs.rom_ioctl(_SEGMENT_COUNT) > 0):
        return None
    partition = vfs.rom_ioctl(_GET_SEGMENT, 0)
    if not hasattr(partition, "writeblocks"):
        return None
    head = bytes(memoryview(partition)[:24])
    return partition if head[:3] != _MAGIC or b"\x08motewise" in head else None


def _holds(partition: "Any", offset: int, pieces: "Pieces") -> bool:
    contents = memoryview(partition)
    for chunk in _iter_chunks(pieces):
        if contents[offset : offset + len(chunk)] != chunk:
            return False
        offset += len(chunk)
    return True


def _program(partition: "Any", offset: int, pieces: "Pieces") -> None:
    """Write and verify `pieces` from `offset`. Each sector is erased first, the one at `offset` whole."""
    sector_bytes, position = partition.ioctl(_BLOCK_SIZE, 0), offset
    next_sector = offset // sector_bytes
    for chunk in _iter_chunks(pieces):
        while next_sector * sector_bytes < position + len(chunk):
            partition.ioctl(_BLOCK_ERASE, next_sector)
            next_sector += 1
        partition.writeblocks(position // sector_bytes, chunk, position % sector_bytes)
        position += len(chunk)
    if not _holds(partition, offset, pieces):
        raise OSError("ROMFS differs from what was written")


def _erase_used_sectors(partition: "Any", end: int, size: int) -> None:
    """Erase the whole sectors in the `size` bytes before `end`, where a longer image has left its key."""
    sector_bytes = partition.ioctl(_BLOCK_SIZE, 0)
    for sector in range((end - size - 1) // sector_bytes + 1, end // sector_bytes):
        if not _holds(partition, sector * sector_bytes, [b"\xff" * _CHUNK_BYTES]):
            partition.ioctl(_BLOCK_ERASE, sector)


def _get_image_bytes(partition: "Any") -> int:
    """The image extends to the end of the partition, or as far as three length bytes reach."""
    return min(len(memoryview(partition)), 1 << 21)


def write_romfs() -> bool:
    """Bring the code in ROMFS up to date, and mount it. Return False if the board cannot use ROMFS."""
    partition = _get_partition()
    if partition is None:
        return False
    pieces, size = _encode_entry(ROM_HOME.split("/")[-1], _list_cached_files())
    image_bytes = _get_image_bytes(partition)
    padding_bytes = image_bytes - _TABLE_REGION_BYTES - 2 * len(_MAGIC) - size - _HEAD_BYTES
    if padding_bytes < 0:
        return False
    pieces.insert(0, _encode_length(image_bytes - 2 * len(_MAGIC)))
    pieces.append(_encode_head(_PADDING, padding_bytes))
    if not (_holds(partition, 0, [_MAGIC]) and _holds(partition, len(_MAGIC), pieces)):
        try:
            vfs.umount("/rom")
        except OSError:
            pass
        # MicroPython mounts the image only if it has the magic, so that is cleared first and written last.
        partition.writeblocks(0, bytes(len(_MAGIC)), 0)
        _program(partition, len(_MAGIC), pieces)
        _erase_used_sectors(partition, image_bytes - _TABLE_REGION_BYTES, padding_bytes)
        partition.writeblocks(0, _MAGIC, 0)
        vfs.mount(vfs.VfsRom(partition), "/rom")
    return True


def write_table() -> None:
    """Copy the table file into the last sectors of the image that `write_romfs` wrote."""
    partition = _get_partition()
    pieces, size = _encode_entry(TABLE_FILE, STATE_DIRECTORY + "/" + TABLE_FILE)
    pieces.append(_encode_head(_PADDING, _TABLE_REGION_BYTES - size - _HEAD_BYTES))
    offset = _get_image_bytes(partition) - _TABLE_REGION_BYTES
    if not _holds(partition, offset, pieces):
        _program(partition, offset, pieces)


def _iter_files(tree: "Tree", directory: str) -> "Iterator[tuple[str, str]]":
    for name, content in tree:
        if isinstance(content, str):
            yield directory + "/" + name, content
        else:
            yield from _iter_files(content, directory + "/" + name)


def write_archive() -> None:
    """Bring the archive that `ArchiveFileSystem` reads up to date. littlefs commits it when it is closed."""
    index, offset = b"", 0
    pieces: Pieces = []
    for name, path in _iter_files(_list_cached_files(), ""):
        size = _get_size([path])
        index += f"\n{name}\0{offset:06x}{size:06x}".encode()
        offset += size
        pieces.append(path)
    pieces.insert(0, len(index).to_bytes(2, "big") + index)
    try:
        with open(ARCHIVE_FILE, "rb") as file:
            if all(file.read(len(chunk)) == chunk for chunk in _iter_chunks(pieces)):
                return
    except OSError:
        pass
    try:
        with open(ARCHIVE_FILE, "wb") as file:
            for chunk in _iter_chunks(pieces):
                file.write(chunk)
        status = os.statvfs(HOME)
        if status[0] * status[3] < _RESERVED_BYTES:
            raise OSError("the archive leaves less than _RESERVED_BYTES free")
    except OSError:
        os.remove(ARCHIVE_FILE)  # The state files and updates need the space more.
        raise
