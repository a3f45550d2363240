"""The keys of a bench file."""

from typing import Annotated, Any, Literal

from pydantic import Field

from controller.files.documents import Entry, Integer
from controller.network.schema import Ratio, Version

VERSION = 1
MAX_ADDRESS = 23
"""The highest address for which a sum of the `bit` readings is exact in a float32."""
DEFAULT_LINKS = [(0, 1), (0, 2), (1, 3), (2, 3), (1, 4), (2, 4), (2, 5), (3, 6), (4, 6), (4, 7), (5, 7)]

Address = Annotated[Integer, Field(ge=0, le=MAX_ADDRESS)]
Command = Annotated[list[str], Field(min_length=1)]


class BoardEntry(Entry):
    """One of a bench file's `boards`: its port, and the commands that switch its power."""

    id: Address
    port: str
    """A path, or the serial number of a USB bridge."""
    flash: list[str] = Field(default=[])
    power_off: Command | None = None
    power_on: Command | None = None


class BenchFile(Entry):
    """The keys of a bench file, with their defaults."""

    version: Version = VERSION
    kind: Literal["emulator", "processes", "boards"] = "emulator"
    gateway: Address = 0
    radio: Any = None
    period_s: Annotated[Integer, Field(ge=1, le=3600)] = 10
    links: list[tuple[Address, Address]] = Field(default=DEFAULT_LINKS)
    pdr: Ratio = 1.0
    boards: list[BoardEntry] = Field(default=[])
    link_down: Command | None = None
    link_up: Command | None = None

    @property
    def nodes(self) -> list[int]:
        if self.kind == "boards":
            return [board.id for board in self.boards]
        return sorted({node for link in self.links for node in link})
