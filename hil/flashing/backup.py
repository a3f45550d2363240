"""Keep a board's files on the host while `flash --firmware` erases its flash.

main.py is restored last, so a board that has it either was never erased or has been restored completely.
Such a board may have run since the backup, and its files take precedence.
"""

import base64
import json
import os
from hashlib import sha256
from pathlib import Path

from controller.errors import InputError
from controller.files.atomic import create_file
from hil.flashing.connection import BoardError, Connection
from hil.flashing.inspection import MAIN_FILE, read_unique_id
from node_agent.settings import ARCHIVE_FILE

Files = dict[str, bytes]
"""Contents by path. The path of a directory ends with a slash."""

_VERSION = 1
_CHUNK_BYTES = 768  # The agent may still occupy most of the heap.
# This also runs on a MicroPython too old for the firmware. Only a mount point's entry has three items.
_SCRIPT = """
import os,hashlib,binascii
def list_paths(directory):
 paths=[]
 for entry in list(os.ilistdir(directory[:-1] or '/')):
  path=directory+entry[0]
  if entry[1]!=0x4000:paths.append(path)
  elif len(entry)>3:paths+=[path+'/']+list_paths(path+'/')
 return paths
def hash_file(path):
 digest=hashlib.sha256()
 with open(path,'rb') as file:
  for block in iter_blocks(file):digest.update(block)
 return digest.digest()
def iter_blocks(file):
 while True:
  block=file.read(512)
  if not block:return
  yield block
"""


def get_backup_directory() -> Path:
    """It does not depend on the working directory, so that every later `flash` finds a backup."""
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "motewise/boards"


def get_backup_path(unique_id: bytes) -> Path:
    return get_backup_directory() / f"{unique_id.hex()}.json"


def save_backup(board: Connection) -> Files:
    """Store the files of `board` and return them. The backup of an unfinished restore is kept instead."""
    path = get_backup_path(read_unique_id(board))
    if (files := _load_pending(board, path)) is not None:
        return files
    files = {name: _download_file(board, name) for name in _list_paths(board) if name != ARCHIVE_FILE}
    encoded = {name: base64.b64encode(data).decode() for name, data in files.items()}
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        create_file(path, json.dumps({"version": _VERSION, "files": encoded}), 0o600)
    except OSError as error:
        raise InputError(f"{path}: cannot store the board's files: {error.strerror}") from None
    return files


def restore_backup(board: Connection) -> bool:
    """Write the backup of `board`, if it needs one, and then delete it. Return whether it needed one."""
    path = get_backup_path(read_unique_id(board))
    if (files := _load_pending(board, path)) is None:
        return False
    try:
        for name in sorted(files, key=lambda name: name == MAIN_FILE):
            if name.endswith("/"):
                board.make_directories(name)
                continue
            board.write(name, files[name])
            _verify_file(board, name, files[name])
    except BoardError as error:
        raise BoardError(f"{error}; its files are kept in {path} until `flash` restores them") from None
    path.unlink()
    return True


def _load_pending(board: Connection, path: Path) -> Files | None:
    """Return the backup at `path` if `board` lacks its files. A backup that it does not need is deleted."""
    try:
        document = json.loads(path.read_bytes())
        if document["version"] != _VERSION:
            raise ValueError(f"version {document['version']}")
        files = {name: base64.b64decode(text) for name, text in document["files"].items()}
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{path}: cannot read the backup of this board's files: {error}") from None
    if MAIN_FILE not in _list_paths(board):
        return files
    if (
        MAIN_FILE not in files
        or board.evaluate(f"hash_file({MAIN_FILE!r})") != sha256(files[MAIN_FILE]).digest()
    ):
        raise BoardError(
            f"its main.py differs from that in its backup {path}; "
            "remove main.py to restore the backup, or the backup to keep the board's files"
        )
    path.unlink()
    return None


def _list_paths(board: Connection) -> list[str]:
    board.run(_SCRIPT)
    return list(board.evaluate("list_paths('/')"))


def _download_file(board: Connection, name: str) -> bytes:
    data = bytearray()
    if not name.endswith("/"):
        board.run(f"f=open({name!r},'rb')")
        while chunk := board.evaluate(f"binascii.hexlify(f.read({_CHUNK_BYTES}))"):
            data += bytes.fromhex(chunk.decode())
        board.run("f.close()")
        _verify_file(board, name, bytes(data))
    return bytes(data)


def _verify_file(board: Connection, name: str, data: bytes) -> None:
    if board.evaluate(f"hash_file({name!r})") != sha256(data).digest():
        raise BoardError(f"{name} was corrupted in transfer; check the cable and power, then retry")
