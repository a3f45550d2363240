"""What the bench's interpreter is built from. `.ci/chip` runs this file to get the names and the path."""

import ast
import hashlib
import os
import sys
from functools import cache
from pathlib import Path

_HERE = Path(__file__).resolve().parent


def format_builtin_names():
    """Return the identifiers of the bench's scripts and stand-ins, as definitions of built-in strings."""
    scripts = [*_HERE.glob("device/*.py"), *_HERE.parent.glob("standins/*.py")]
    nodes = [node for script in scripts for node in ast.walk(ast.parse(script.read_text()))]
    names = {getattr(node, field, None) for node in nodes for field in ("id", "attr", "arg", "name")}
    return "".join(f"Q({name})\n" for name in sorted(names - {None}))


@cache
def get_firmware_path():
    """Return where the build of the present port and names is cached."""
    sources = b"".join(file.read_bytes() for file in sorted((_HERE / "port").iterdir()))
    digest = hashlib.sha256(sources + format_builtin_names().encode())
    cache_directory = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return cache_directory / "motewise/chip" / f"{digest.hexdigest()[:12]}.elf"


if __name__ == "__main__":
    print({"names": format_builtin_names, "path": get_firmware_path}[sys.argv[1]]())
