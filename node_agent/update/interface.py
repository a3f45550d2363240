"""The updater's file system interface. Only type checkers import this file; it is not copied to boards."""

from typing import BinaryIO, Protocol


class Files(Protocol):
    """Names are relative to the firmware's root directory. Any call may raise OSError.

    On power loss a rename is atomic, and a file has the content that it had when last closed.
    """

    def open(self, name: str, mode: str) -> BinaryIO:
        """`mode` is "rb", "wb" or "ab". Writing creates missing parent directories."""

    def inflate(self, file: BinaryIO) -> BinaryIO:
        """Return a decompressing reader for the zlib stream at the current position of `file`."""

    def read(self, name: str) -> bytes:
        """Return empty bytes if the file does not exist."""

    def write(self, name: str, data: bytes) -> None:
        """Replace the file atomically."""

    def get_size(self, name: str) -> int:
        """Return -1 if no such file or directory exists."""

    def list_files(self, directory: str) -> list[str]:
        """Return the sorted relative paths of all files under `directory`, recursively."""

    def rename(self, name: str, new_name: str) -> None:
        """Rename a file or a directory."""

    def remove(self, name: str) -> None:
        """Remove a file, or a directory recursively, if it exists."""
