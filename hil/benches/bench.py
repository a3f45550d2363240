"""The interface that scenarios use: a controller, the advance of time, and fault injection."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress

from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey

from controller.control import Answer, Controller, Event
from hil.benches.schema import BenchFile
from protocol import frames, packets
from protocol.messages import Batch
from protocol.wire import FormatError

READINGS_EXTENSION = """
def setup(mote):
    mote.add_sensor("bit", lambda: 1 << mote.address)
"""
"""Mote n reads 2**n, so that a sum identifies the motes that contributed to it."""


class UnsupportedScenarioError(Exception):
    """The bench lacks a capability that the scenario requires."""


class ScenarioFailedError(Exception):
    """The network did not behave as the scenario expects."""


class Bench(ABC):
    """A network under test, emulated or real, in which a scenario can cut power and links."""

    controller: Controller
    answers: list[Answer]
    events: list[Event]
    runs_images = True
    """Whether a mote executes the code that an update installs."""

    def __init__(self, file: BenchFile) -> None:
        self.gateway, self.period_ms = file.gateway, 1000 * file.period_s
        self.motes = [node for node in file.nodes if node != file.gateway]
        self.last_hops: dict[int, set[int]] = {}
        """The motes from which the gateway received operands, by the low 16 bits of the round."""

    @abstractmethod
    def run_for(self, duration_ms: int) -> None: ...

    @abstractmethod
    def reset_mote(self, mote: int) -> None: ...

    @abstractmethod
    def set_power(self, mote: int, on: bool) -> None: ...

    @abstractmethod
    def set_link(self, a: int, b: int, up: bool) -> None: ...

    @abstractmethod
    def get_signing_key(self, mote: int) -> RSAPrivateKey:
        """Return the private key whose updates `mote` accepts."""

    @abstractmethod
    def close(self) -> None: ...

    def inspect_uplink(self, key: bytes, data: bytes) -> None:
        """Update `last_hops` from `data`, a frame from the gateway to the controller."""
        with suppress(FormatError):
            frame = frames.FrameSecurity(key, frames.CONTROLLER, bytes(frames.SEED_BYTES)).open(data)
            batch = Batch.decode(frame.body[1:] if frame.kind == frames.CONTROL else b"")
            for sender, datagram in zip(batch.senders, batch.datagrams, strict=True):
                for packet in packets.decode(datagram, sender):
                    if isinstance(packet, packets.PartialResult) and not packet.hops:
                        self.last_hops.setdefault(packet.round, set()).add(sender)

    def wait_until(self, condition: Callable[[], object], description: str, rounds: int = 100) -> None:
        for _ in range(10 * rounds):
            if condition():
                return
            self.run_for(self.period_ms // 10)
        recent = "; ".join(event.text for event in self.events[-4:]) or "none"
        raise ScenarioFailedError(f"waited {rounds} rounds for {description}; last events: {recent}")
