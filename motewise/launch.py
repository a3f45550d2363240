"""Assemble a daemon from its components, and shut them down in the correct order."""

import logging
import os
import secrets
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

from controller.control import Settings
from controller.daemon.config import Config
from controller.daemon.event_loop import EventLoop, TimeSource, WallClock
from controller.daemon.maintenance import MaintenanceWorker
from controller.daemon.mqtt.publisher import Publisher
from controller.daemon.mqtt.request_handler import MqttRequestHandler
from controller.daemon.service.service import Service
from controller.errors import InputError
from controller.keyfile import read_key
from controller.network.model import Network
from controller.store.database import Store
from controller.transports.broker import Broker
from controller.transports.mqtt import MqttTransport
from controller.transports.serial import SerialTransport
from controller.transports.transport import Transport
from controller.web.server import WebServer
from hil.emulator.paced_world import PacedWorld

_POLL_S = 0.2

_log = logging.getLogger("motewise")


@dataclass(frozen=True)
class Emulation:
    """An emulated network that replaces real gateways."""

    network: Network
    discover: bool = False
    speed: float = 1.0

    def make_settings(self, config: Config) -> Settings:
        return Settings.from_network(self.network, config.settings.options, discover=self.discover)


@dataclass(frozen=True)
class Daemon:
    """A running daemon."""

    service: Service
    url: str
    maintenance: MaintenanceWorker
    emulation: Emulation | None

    def apply_config(self, config: Config) -> None:
        """Apply the settings of `config` that need no port, broker, address or file to be reopened."""
        emulation, loop = self.emulation, self.service.loop
        settings = emulation.make_settings(config) if emulation else config.settings
        current = loop.call(lambda controller: controller.settings)
        if replace(settings, known_network=None) != replace(current, known_network=None):
            loop.reconfigure(settings)
        self.service.set_units(config.units)
        loop.call(lambda _: None, commit=True)  # Listeners then publish the changes.
        self.maintenance.retention_days = config.file.retention_days


@contextmanager
def start_daemon(
    config: Config,
    *,
    serial: Sequence[str] = (),
    mqtt: str | None = None,
    emulation: Emulation | None = None,
    state: Path | None = None,
    listen: tuple[str, int] | None = None,
) -> Iterator[Daemon]:
    """Run a daemon. Arguments override `config`, whose state and broker an emulation never uses."""
    file, settings = config.file, config.settings
    access = None if emulation and not mqtt else config.get_broker_config(mqtt)
    broker = Broker(access) if access else None
    with ExitStack() as stack:
        transports: list[Transport] = [MqttTransport(broker)] if broker else []
        paced = None
        if emulation:
            key = secrets.token_bytes(32)
            settings = emulation.make_settings(config)
            paced = PacedWorld(emulation.network, key, speed=emulation.speed)
            transports.append(paced)
            state = state or Path(stack.enter_context(TemporaryDirectory())) / "motewise.db"
        else:
            transports += [SerialTransport(port) for port in dict.fromkeys(serial or file.serial)]
            if not transports:
                raise InputError(
                    "no gateway is configured: give --serial PORT, --mqtt URL or --emulate NETWORK"
                )
            if not (key_file := config.resolve_path(file.key_file)).exists():
                raise InputError(f"there is no key in {key_file}; run where you flashed, or `motewise init`")
            key = read_key(key_file)
        store = stack.enter_context(closing(Store(state or config.resolve_path(file.state))))
        clock: TimeSource = paced if paced and paced.speed != 1 else WallClock()
        loop = EventLoop(settings, key, store, transports, clock)
        service = Service(loop, config.units, paced.set_power if paced else None)
        host, port = listen or (file.http.host, file.http.port)
        token = os.environ.get("MOTEWISE_TOKEN") or file.http.token
        web = stack.enter_context(closing(WebServer(service, host, port, token)))
        for transport in transports:
            stack.callback(transport.close)
        if broker:
            stack.callback(broker.close)
        stack.callback(loop.close)
        loop.start()
        maintenance = MaintenanceWorker(
            store.path, service.get_layouts, lambda: loop.now_ms, clock.speed, file.retention_days
        )
        stack.callback(maintenance.close)
        maintenance.start()
        if broker:
            publisher = Publisher(broker, service, discovery=file.mqtt.home_assistant)
            publisher.start()
            stack.callback(publisher.close)
            if file.mqtt.requests:
                responder = MqttRequestHandler(broker, service)
                responder.start()
                stack.callback(responder.close)
            broker.start()
        web.start()
        yield Daemon(service, web.url, maintenance, emulation)


def log_to_stderr() -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", datefmt="%Y-%m-%dT%H:%M:%S%z")
    _log.setLevel(logging.INFO)


def catch_signals(signals: Sequence[int] = (signal.SIGTERM, signal.SIGINT)) -> threading.Event:
    """Return an event that is set when one of `signals` arrives."""
    caught = threading.Event()
    for number in signals:
        # Set it from a thread: the handler may have interrupted a wait that holds the event's lock.
        signal.signal(number, lambda *_: threading.Thread(target=caught.set).start())
    return caught


def serve_until(daemon: Daemon, *events: threading.Event) -> None:
    """Wait for one of `events`, and log the transports' state changes meanwhile."""
    logged: dict[str, str] = {}
    while not any(event.wait(_POLL_S / len(events)) for event in events):
        if failure := daemon.service.loop.failure:
            raise failure
        for state in (transport.state for transport in daemon.service.loop.transports):
            if logged.get(state.name) != state.detail:
                logged[state.name] = state.detail
                level = logging.INFO if state.connected else logging.WARNING
                _log.log(level, "%s: %s", state.name, state.detail)


def serve_until_stopped(
    start: Callable[[Config], AbstractContextManager[Daemon]],
    config: Config,
    reload_config: Callable[[], Config],
    announce: Callable[[str], None],
) -> None:
    """Reload the settings at SIGHUP. If they are invalid or the start fails, keep the old ones."""
    stop, reload = catch_signals(), catch_signals([signal.SIGHUP] if hasattr(signal, "SIGHUP") else [])
    with ExitStack() as stack:
        daemon = stack.enter_context(start(config))
        announce(daemon.url)
        while True:
            serve_until(daemon, stop, reload)
            if stop.is_set():
                return
            reload.clear()
            try:
                new = reload_config()
                if _get_io_settings(new) == _get_io_settings(config):
                    daemon.apply_config(new)
                elif daemon.emulation:
                    raise InputError("this change would end the emulated network; restart the daemon")
                else:
                    stack.close()
                    daemon = stack.enter_context(start(new))
                    announce(daemon.url)
            except InputError as error:
                _log.error("reload failed, keeping the old settings: %s", error)
                if daemon.service.loop.stopped.is_set():
                    stack.close()
                    daemon = stack.enter_context(start(config))
                    announce(daemon.url)
            else:
                config = new
                _log.info("settings reloaded")


def _get_io_settings(config: Config) -> dict[str, object]:
    return config.file.model_dump(include={"key_file", "state", "serial", "http", "mqtt"})
