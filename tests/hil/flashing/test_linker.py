"""Linked code must behave as its source does, with CPython running the source as the oracle."""

import builtins
import re
import traceback
from dataclasses import replace
from pathlib import Path
from types import ModuleType, SimpleNamespace
from unittest.mock import Mock

import pytest

from hil.flashing import diagnosis, image
from hil.flashing.linker import Layout, link_program, symbolicate
from testing.chaos.run import ChaosRun

SOURCES = {
    "app": "def cold(name): return lambda definition: definition",
    "app.loader": """
import sys
def fetch(name):
    for other in [other for other in sys.modules if other.startswith("cold") and other != name]:
        del sys.modules[other]
    return __import__(name)
""",
    "app.units": """
import struct
from app import cold
STEP = 2 * 3
_TWICE = STEP << 1
LOW = -3
@cold("b")
def pack(STEP, *more):
    return struct.pack("B", STEP + _TWICE + len(more))
@cold("b")
def unused():
    return "dead weight"
""",
    "app.main": """
from app import cold, units
from app.units import STEP, pack
calls = 0
def count():
    global calls
    calls += 1
class Counter:
    RETAINED = "_total shown"
    shown: int = STEP
    doubled = shown * 2 + units.LOW ** 2
    @property
    def size(self):
        return self._size + self.doubled
    @size.setter
    def size(self, value):
        self._size = value
    def __init__(self, start: int, step: int = 1) -> None:
        self._total, self._step = start, step
    @cold("a")
    def add(self, times, size=2):
        count()
        def bump(times):
            nonlocal size
            size += times
        bump(1)
        self._total += sum(self._step * size for STEP in range(times) if STEP < units.STEP)
        return self._listed([STEP for pack in (1,)])
    @cold("b")
    def _listed(self, more):
        return [getattr(self, name) for name in self.RETAINED.split()] + more + [1 // self._step]
    def pack(self):
        return "dead method"
class Other(Counter):
    def add(self, times, size=2):
        self.extra = self.size = times
        return super().add(times, size) + [self.size, hasattr(self, "extra")]
def main(step):
    return Other(10, step=step).add(9), pack(1, 2), (lambda pack: pack)(calls)
""",
}
SEED = 10  # Deep sleep, with a wipe, a restore, a duplicate address, a new mote and a partition.
LAYOUT = Layout(
    get_file=lambda module: "app.main",
    is_internal=lambda module: True,
    keeps_lines=lambda file: False,
    fixed=frozenset({"main"}),
    overlays={"cold_a": "a", "cold_b": "b"},
    prelude="",
    marker="app:cold",
    loader="app.loader:fetch",
)


def make_importer(texts, stand_ins=None):
    """Return an import function for `texts`, isolated from the modules of this process."""
    modules = {}
    stand_ins = {"sys": SimpleNamespace(path=[], modules=modules), **(stand_ins or {})}
    compiled = {name: compile(text, name, "exec") for name, text in texts.items()}

    def load(name, _globals=None, _locals=None, names=(), _level=0):
        if name in stand_ins:
            return stand_ins[name]
        submodules = {item: load(f"{name}.{item}") for item in names or () if f"{name}.{item}" in texts}
        if name not in texts:
            return SimpleNamespace(**submodules) if submodules else __import__(name, fromlist=names)
        if (module := modules.get(name)) is None:
            module = modules[name] = ModuleType(name)
            module.__builtins__ = vars(builtins) | {"__import__": load}
            exec(compiled[name], vars(module))
        vars(module).update(submodules)
        return module

    return load


def get_texts(files):
    return {name: file.text for name, file in files.items()}


def link_edited(old, new):
    return link_program({name: text.replace(old, new) for name, text in SOURCES.items()}, LAYOUT, frozenset())


def test_linking_preserves_result_and_strips_names_and_dead_code():
    texts = get_texts(link_program(SOURCES, LAYOUT, frozenset()))
    assert make_importer(texts)("app.main").main(5) == make_importer(SOURCES)("app.main").main(5)
    assert texts.keys() == {"app.main", "cold_a", "cold_b"} and "sum(" not in texts["app.main"]
    assert not [
        word
        for word in ("_total", "_TWICE", "Counter", "dead weight", "@cold", "definition")
        if word in "".join(texts.values())
    ]


def test_parallel_assignment_has_no_tuple_brackets():
    main = "def main(a, b):\n a, b = b, (a, b)\n c, = a,\n a, b, c = (d := b), c, d\n return a, b, c"
    sources = {"app": "", "app.main": main}
    texts = get_texts(link_program(sources, replace(LAYOUT, overlays={}), frozenset()))
    assert make_importer(texts)("app.main").main(1, 2) == ((1, 2), 2, (1, 2))
    assert re.search(r"(\w+), (\w+) = \2, \(\1, \2\)\n", texts["app.main"])


def test_traceback_is_symbolicated():
    files = link_program(SOURCES, LAYOUT, frozenset())
    with pytest.raises(ZeroDivisionError) as raised:
        make_importer(get_texts(files))("app.main").main(0)
    symbolicated = symbolicate("".join(traceback.format_tb(raised.tb)[1:]), files).replace("app.main.", "")
    either = "Counter.add or Other.add"  # A method and its override have one name.
    assert [line.removeprefix("  In ") for line in symbolicated.splitlines()] == [
        *("main", either, either, "Counter.add", "Counter._listed")
    ]


def test_variable_shared_between_files_is_rejected():
    with pytest.raises(LookupError, match="only a copy of the variable"):
        link_edited("def count", '@cold("a")\ndef count')


ROLES = """
class Node:
    def __init__(self, board):
        self.gateway = None
        if board.uplink:
            self.gateway = "a gateway's duty"
    def role(self, peer):
        class Route:
            gateway = "inner"
            def role(self):
                return self.gateway
        return "a gateway's answer" if self.gateway else peer.gateway, Route().role()
class Wifi:
    uplink, gateway = None, "router"
    def role(self):
        return self.gateway
def main():
    return Node(Wifi()).role(Wifi()), Wifi().role(), twin.Node().role()
"""
SAME_NAME_CLASS = """
class Node:
    gateway = "namesake"
    def role(self):
        return self.gateway
"""


def test_none_attributes_are_folded_only_in_their_class():
    sources = {"app": "", "app.twin": SAME_NAME_CLASS, "app.main": f"from app import twin{ROLES}"}
    layout, always_none = replace(LAYOUT, overlays={}), ("self.gateway", "board.uplink")
    texts = get_texts(link_program(sources, layout, frozenset(), {"app.main:Node": always_none}))
    assert make_importer(texts)("app.main").main() == (("router", "inner"), "router", "namesake")
    assert "a gateway's" not in texts["app.main"]
    with pytest.raises(LookupError, match=r"no class or function app\.main:Renamed"):
        link_program(sources, layout, frozenset(), {"app.main:Renamed": always_none})


def test_driver_traceback_maps_to_source_lines():
    settings = {"radio": {"module": "radios.esp_now"}, "sensors": [], "extension": False}
    linked = image.select_modules(settings)["node_agent.radios.esp_now"].text.split("\n")
    line = 1 + next(index for index, text in enumerate(linked) if "add_peer" in text)
    symbolicated = image.decode_crash(f'File "esp_now", line {line}, in start', settings)
    _, path, location = symbolicated.split('"')
    with open(path) as source:
        assert "add_peer" in source.readlines()[int(location.split()[-1]) - 1]


def test_attributes_read_by_doctor_keep_their_names():
    settings = {"radio": {"module": "radios.esp_now"}, "sensors": [], "extension": True}
    linked = "".join(file.text for file in image.select_modules(settings).values())
    paths = re.findall(r"\b[rp]((?:\.\w+)+)", Path(diagnosis.__file__).read_text())
    names = {name for path in paths for name in path[1:].split(".")}
    assert "can_go_deep" in names and not [name for name in names if f".{name}" not in linked]


def test_overlays_of_a_wake_that_only_samples_do_not_import_the_agent():
    files = image.select_modules({"radio": {"module": "radios.esp_now"}, "sensors": [], "extension": False})
    for name in ("resume", "parser", "suspend", "log", "compaction", "segments", "windows"):
        assert "node_agent.core.agent" not in files[f"mw_{name}"].imports, name


def test_unknown_overlay_is_rejected():
    with pytest.raises(LookupError, match=r"Counter\.add is marked for the unknown overlay 'c'"):
        link_edited('@cold("a")', '@cold("c")')


@pytest.mark.parametrize("line", ["        def bump", "    @property"])
def test_marker_on_nested_or_decorated_function_is_rejected(line):
    with pytest.raises(LookupError, match="must be the only decorator"):
        link_edited(line, line.removesuffix(line.lstrip()) + '@cold("a")\n' + line)


def test_linked_agents_send_identical_frames_in_chaos_run(monkeypatch):
    monkeypatch.setattr("secrets.token_bytes", bytes)  # The controller's session.

    def load_agent_class(gateway):
        files = image.link_firmware(gateway, ("board", "clock", "discipline", "purpose", "on_uplink"))
        built_in = {"machine": Mock(), "time": Mock(), "vfs": None, "gc": SimpleNamespace(collect=tuple)}
        built_in["cryptolib"] = SimpleNamespace()  # Without `aes`, the cipher uses CPython's library.
        return make_importer(get_texts(files), built_in)("node_agent.core.agent").Agent

    roles = {gateway: load_agent_class(gateway) for gateway in (False, True)}

    def record_frames(agent):
        run = ChaosRun(SEED, has_outages=False)
        run.testbed.world.make_agent = agent or run.testbed.world.make_agent
        run.inject_faults()
        return run.schedule.radio, list(run.perturber.nonces.values())

    agent = Mock(side_effect=lambda board, *args, **kwargs: roles[bool(board.uplink)](board, *args, **kwargs))
    linked = record_frames(agent)
    assert linked == record_frames(None) and agent.call_count > 100
    assert linked[0] == "deep sleep" and len(linked[1]) > 1000
