"""The flash storage, sensors and controller connection of an emulated board."""

from collections.abc import Callable

from hil.emulator.flash import FlashModel

_MAX_LOGGED_COMMANDS = 1000
_STATE_BYTES = 1_400_000  # What the firmware and its cache leave of the file system on 4 MB of flash.


class Storage:
    """Flash storage, which persists across power loss."""

    def __init__(self, flash: FlashModel) -> None:
        self._flash = flash
        self.files: dict[str, bytes] = {}
        self.write_count = 0

    def read(self, name: str) -> bytes | None:
        self._flash.read_state_file(name)
        return self.files.get(name)

    def write(self, name: str, data: bytes) -> bool:
        self.files[name] = data
        self.write_count += 1
        self._flash.write_state_file(name, len(data))
        return True

    def append(self, name: str, data: bytes) -> bool:
        kept_bytes = self.get_size(name)
        self.files[name] = self.files.get(name, b"") + data
        self.write_count += 1
        self._flash.write_file(kept_bytes + len(data), kept_bytes)
        return True

    def read_block(self, name: str, offset: int, size: int) -> bytes:
        return (self.read(name) or b"")[offset : offset + size]

    def get_size(self, name: str) -> int:
        return len(self.read(name) or b"")

    def get_free_bytes(self) -> int:
        return _STATE_BYTES - sum(map(len, self.files.values()))

    def list_files(self, directory: str) -> list[str]:
        self._flash.mount_littlefs()
        prefix = directory + "/"
        return [name.removeprefix(prefix) for name in self.files if name.startswith(prefix)]

    def remove(self, name: str) -> None:
        self._flash.mount_littlefs()
        self.files.pop(name, None)


class Sensors:
    """An emulated board's sensors, and the events, commands and operators of its extension.

    Readings come from the `World`. Tests set and inspect the events, commands and operators.
    """

    def __init__(
        self, read: Callable[[str], float | None], list_sensors: Callable[[], tuple[list[str], list[bytes]]]
    ) -> None:
        self.read, self.list_sensors = read, list_sensors
        self.event_counts: dict[str, int] = {}
        self.commands: list[tuple[str, float | None]] = []
        """The most recent commands that queries issued."""
        self.operators: dict[str, Callable[..., float | None]] = {}

    def count_events(self, name: str) -> int:
        return self.event_counts.get(name, 0)

    def run_command(self, name: str, argument: float | None) -> None:
        self.commands.append((name, argument))
        del self.commands[:-_MAX_LOGGED_COMMANDS]

    def call_operator(self, name: str, arguments: list[float | None]) -> float | None:
        return self.operators[name](*arguments) if name in self.operators else None


class Uplink:
    """A gateway's connection to the controller."""

    def __init__(self, send: Callable[[bytes], None]) -> None:
        self.send = send
