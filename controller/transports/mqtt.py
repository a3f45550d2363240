"""Gateways behind a broker: `<prefix>/gateway/<address>/up`, `/down` and the retained `/status`."""

from controller.transports.broker import Broker
from controller.transports.transport import OnFrame, OnOpen

_MAX_GATEWAYS = 256


class MqttTransport:
    """Carries frames to and from any number of gateways through a broker."""

    def __init__(self, broker: Broker) -> None:
        self.state = broker.state
        self._broker = broker
        self._connections: set[str] = set()

    def start(self, on_open: OnOpen, on_frame: OnFrame) -> None:
        def on_message(topic: str, payload: bytes, retained: bool) -> None:
            connection, _, suffix = topic.rpartition("/")
            address = connection.rpartition("/")[2]
            if not (address.isascii() and address.isdigit() and len(address) <= 5):
                return
            if connection not in self._connections and len(self._connections) >= _MAX_GATEWAYS:
                return
            if suffix == "status" and payload == b"online":
                self._connections.add(connection)
                on_open(connection)
            elif suffix == "up" and not retained:
                self._connections.add(connection)
                on_frame(connection, payload)

        for suffix in ("status", "up"):
            self._broker.subscribe(f"{self._broker.prefix}/gateway/+/{suffix}", on_message)

    def send(self, connection: str, frame: bytes) -> None:
        self._broker.publish(f"{connection}/down", frame)

    def close(self) -> None:
        """Do nothing: the broker's owner closes it."""
