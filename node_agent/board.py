"""The agent's hardware interfaces. Only type checkers import this file; it is not copied to boards.

No call may block for longer than one frame's airtime, and none raises on a hardware fault.
"""

from typing import Protocol


class Radio(Protocol):
    """A half-duplex radio that carries complete frames."""

    frame_bytes: int
    """Maximum frame size."""
    turnaround_ms: int
    """Initial estimate of the time from the end of a frame to the start of its ACK."""

    def get_airtime_ms(self, size: int) -> float: ...

    def listen(self, on: bool) -> None:
        """Switch the radio on or off. The agent switches it on before it sends."""

    def send(self, frame: bytes, receiver: int) -> None:
        """Transmit once to `receiver`, which may be BROADCAST, then listen. A failure loses the frame."""


class Uplink(Protocol):
    """A gateway's lossy connection to the controller. It carries frames of up to 1,024 bytes."""

    def send(self, frame: bytes) -> None: ...


class Storage(Protocol):
    """Named files in non-volatile storage."""

    def read(self, name: str) -> bytes | None: ...

    def write(self, name: str, data: bytes) -> bool:
        """Replace the file atomically. Return False if the write failed."""

    def append(self, name: str, data: bytes) -> bool:
        """Append atomically, creating the file and its directory. Return False if the write failed."""

    def read_block(self, name: str, offset: int, size: int) -> bytes:
        """Return fewer than `size` bytes at the end of the file, and none if it cannot be read."""

    def get_size(self, name: str) -> int: ...

    def get_free_bytes(self) -> int: ...

    def list_files(self, directory: str) -> list[str]: ...

    def remove(self, name: str) -> None: ...


class Battery(Protocol):
    """The board's energy measurements."""

    def get_spent_j(self) -> float:
        """Return the energy used since boot, by the board's energy accounting."""

    def get_level(self) -> float | None:
        """Return the filtered state of charge from 0 to 1, or None if it is unknown or implausible."""


class Sensors(Protocol):
    """The sensors, and the events, commands and operators that an extension has registered."""

    def read(self, name: str) -> float | None:
        """Return None for an unknown or failed sensor. `name` may also be `voltage` or `freeram`."""

    def list_sensors(self) -> tuple[list[str], list[bytes]]:
        """Return the sorted names, and the entries of `Description.sensor_costs`."""

    def count_events(self, name: str) -> int:
        """Return how often the event `name` has fired since boot."""

    def run_command(self, name: str, argument: float | None) -> None:
        """An unknown `name` is ignored."""

    def call_operator(self, name: str, arguments: list[float | None]) -> float | None:
        """Return None if the operator `name` is unknown or fails."""


class Board(Protocol):
    """All the hardware that an agent uses."""

    @property
    def unique_id(self) -> bytes: ...

    @property
    def firmware(self) -> int:
        """The firmware release number."""

    @property
    def profile(self) -> str:
        """The name of the radio profile."""

    @property
    def mains(self) -> bool:
        """A board on mains power never sleeps."""

    @property
    def radio(self) -> Radio: ...

    @property
    def uplink(self) -> Uplink | None:
        """Present on gateways only."""

    @property
    def storage(self) -> Storage: ...

    @property
    def battery(self) -> Battery: ...

    @property
    def sensors(self) -> Sensors: ...

    def ticks_ms(self) -> int:
        """Return a millisecond counter that includes light and deep sleep. Only the low 30 bits are used."""

    def handle_update(self, requests: list[bytes]) -> bytes | None:
        """Consume the `protocol.update` requests, and return the reply, if any. A reset may follow."""

    def urandom(self, size: int) -> bytes:
        """Return `size` random bytes. After a cold boot they differ from any other board's or boot's."""
