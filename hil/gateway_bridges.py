"""Expose the gateways of an emulated network on ptys or on an MQTT broker, like real gateways."""

import os
import select
import threading
import tty
from contextlib import suppress

from controller.transports.broker import Broker, BrokerConfig
from hil.emulator.paced_world import PacedWorld
from protocol.serial_framing import Decoder, encode


class PtyBridge:
    """Exposes each emulated gateway as a pseudo-terminal, which a daemon opens like a serial port."""

    def __init__(self, paced: PacedWorld) -> None:
        self._paced = paced
        self._ptys = {f"emulator/{gateway}": os.openpty() for gateway in paced.gateways}
        for master, slave in self._ptys.values():
            tty.setraw(slave)
            os.set_blocking(master, False)
        self.ports = [os.ttyname(slave) for _, slave in self._ptys.values()]
        self._closing = False
        self._thread = threading.Thread(target=self._read_frames, daemon=True)
        self._thread.start()
        paced.start(lambda connection: None, self._write_frame)

    def close(self) -> None:
        self._closing = True
        self._paced.close()
        self._thread.join()
        for fds in self._ptys.values():
            for fd in fds:
                os.close(fd)

    def _write_frame(self, connection: str, frame: bytes) -> None:
        with suppress(BlockingIOError):  # The port has no reader, and its buffer is full.
            os.write(self._ptys[connection][0], encode(frame))

    def _read_frames(self) -> None:
        connections = {master: (connection, Decoder()) for connection, (master, _) in self._ptys.items()}
        while not self._closing:
            for master in select.select(list(connections), [], [], 0.2)[0]:
                connection, decoder = connections[master]
                with suppress(BlockingIOError):
                    for frame in decoder.feed(os.read(master, 4096)):
                        self._paced.send(connection, frame)


class MqttBridge:
    """Exposes each emulated gateway on the MQTT topics that a real gateway would use."""

    def __init__(self, paced: PacedWorld, access: BrokerConfig) -> None:
        self._paced = paced
        broker = self._broker = Broker(access, publish_state=False)
        prefix = f"{broker.prefix}/gateway"
        self._topics = {f"emulator/{gateway}": f"{prefix}/{gateway}" for gateway in paced.gateways}
        self._connections = {f"{topic}/down": connection for connection, topic in self._topics.items()}
        for topic in self._connections:
            broker.subscribe(topic, self._on_message)
        broker.add_connect_callback(lambda: self._publish_status("online"))
        broker.start()
        paced.start(lambda connection: None, self._publish_frame)

    def close(self) -> None:
        self._paced.close()
        self._publish_status("offline")
        self._broker.close()

    def _on_message(self, topic: str, frame: bytes, retained: bool) -> None:
        if not retained:
            self._paced.send(self._connections[topic], frame)

    def _publish_frame(self, connection: str, frame: bytes) -> None:
        self._broker.publish(f"{self._topics[connection]}/up", frame)

    def _publish_status(self, status: str) -> None:
        for topic in self._topics.values():
            self._broker.publish(f"{topic}/status", status, retain=True)
