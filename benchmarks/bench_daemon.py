"""The unmodified daemon in real time: rows of 1,000 motes behind 4 gateways, every 10 s, over mosquitto.

The motes are the real agents in the emulator, in this process. It cannot survey that many links in real
time, so the network is formed in virtual time first, and the daemon starts from that controller's state.

`python -m benchmarks.bench_daemon SECONDS [MOTES]` overrides the default duration of ten minutes.
"""

import json
import queue
import sys
import threading
import time
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import psutil
import tomli_w

from controller.control import Effects
from controller.daemon.config import build_settings, read_config
from controller.network.random_networks import make_random_network
from controller.store.database import Store
from controller.transports.broker import Broker, BrokerConfig
from hil.emulator import Testbed
from hil.emulator.testbed import KEY
from hil.gateway_bridges import MqttBridge
from testing.daemon import BrokerProcess, request_http, spawn_daemon, wait_until
from testing.workloads import format_verdict

PERIOD_MS = 10_000
WARMUP_ROUNDS = 3
"""Rounds in which the daemon starts, processes its backlog and announces its entities."""
SQL = f"SELECT nodeid, temperature, humidity FROM sensors SAMPLE PERIOD {PERIOD_MS} ms"


def make_network(mote_count):
    side = 250 * (mote_count / 1000) ** 0.5
    field = make_random_network(mote_count + 4, side, 20, seed=0, radio="flat", energy_j=1000.0)
    corners = [(side * x, side * y) for x in (0.25, 0.75) for y in (0.25, 0.75)]
    bases = [min(field.nodes, key=lambda n, x=x, y=y: (n.x - x) ** 2 + (n.y - y) ** 2).id for x, y in corners]
    return replace(field, bases=tuple(bases))


def get_now_ms():
    return time.time_ns() // 10**6


class RealTimeWorld:
    """Runs a testbed's world at wall-clock speed, and exposes its gateway connections."""

    def __init__(self, testbed):
        self.gateways = [address for address, board in testbed.world.boards.items() if board.uplink]
        self._testbed, self._downlink, self._closing = testbed, queue.Queue(), False
        self._thread = threading.Thread(target=self._run, daemon=True)

    def start(self, on_open, on_frame):
        self._testbed.world.on_uplink = lambda gateway, frame: on_frame(f"emulator/{gateway}", frame)
        self._thread.start()

    def send(self, connection, frame):
        self._downlink.put((int(connection.rpartition("/")[2]), frame))

    def close(self):
        self._closing = True
        self._thread.join()

    def _run(self):
        world, start_ms = self._testbed.world, self._testbed.start_ms
        while not self._closing:
            item = None
            wait_ms = start_ms + world.scheduler.get_next_event_ms() - get_now_ms()
            with suppress(queue.Empty):
                item = self._downlink.get(timeout=min(max(0, wait_ms), 100) / 1000)
            world.run_until(get_now_ms() - start_ms)
            if item:
                world.send_to_gateway(*item)


def form_network(network, directory):
    """Return a testbed that runs the query at the current time, with its daemon files in `directory`."""
    (directory / "motewise.key").write_text(KEY.hex())
    (directory / "motewise.toml").write_text(tomli_w.dumps(build_settings(network) | {"http": {"port": 0}}))
    options = read_config(directory / "motewise.toml").settings.options
    testbed = Testbed(network, options, discover=True, start_ms=get_now_ms(), conditions="ideal")
    query = testbed.add_query(SQL)
    while (
        not testbed.answers
        or testbed.answers[-1].sources < len(network.motes)
        or testbed.wall_ms < get_now_ms()
    ):
        assert not (error := testbed.controller.queries.by_id[query].error), error
        # Stop in the middle of a period, when no round is open.
        testbed.run_for(PERIOD_MS * 1.5 - testbed.wall_ms % PERIOD_MS)
    with closing(Store(directory / "motewise.db")) as store:
        store.write(Effects(must_save=True), testbed.controller)
    testbed.stop_controller()
    time.sleep(max(0, testbed.wall_ms - get_now_ms()) / 1000)
    return testbed


def main(seconds=600, motes=1000):
    network, arrivals, readings = make_network(motes), [], []
    with TemporaryDirectory() as name, closing(BrokerProcess(directory := Path(name))) as server:
        testbed, access = form_network(network, directory), BrokerConfig(server.url)
        with (
            closing(MqttBridge(RealTimeWorld(testbed), access)),
            closing(Broker(access, publish_state=False)) as observer,
            spawn_daemon(directory, "--mqtt", server.url) as (process, url),
        ):
            observer.subscribe(
                "motewise/query/1",
                lambda _, payload, retained: arrivals.append((get_now_ms(), payload)),
                any_size=True,
            )
            observer.subscribe("motewise/mote/+/reading/+", lambda *_: readings.append(None))
            observer.start()
            wait_until(lambda: len(arrivals) >= WARMUP_ROUNDS, 300)
            time.sleep(PERIOD_MS / 2000)
            arrivals.clear()
            readings.clear()
            daemon, memory_mb = psutil.Process(process.pid), []
            cpu_s, start_s = sum(daemon.cpu_times()[:2]), time.monotonic()
            for index in range(1, (rounds := seconds * 1000 // PERIOD_MS) + 1):
                request_http(f"{url}/metrics")
                time.sleep(max(0, start_s + index * PERIOD_MS / 1000 - time.monotonic()))
                memory_mb.append(daemon.memory_info().rss / 1e6)
            cpu_share = (sum(daemon.cpu_times()[:2]) - cpu_s) / seconds
            status = request_http(f"{url}/api/v1/status")[1]
            results = [(time_ms, json.loads(payload)) for time_ms, payload in arrivals]
    complete = sum(len(result["rows"]) == len(network.motes) for _, result in results)
    delays_s = [(time_ms - result["time_ms"]) / 1000 for time_ms, result in results]
    lost = status["frames_overrun"] + sum(link["dropped"] for link in status["links"])
    on_time = complete == rounds and max(delays_s) < PERIOD_MS / 1000 and not lost
    verdict = format_verdict(on_time)
    print(f"{motes:,} motes: {complete} of {rounds} rounds complete, {lost} messages dropped: {verdict}")
    print(f"published {median(delays_s):.1f} s after a round's start, and {max(delays_s):.1f} s at most")
    print(f"{len(readings):,} of {2 * rounds * len(network.motes):,} readings published for Home Assistant")
    print(f"the daemon takes {cpu_share:.1%} of a core, with /metrics read in each round")
    early_mb, late_mb = memory_mb[len(memory_mb) // 5], memory_mb[-1]
    verdict = format_verdict(late_mb < 1.05 * early_mb)
    print(f"memory {early_mb:.0f} MB after a fifth of the time, {late_mb:.0f} MB at the end: {verdict}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
