"""Support for daemon tests: polling, HTTP requests, MQTT brokers and daemon processes."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from dataclasses import replace
from types import SimpleNamespace
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

from typer.testing import CliRunner

from controller.daemon.config import read_config
from controller.daemon.event_loop import EventLoop
from controller.daemon.service.service import Service
from controller.store.database import Store
from controller.transports.broker import Broker, BrokerConfig
from controller.web.server import WebServer
from motewise import launch
from motewise.cli import app

FAST_QUERY = "SELECT COUNT(*) AS n, SUM(bit) AS bits FROM sensors SAMPLE PERIOD 200ms"


def wait_until(condition, timeout_s=90):
    """Poll `condition`, and return its first truthy value."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"the condition is still false after {timeout_s} s"
        time.sleep(0.05)
    return value


def reserve_port():
    """Return a bound, non-listening socket, whose port only a server that names it can take."""
    reserved = socket.socket()
    reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    reserved.bind(("127.0.0.1", 0))
    return reserved


def request_http(url, method="GET", body=None, **headers):
    """Return the response's status and body. A JSON body is decoded."""
    data = None if body is None else json.dumps(body).encode()
    extra_headers = {name.replace("_", "-"): value for name, value in headers.items()}
    request = Request(url, data, {"Content-Type": "application/json", **extra_headers}, method=method)
    try:
        response = build_opener(ProxyHandler({})).open(request, timeout=60)
    except HTTPError as error:
        response = error
    with response:
        text = response.read().decode()
        is_json = text and response.headers["Content-Type"] == "application/json"
        return response.status, json.loads(text) if is_json else text


def run_emulated_daemon(network, speed=30, config=None, discover=False, **kwargs):
    """Run a daemon with the product's pacing. If a test needs complete rounds, use `run_lockstep_daemon`."""
    emulation = launch.Emulation(network, discover, speed)
    return launch.start_daemon(read_config(config), emulation=emulation, listen=("127.0.0.1", 0), **kwargs)


NOW_MS = 1_767_225_600_000


@contextmanager
def run_bare_service(directory, text="", key=bytes(32)):
    """Run a service with no gateway and a clock fixed at `NOW_MS`. Feed it with `inject_effects`."""
    config = read_config(write_config(directory, key, text))
    clock = SimpleNamespace(speed=1.0, now_ms=lambda: NOW_MS, is_synchronised=lambda: True)
    with closing(Store(directory / "motewise.db")) as store:
        loop = EventLoop(config.settings, key, store, [], clock)
        for address in config.settings.declared:
            loop.call(lambda controller, address=address: controller.topology.ensure_mote(address))
        service = Service(loop, config.units)
        loop.start()
        with closing(loop):
            yield service


def inject_effects(service, **effects):
    """Make the controller emit `effects`, and wait until they are stored."""

    def patch_drain(controller):
        def drain():
            del controller.drain_effects
            return replace(controller.drain_effects(), **effects)

        controller.drain_effects = drain

    service.loop.call(patch_drain, commit=True)


@contextmanager
def serve_http(service):
    """Serve the API of `service` on loopback, and yield its URL."""
    with closing(WebServer(service, "127.0.0.1", 0, None)) as web:
        web.start()
        yield web.url


def run_cli(*arguments, stdin=None):
    """Run the command line in this process. A user error is raised as an InputError."""
    result = CliRunner().invoke(app, list(map(str, arguments)), stdin, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def write_config(directory, key, text=""):
    (directory / "motewise.key").write_text(key.hex())
    (directory / "motewise.toml").write_text(f'radio = "flat"\nenergy_j = 1000\n{text}\n[http]\nport = 0\n')
    return directory / "motewise.toml"


@contextmanager
def spawn_daemon(directory, *arguments):
    """Run `motewise run` as a subprocess, and yield the process and its URL."""
    command = [sys.executable, "-m", "motewise", "run", *map(str, arguments)]
    with (
        open(directory / "daemon.log", "a") as log,
        subprocess.Popen(command, cwd=directory, stdout=subprocess.PIPE, stderr=log, text=True) as process,
    ):
        try:
            line = process.stdout.readline()
            assert line, (directory / "daemon.log").read_text()
            yield process, line.split()[-1]
        finally:
            process.kill()


MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")

_AMQTT_SCRIPT = """
import asyncio, sys
from amqtt.broker import Broker
async def main():
    anonymous = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    listeners = {"default": {"type": "tcp", "bind": sys.argv[1]}}
    await Broker({"listeners": listeners, "plugins": anonymous}).start()
    await asyncio.Event().wait()
asyncio.run(main())
"""


class BrokerProcess:
    """A broker on loopback: mosquitto, or amqtt if that is absent. A restart clears all its state."""

    def __init__(self, directory, settings="allow_anonymous true"):
        self._reserved = reserve_port()
        self.port = self._reserved.getsockname()[1]
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._config_path = directory / "mosquitto.conf"
        self._config_path.write_text(f"user root\nlistener {self.port} 127.0.0.1\n{settings}\n")
        self.start()

    def start(self):
        amqtt = [sys.executable, "-c", _AMQTT_SCRIPT, f"127.0.0.1:{self.port}"]
        command = [MOSQUITTO, "-c", self._config_path] if MOSQUITTO else amqtt
        self._process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        wait_until(self._is_listening)

    def stop(self):
        """Kill the broker, but keep its port reserved."""
        self._process.kill()
        self._process.wait()

    def close(self):
        self.stop()
        self._reserved.close()

    def _is_listening(self):
        assert self._process.poll() is None, "the broker process has exited"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


@contextmanager
def observe_topics(server):
    """Yield a client, and a function that returns a topic's last payload. `client.seen` has all payloads."""
    seen = {}

    def on_message(topic, payload, retained):  # Atomic, so that no reader sees an empty list.
        seen[topic] = [*seen.get(topic, ()), payload]

    with closing(Broker(BrokerConfig(server.url), publish_state=False)) as client:
        client.seen = seen
        client.subscribe("#", on_message)
        client.start()
        wait_until(lambda: client.publish("probe", "1") and "probe" in seen)
        yield client, lambda topic: json.loads(seen.get(topic, [""])[-1] or "{}")
