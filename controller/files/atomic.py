"""Atomic file creation and replacement."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from controller.errors import InputError
from controller.files.text import split_sheet_path


def check_no_overwrite(output: Path | str, inputs: Iterable[Path | str | None]) -> None:
    for source in (split_sheet_path(path)[0] for path in inputs if path):
        if os.path.exists(source) and os.path.exists(output) and os.path.samefile(source, output):
            raise InputError(f"the output {output} would overwrite the input {source}; choose another name")


def create_file(path: Path, text: str, mode: int) -> bool:
    """Create `path` unless it exists, and return whether it was created. An OSError leaves no file.

    Of concurrent callers one succeeds. If hard links are supported, the others see a complete file.
    """
    if os.path.lexists(path):
        return False
    temporary_path = _make_temporary_path(path)
    try:
        _write_exclusive(temporary_path, text, mode)
        try:
            os.link(temporary_path, path)
        except OSError:  # `path` exists by now, or the file system (FAT) has no hard links.
            return _write_exclusive(path, text, mode)
    finally:
        if os.path.lexists(temporary_path):
            temporary_path.unlink()
    return True


def _make_temporary_path(path: Path) -> Path:
    return path.with_name(f".motewise-{secrets.token_hex(6)}.tmp")


def _write_exclusive(path: Path, text: str, mode: int) -> bool:
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
    except FileExistsError:
        return False
    try:
        with os.fdopen(descriptor, "w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(descriptor)
    except OSError:
        path.unlink()
        raise
    return True


@contextmanager
def open_atomic(path: Path | str) -> Iterator[TextIO]:
    """Yield a stream whose content replaces `path` when the block exits without an exception."""
    try:
        if os.path.exists(path) and not os.path.isfile(path):
            # A pipe or a device must be written to, never renamed over.
            with open(path, "w", encoding="utf-8", newline="") as stream:
                yield stream
            return
        target = Path(os.path.realpath(path))
        temporary_path = _make_temporary_path(target)
        try:
            with open(temporary_path, "x", encoding="utf-8", newline="") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            if target.exists():
                shutil.copymode(target, temporary_path)
            os.replace(temporary_path, target)
        finally:
            temporary_path.unlink(missing_ok=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None
