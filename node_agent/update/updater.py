"""Receives and verifies a package, and builds the new image beside the old. All state is in flash."""

import json
import struct
from hashlib import sha256

from node_agent.settings import DEFERRED_REQUEST_FILE
from node_agent.update.selector import OUTCOME_FILE, TRIAL_FILE
from node_agent.update.signature import verify_signature
from protocol import update

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Iterator
    from typing import BinaryIO

    from node_agent.update.interface import Files

PUBLIC_KEY_FILE = "update.pub"
DESCRIPTION_FILE = "description"

_BLOCK_BYTES = 256
_MAX_BOUNDS = 17  # Range limits per reply, so that it fits the smallest datagram.
_SETTINGS = "settings.json"
_DOWNLOAD = "download"
_REFUSAL = "refusal"
_DEFERRED_REQUEST = "state/" + DEFERRED_REQUEST_FILE


def _read_blocks(source: "BinaryIO") -> "Iterator[bytes]":
    while block := source.read(_BLOCK_BYTES):
        yield block


def _copy_stream(source: "BinaryIO", sink: "Callable[[bytes], object]", size: int) -> None:
    while block := source.read(min(size, _BLOCK_BYTES)):
        sink(block)
        size -= len(block)


class Updater:
    """Handles the controller's update requests. An instance may be reused or created per burst.

    `release` is the running firmware's release, and `mpy` the .mpy version that the interpreter loads.
    Once `restart` is true, send the reply and reset the board.
    """

    def __init__(self, files: "Files", release: int, mpy: int) -> None:
        self._files = files
        self._release = release
        self._mpy = mpy
        self._can_defer = True
        self.restart = False

    def handle_deferred_request(self) -> None:
        """Finish the work that ran out of heap beside the agent. The controller asks for the result."""
        self._can_defer = False
        try:
            self.handle_requests([self._files.read(_DEFERRED_REQUEST)])
        finally:
            self._files.remove(_DEFERRED_REQUEST)

    def handle_requests(self, requests: list[bytes]) -> bytes | None:
        """Consume `requests`, and return the last reply that is due. A malformed request is ignored.

        Consecutive chunks are written together, since each append to a file erases a flash block.
        """
        runs: list[tuple[int, bytes, int, int, list[bytes]]] = []
        next_chunk = None
        while requests:
            try:
                kind, tag, (burst, offset), data = update.decode(requests.pop(0))
            except ValueError:
                continue
            start, blocks = runs.pop()[3:] if (kind, tag, offset) == next_chunk else (offset, [])
            runs.append((kind, tag, burst, start, blocks + [data]))
            next_chunk = (kind, tag, offset + len(data)) if kind == update.CHUNK and not burst else None
        reply = None
        while runs:
            reply = self._handle_request(*runs.pop(0)) or reply
        return reply

    def _handle_request(
        self, kind: int, tag: bytes, burst: int, offset: int, blocks: list[bytes]
    ) -> bytes | None:
        files = self._files
        trial = files.read(TRIAL_FILE)
        record = trial or files.read(OUTCOME_FILE)
        state, record_tag, numbers, detail = update.decode(record) if record else (0, b"", [0], b"")
        serial = numbers[0]
        bounds: list[int] = []
        try:
            if kind == update.CONFIRM and state == update.ON_TRIAL and tag == record_tag:
                state = update.CONFIRMED
                files.write(OUTCOME_FILE, update.encode(state, tag, numbers))
                files.remove(TRIAL_FILE)
                self._remove_temp_files(_DOWNLOAD)
            elif trial or (tag == record_tag and kind != update.DESCRIBE):
                tag = record_tag
            elif files.get_size(PUBLIC_KEY_FILE) < 0:
                state, detail = update.NO_KEY, b""
            elif kind == update.DESCRIBE:
                files.remove(_REFUSAL)  # A new session may offer the same package again.
                description = files.read(DESCRIPTION_FILE) or self._build_description(serial)
                state, tag = update.DESCRIPTION, update.compute_tag(description)
                bounds = [offset, len(description)]
                detail = description[offset : offset + sum(blocks[0])]
            elif (refusal := files.read(_REFUSAL))[1:] == tag:
                state, detail = refusal[0], b""
            else:
                state, detail = self._receive_chunk(tag, offset, blocks, burst, serial, bounds), b""
        except (OSError, MemoryError) as error:
            if trial or files.get_size(TRIAL_FILE) >= 0:
                return None  # Both images are still needed. The controller asks again.
            if self._can_defer and isinstance(error, MemoryError):
                files.write(_DEFERRED_REQUEST, update.encode(kind, tag, [1, 0], b""))
                self.restart = True
                return None
            state, detail = self._refuse_package(tag, update.NO_SPACE), b""
        self.restart |= state == update.STAGED
        return update.encode(state, tag, [burst] + bounds[:_MAX_BOUNDS], detail) if burst else None

    def _remove_temp_files(self, extra_name: str) -> None:
        self._files.remove(extra_name)
        for name in (DESCRIPTION_FILE, "lib.old", "lib.new", _SETTINGS + ".old", _SETTINGS + ".new"):
            self._files.remove(name)

    def _refuse_package(self, tag: bytes, reason: int) -> int:
        try:
            self._remove_temp_files(_DOWNLOAD)
            self._files.write(_REFUSAL, bytes([reason]) + tag)
        except OSError:
            pass  # The reply still carries the reason.
        return reason

    def _hash_file(self, path: str, prefix: str = "", start: int = 0) -> bytes:
        digest = sha256(prefix.encode())
        with self._files.open(path, "rb") as file:
            file.seek(start)
            _copy_stream(file, digest.update, update.MAX_PACKAGE_BYTES)
        return digest.digest()

    def _build_description(self, serial: int) -> bytes:
        """The result is cached in flash, since it is slow to compute and spans several replies."""
        files = self._files
        fingerprints = extension = b""
        for name in files.list_files("lib"):
            digest = self._hash_file("lib/" + name, name + "\n")
            fingerprints += digest[: update.FINGERPRINT_BYTES]
            if name == update.EXTENSION:
                extension = digest
        settings = json.loads(files.read(_SETTINGS))
        for name in ("wifi", "uplink"):  # Omit their passwords.
            if name in settings:
                settings[name] = {"module": settings[name]["module"]}
        text = json.dumps(settings, separators=(",", ":")).encode()
        fields = [self._hash_file(_SETTINGS), extension, fingerprints, text]
        description = update.encode_description([self._mpy, self._release, serial], fields)
        files.write(DESCRIPTION_FILE, description)
        return description

    def _receive_chunk(
        self, tag: bytes, offset: int, blocks: list[bytes], burst: int, serial: int, bounds: list[int]
    ) -> int:
        """Store `blocks` at `offset`. At the end of a burst, put the received ranges' limits in `bounds`."""
        files = self._files
        directory = _DOWNLOAD + "/" + tag.hex()
        package = directory + "/0"  # An out-of-order chunk is stored in a sibling file, named by its offset.
        if files.get_size(directory) < 0:
            files.remove(_DOWNLOAD)

        def store_chunk(offset: int, size: int, blocks: "Iterable[bytes]") -> int:
            received = max(0, files.get_size(package))
            if offset <= received:
                path, overlap = package, received - offset
                received = max(received, offset + size)
            else:
                path, overlap = directory + "/" + str(offset), 0
                if (
                    files.get_size(path) >= size
                    or len(files.list_files(directory)) > update.MAX_PENDING_CHUNKS
                ):
                    return received
                files.remove(path)
            if size > overlap and offset < update.MAX_PACKAGE_BYTES:
                with files.open(path, "ab") as file:
                    for block in blocks:
                        file.write(block[overlap:])
                        overlap = max(0, overlap - len(block))
            return received

        bounds.append(store_chunk(offset, sum(map(len, blocks)), blocks))
        blocks.clear()  # Frees the heap for building the image.
        if not burst:
            return update.RECEIVING
        for offset in sorted(map(int, files.list_files(directory))):
            path = directory + "/" + str(offset)
            if offset > bounds[-1]:
                bounds += [offset, offset + files.get_size(path)]
            elif offset > bounds[0]:
                bounds[-1] = max(bounds[-1], offset + files.get_size(path))
            elif offset:
                with files.open(path, "rb") as file:
                    bounds[0] = store_chunk(offset, files.get_size(path), _read_blocks(file))
                files.remove(path)
        if bounds[0] < update.BODY_OFFSET:
            return update.RECEIVING
        state = self._verify_and_stage(package, tag, serial)
        return self._refuse_package(tag, state) if state > update.STAGED else state

    def _verify_and_stage(self, package: str, tag: bytes, last_serial: int) -> int:
        """The header is verified as soon as it has arrived, so a refusal costs one burst."""
        files = self._files
        with files.open(package, "rb") as file:
            signature = file.read(update.SIGNATURE_BYTES)
            header = file.read(update.BODY_OFFSET - update.SIGNATURE_BYTES)
        fields = struct.unpack(update.HEADER, header)
        magic, mpy, release, serial, trial_s, size, settings, body, image = fields
        if magic != update.MAGIC or not verify_signature(files.read(PUBLIC_KEY_FILE), signature, header):
            return update.BAD_SIGNATURE
        if mpy != self._mpy:
            return update.MPY_MISMATCH
        if release < self._release or serial <= last_serial:
            return update.DOWNGRADE
        if settings != self._hash_file(_SETTINGS):
            return update.SETTINGS_MISMATCH
        if files.get_size(package) < size:
            return update.RECEIVING
        if self._hash_file(package, "", update.BODY_OFFSET) != body or self._build_image(package) != image:
            return update.HASH_MISMATCH
        files.write(TRIAL_FILE, update.encode(update.STAGED, tag, [serial, trial_s, 0, 0]))
        return update.STAGED

    def _build_image(self, package: str) -> bytes:
        """Write the new image, and return its hash as read back from flash."""
        files = self._files
        self._remove_temp_files(_REFUSAL)

        def copy(source: "BinaryIO", name: str, size: int) -> None:
            with files.open("lib.new/" + name, "wb") as file:
                _copy_stream(source, file.write, size)

        with files.open(package, "rb") as file:
            file.seek(update.BODY_OFFSET)
            body = files.inflate(file)
            retained, changes = json.loads(body.readline())
            while line := body.readline():
                copy(body, *json.loads(line))
        del body  # Frees the decompression window.
        for index, name in enumerate(files.list_files("lib")):
            if index in retained:
                with files.open("lib/" + name, "rb") as file:
                    copy(file, name, update.MAX_PACKAGE_BYTES)
        settings = json.loads(files.read(_SETTINGS))
        for name, value in changes.items():
            settings[name] = value
            if value is None:
                del settings[name]
        files.write(_SETTINGS + ".new", json.dumps(settings).encode())
        image = sha256()
        for name in files.list_files("lib.new"):
            image.update(self._hash_file("lib.new/" + name, name + "\n"))
        return image.digest()
