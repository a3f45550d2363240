"""Build a board's bytecode files, and map its tracebacks back to the source."""

import ast
import re
import subprocess
import tempfile
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

import mpy_cross

import node_agent
from controller.errors import InputError
from hil.flashing.layout import ENTRY_POINTS, GATEWAY, GATEWAY_ONLY, INTERFACES, LAYOUT, PINS, RUNTIME
from hil.flashing.linker import LinkedFile, link_program, symbolicate
from node_agent.settings import HOME, OVERLAY_DIRECTORY

MPY_VERSION = 6
LIBRARY = "/motewise/lib"
EXTENSION_FILE = f"{LIBRARY}/node_agent/extension.mpy"
MAX_EXTENSION_BYTES = 100_000

_ROOT = Path(node_agent.__file__).parent.parent
_PACKAGES = ("node_agent", "protocol")
_KEEP_LINES = "-O2"
_DROP_LINES = "-O3"


def _get_interface_names(source: str) -> set[str]:
    classes = (node for node in ast.parse(source).body if isinstance(node, ast.ClassDef))
    return {
        member.name if isinstance(member, ast.FunctionDef) else ast.unparse(member.target)
        for cls in classes
        for member in cls.body
        if isinstance(member, (ast.FunctionDef, ast.AnnAssign))
    }


def link_firmware(gateway: bool, extra: Iterable[str] = ()) -> dict[str, LinkedFile]:
    """Link all files of a role, with every driver, so that a change of sensors alters no other file."""
    files = (file.relative_to(_ROOT) for package in _PACKAGES for file in (_ROOT / package).rglob("*.py"))
    sources = {
        ".".join(file.with_suffix("").parts).removesuffix(".__init__"): (_ROOT / file).read_text("utf-8")
        for file in files
    }
    external = {name for module in INTERFACES for name in _get_interface_names(sources.pop(module))}
    if not gateway:
        del sources[GATEWAY]
    return link_program(sources, LAYOUT, frozenset(external.union(extra)), None if gateway else GATEWAY_ONLY)


_link_cached = cache(link_firmware)


def list_driver_modules(settings: dict[str, Any]) -> list[str]:
    entries = [settings["radio"], settings.get("uplink"), settings.get("wifi"), settings.get("battery")]
    return [f"node_agent.{entry['module']}" for entry in entries + settings["sensors"] if entry]


def select_modules(settings: dict[str, Any]) -> dict[str, LinkedFile]:
    """Return the boot code, the drivers that `settings` name, and their transitive imports."""
    pending = [*ENTRY_POINTS, *LAYOUT.overlays, *list_driver_modules(settings)]
    files, selected = _link_cached("uplink" in settings), {}
    while pending:
        module = pending.pop()
        if module in files and module not in selected:
            selected[module] = files[module]
            # The runtime imports the pins only when an extension asks for one.
            excluded = {PINS} if module == RUNTIME and not settings["extension"] else set()
            pending += files[module].imports - excluded
    return dict(sorted(selected.items()))


def decode_crash(crash: str, settings: dict[str, Any]) -> str:
    """Translate the traceback `crash` from a board that runs this release into source names and lines."""
    files = {_get_basename(module): file for module, file in select_modules(settings).items()}
    return symbolicate(crash, files)


def _get_basename(module: str) -> str:
    return module.rpartition(".")[2]


def run_mpy_cross(source: bytes, name: str, optimisation: str) -> bytes:
    with tempfile.TemporaryDirectory() as directory:
        source_file, output = Path(directory, "source.py"), Path(directory, "source.mpy")
        source_file.write_bytes(source)
        mpy_cross.fix_perms()
        command = [mpy_cross.mpy_cross, optimisation, "-s", name, "-o", output, source_file]
        result = subprocess.run(command, capture_output=True, text=True, timeout=60)
        if result.returncode:
            line = re.search(r"line \d+", result.stderr)
            raise InputError(
                f"{name}, {line[0] if line else 'unknown line'}: {result.stderr.splitlines()[-1]}"
            )
        return output.read_bytes()


@cache
def _compile_module(module: str, text: str, keeps_lines: bool) -> bytes:
    return run_mpy_cross(text.encode(), _get_basename(module), _KEEP_LINES if keeps_lines else _DROP_LINES)


def _get_path(module: str) -> str:
    directory = HOME + OVERLAY_DIRECTORY if module in LAYOUT.overlays else LIBRARY
    return f"{directory}/{module.replace('.', '/')}.mpy"


def build_image(settings: dict[str, Any]) -> dict[str, bytes]:
    """Return the bytecode files, keyed by their path on the board."""
    return {
        _get_path(module): _compile_module(module, file.text, bool(file.source_map))
        for module, file in select_modules(settings).items()
    }


def compile_extension(path: Path) -> bytes:
    """Compile the user's extension at `path`, with assertions enabled."""
    try:
        with path.open("rb") as file:
            source = file.read(MAX_EXTENSION_BYTES + 1).removeprefix(b"\xef\xbb\xbf")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(source) > MAX_EXTENSION_BYTES:
        raise InputError(f"{path}: an extension may have {MAX_EXTENSION_BYTES:,} bytes at most")
    compiled = run_mpy_cross(source, path.name, "-O0")
    if not re.search(rb"^def setup\(", source, re.MULTILINE):
        raise InputError(f"{path}: an extension must define `setup(mote)`")
    return compiled
