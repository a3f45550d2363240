"""Open the bench that a bench file describes."""

from pathlib import Path

from controller.daemon.config import DEFAULT_RADIO
from controller.files.documents import Document, read_document
from controller.network.radios import HardwareRadio
from controller.network.reading import parse_radio
from hil.benches.bench import Bench
from hil.benches.emulated import EmulatedBench
from hil.benches.real_time import BoardBench, ProcessesBench
from hil.benches.schema import VERSION, BenchFile

_RADIOS = {"emulator": "esp32-c3", "processes": "udp"}


def open_bench(path: Path | None, directory: Path) -> Bench:
    """Open the bench file at `path`, or the emulator if None. `directory` receives the key and images."""
    document = read_document(path) if path else Document("the default bench", {})
    file = document.validate(BenchFile, VERSION)
    radio = parse_radio(file.radio or _RADIOS.get(file.kind, DEFAULT_RADIO), document.source)
    if file.gateway not in (nodes := file.nodes) or len(nodes) < 2 or len(set(nodes)) < len(nodes):
        raise document.make_error((), f"a bench needs the gateway {file.gateway} and a mote, with unique ids")
    if file.kind == "emulator":
        return EmulatedBench(file, radio)
    if not isinstance(radio, HardwareRadio):
        raise document.make_error(("radio",), f"{radio.name!r} is an ideal model, valid only in the emulator")
    return (ProcessesBench if file.kind == "processes" else BoardBench)(file, radio, directory)
