"""The interface through which the emulator obtains sensor readings."""

from typing import Protocol

from controller.network.model import NodeId


class Readings(Protocol):
    """The value of each sensor of each mote in each round."""

    @property
    def names(self) -> frozenset[str] | None:
        """The available attributes, in lower case; None if any name is accepted."""

    def get_value(self, node: NodeId, name: str, round: int) -> float | None:
        """Return the reading of sensor `name` of `node` in `round`; None for NULL."""
