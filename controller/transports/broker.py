"""One supervised connection to an MQTT broker, shared by the gateway connections and the publisher."""

import logging
import secrets
import ssl
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from paho.mqtt.client import MQTT_ERR_NO_CONN, MQTT_ERR_SUCCESS, Client, MQTTMessage, topic_matches_sub
from paho.mqtt.enums import CallbackAPIVersion

from controller.errors import InputError
from controller.transports.transport import TransportState

MAX_QUEUED = 10_000
MAX_PAYLOAD_BYTES = 65_536
_MAX_RECONNECT_DELAY_S = 15
_RESTART_DELAY_S = 0.5
_CANCEL_POLL_S = 0.2

_log = logging.getLogger("motewise")


@dataclass(frozen=True)
class BrokerConfig:
    """A broker's URL and credentials, and the topic prefix."""

    url: str
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    prefix: str = "motewise"


class Broker:
    """A connection to an MQTT broker. It reconnects and resubscribes, and any thread may publish."""

    def __init__(self, config: BrokerConfig, *, publish_state: bool = True) -> None:
        """With `publish_state`, maintain `<prefix>/bridge/state`, with a last will as the fallback."""
        url = urlsplit(config.url)
        try:
            self._address = url.hostname or "", url.port or (8883 if url.scheme == "mqtts" else 1883)
        except ValueError:
            self._address = "", 0
        if url.scheme not in ("mqtt", "mqtts") or not self._address[0]:
            raise InputError("the broker's URL must be mqtt://HOST[:PORT], or mqtts:// for TLS")
        if not config.prefix or config.prefix[0] == "$" or set(config.prefix) & set("+#\0"):
            raise InputError(f"the MQTT prefix {config.prefix!r} must be a topic without + or #")
        self.prefix = config.prefix
        self.state = TransportState(f"{url.scheme}://{self._address[0]}:{self._address[1]}")
        client = self._client = Client(CallbackAPIVersion.VERSION2, f"motewise-{secrets.token_hex(6)}")
        if username := config.username or unquote(url.username or ""):
            client.username_pw_set(username, config.password or unquote(url.password or ""))
        if url.scheme == "mqtts":
            client.tls_set_context(_create_tls_context(config))
        elif config.ca_file or config.cert_file:
            raise InputError("certificates are given, but the broker's URL does not start with mqtts://")
        client.max_queued_messages_set(MAX_QUEUED)
        client.on_connect, client.on_connect_fail = self._handle_connect, self._handle_connect_fail
        client.on_message, client.on_disconnect = self._handle_message, self._handle_disconnect
        self._state_topic = f"{self.prefix}/bridge/state" if publish_state else None
        if self._state_topic:
            client.will_set(self._state_topic, '{"state": "offline"}', qos=1, retain=True)
        self._handlers: dict[str, tuple[Callable[[str, bytes, bool], None], bool]] = {}
        self._connect_callbacks: list[Callable[[], None]] = []
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def subscribe(
        self, pattern: str, handler: Callable[[str, bytes, bool], None], *, any_size: bool = False
    ) -> None:
        """Call before `start`. `handler` receives the topic, the payload and the retain flag."""
        self._handlers[pattern] = handler, any_size

    def add_connect_callback(self, callback: Callable[[], None]) -> None:
        self._connect_callbacks.append(callback)

    def start(self) -> None:
        # By default paho writes on the publishing thread, which would race with `_run` for the socket.
        # With this callback it only queues, and wakes `_run` by the socket pair that `loop` creates.
        self._client.on_socket_register_write = lambda *_: None
        self._client.loop(0)
        self._client.reconnect_delay_set(1, _MAX_RECONNECT_DELAY_S)
        self._thread.start()

    def publish(
        self, topic: str, payload: bytes | str, *, reliable: bool = False, retain: bool = False
    ) -> bool:
        """Return False if dropped. A `reliable` message waits in a bounded queue while disconnected."""
        code = self._client.publish(topic, payload, int(reliable), retain).rc
        accepted = code == MQTT_ERR_SUCCESS or (reliable and code == MQTT_ERR_NO_CONN)
        self.state.dropped += not accepted
        return accepted

    def publish_and_wait(self, messages: Iterable[tuple[str, str]], cancel: threading.Event) -> bool:
        """Publish pairs of topic and payload, and wait until the broker has acknowledged all of them.

        Return False if `cancel` is set, the connection is down or the queue is full. Some may still arrive.
        """
        for info in [self._client.publish(topic, payload, 1) for topic, payload in messages]:
            while info.rc == MQTT_ERR_SUCCESS and not info.is_published() and not cancel.is_set():
                info.wait_for_publish(_CANCEL_POLL_S)
            if info.rc != MQTT_ERR_SUCCESS or cancel.is_set():
                return False
        return True

    def close(self) -> None:
        self._closing.set()
        if self._state_topic and self.state.connected:
            message_info = self._client.publish(self._state_topic, '{"state": "offline"}', 1, True)
            if message_info.rc == MQTT_ERR_SUCCESS:
                message_info.wait_for_publish(2)
        while self._thread.is_alive():  # A connection attempt in progress can override one `disconnect`.
            self._client.disconnect()
            self._thread.join(_RESTART_DELAY_S)

    def _run(self) -> None:
        """Run paho's network loop, and restart it after an exception."""
        while not self._closing.is_set():
            try:
                self._client.connect_async(*self._address, keepalive=30)
                self._client.loop_forever(retry_first_connection=True)
            except Exception:
                _log.exception("the MQTT network loop failed")
                self.state.connected, self.state.detail = False, "the network loop failed, and is restarted"
            self._closing.wait(_RESTART_DELAY_S)

    def _handle_connect(self, client: Client, data: Any, flags: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            self.state.detail = f"refused: {reason}"
            return
        self.state.connected, self.state.detail = True, "connected"
        self.state.connects += 1
        for pattern in self._handlers:
            client.subscribe(pattern)
        if self._state_topic:
            self.publish(self._state_topic, '{"state": "online"}', reliable=True, retain=True)
        for callback in self._connect_callbacks:
            callback()

    def _handle_disconnect(self, client: Client, data: Any, flags: Any, reason: Any, properties: Any) -> None:
        if self.state.connected:
            self.state.connected, self.state.detail = False, f"disconnected: {reason}"
        self._handle_connect_fail(client, data)

    def _handle_connect_fail(self, client: Client, data: Any) -> None:
        if self.state.detail == TransportState.detail:
            self.state.detail = "no connection yet: check host, port and certificates"

    def _handle_message(self, client: Client, data: Any, message: MQTTMessage) -> None:
        for pattern, (handler, any_size) in self._handlers.items():
            size_allowed = any_size or len(message.payload) <= MAX_PAYLOAD_BYTES
            if size_allowed and topic_matches_sub(pattern, message.topic):
                try:
                    handler(message.topic, bytes(message.payload), message.retain)
                except Exception:
                    _log.exception("a message on %r could not be handled", message.topic)


def _create_tls_context(config: BrokerConfig) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=config.ca_file)
        if config.cert_file:
            context.load_cert_chain(config.cert_file, config.key_file)
    except OSError as error:
        files = ", ".join(str(file) for file in (config.ca_file, config.cert_file, config.key_file) if file)
        raise InputError(f"cannot load the certificates {files}: {error.strerror or error}") from None
    return context
