import os
import select
import sqlite3
import threading
import tty
from contextlib import closing, contextmanager

import pytest

from controller.daemon.config import read_config
from controller.errors import InputError
from controller.store.database import Store
from hil.benches.bench import READINGS_EXTENSION
from hil.benches.emulated import BitReadings
from hil.emulator.paced_world import PacedWorld
from hil.emulator.testbed import KEY
from hil.gateway_bridges import PtyBridge
from hil.processes.bench import ProcessBench
from motewise import launch
from testing.daemon import FAST_QUERY, BrokerProcess, request_http, spawn_daemon, wait_until, write_config
from testing.daemon_kills import run_kill_cycles
from testing.lockstep import run_lockstep_daemon
from testing.testbeds import COUNT_SQL, DIAMOND, make_mesh


def test_sigkill_loses_no_acknowledged_result_and_sigterm_stops_cleanly(tmp_path):
    assert run_kill_cycles(tmp_path, 4) > 10


@pytest.mark.real_time
@pytest.mark.parametrize("transport", ["serial", pytest.param("mqtt", marks=pytest.mark.slow)])
def test_daemon_discovers_micropython_processes_and_runs_query(micropython, tmp_path, transport):
    (tmp_path / "bits.py").write_text(READINGS_EXTENSION)
    (tmp_path / "motewise.toml").write_text(
        'radio = "udp"\nidle_period_s = 3\n[http]\nport = 0\n[[motes]]\nid = 2\nname = "far"'
    )
    with (
        ProcessBench(tmp_path, [0, 1, 2], [(0, 1), (1, 2)]) as bench,
        closing(BrokerProcess(tmp_path)) as broker,
    ):
        for address in bench.boards:
            uplink = ["--mqtt", broker.url] * (transport == "mqtt" and not address)
            bench.flash_board(address, "--extension", str(tmp_path / "bits.py"), *uplink)
        with spawn_daemon(
            tmp_path, f"--{transport}", broker.url if transport == "mqtt" else bench.get_port(0)
        ) as (_, url):
            request_http(
                f"{url}/api/v1/queries", "POST", {"sql": "SELECT nodeid, bit FROM sensors SAMPLE PERIOD 3s"}
            )
            results = f"{url}/api/v1/queries/1/results"
            assert wait_until(
                lambda: [["1", 2], ["far", 4]] in [result["rows"] for result in request_http(results)[1]], 150
            )


def test_daemon_survives_noisy_and_swapped_serial_ports(tmp_path):
    """Two gateways are unplugged, and each reappears under the other's device name."""
    world = PacedWorld(
        make_mesh(((1, 2), (2, 3), (3, 4), (4, 5)), base=[1, 5], energy_j=1000), KEY, readings=BitReadings()
    )
    names, ptys = [str(tmp_path / name) for name in ("left", "right")], PtyBridge(world)

    def has_complete_result(query):
        return [[3, 28]] in [result.rows for result in service.get_results(query.id, None, 3)]

    with closing(ptys), launch.start_daemon(read_config(write_config(tmp_path, KEY)), serial=names) as daemon:
        service, queries = daemon.service, []
        for ports in (ptys.ports, ptys.ports[::-1]):
            wait_until(lambda: all("No such file" in link.detail for link in service.get_status().links))
            with bridge_port(names[0], ports[0]) as left, bridge_port(names[1], ports[1]) as right:
                wait_until(lambda: all(link.connected for link in service.get_status().links))
                for master in (left, right):
                    os.write(master, b"ets Jun  8 2016\r\nrst:0x1 {1cut" + bytes(range(256)))
                wait_until(
                    lambda: service.get_status().motes_alive == 3 and service.get_status().gateways_alive == 2
                )
                # The tables are pushed immediately, while the daemon may still assume the old ports.
                queries.append(service.add_query(FAST_QUERY.replace("200ms", "1s")))
                wait_until(lambda: has_complete_result(queries[-1]))
                if len(queries) == 2:
                    wait_until(lambda: service.get_results(queries[0].id, 1, 1))
        assert [event.text for event in service.get_events(100) if event.kind == "gateway"][-2:] in (
            order := [f"gateway 5 answers on {names[0]}", f"gateway 1 answers on {names[1]}"],
            order[::-1],
        )
        epochs = [result.epoch for result in service.get_results(queries[0].id, -1, 1000)]
        assert epochs == list(range(len(epochs))) and len(epochs) > 2


@contextmanager
def bridge_port(name, port):
    """Bridge a new pty at `name` to `port`. On exit the pty disappears, like an unplugged USB device."""
    master, slave = os.openpty()
    board, plugged = os.open(port, os.O_RDWR | os.O_NOCTTY), [True]
    tty.setraw(slave)
    os.symlink(os.ttyname(slave), name)

    def forward_bytes():
        while plugged:
            for source in select.select([master, board], [], [], 0.05)[0]:
                os.write(board if source == master else master, os.read(source, 4096))

    thread = threading.Thread(target=forward_bytes)
    thread.start()
    try:
        yield master
    finally:
        plugged.clear()
        thread.join()
        os.unlink(name)
        for descriptor in (master, slave, board):
            os.close(descriptor)


def test_full_disk_is_reported_and_loses_no_results():
    with run_lockstep_daemon(make_mesh(DIAMOND, energy_j=1000), speed=10) as daemon:
        service, database = daemon.service, daemon.service.loop.store.connection
        columns = ", ".join(f"light / {n}" for n in range(1, 20))
        service.add_query(f"SELECT {columns} FROM sensors SAMPLE PERIOD 1s")
        wait_until(lambda: service.get_status().answers)
        service.loop.call(lambda _: database.execute("PRAGMA max_page_count = 1").fetchall())
        assert "full" in wait_until(lambda: service.get_status().storage_error)
        with pytest.raises(InputError, match="database fails"):
            service.add_query(COUNT_SQL)
        answer_count = service.get_status().answers
        service.loop.call(lambda _: database.execute("PRAGMA max_page_count = 100000").fetchall())
        wait_until(lambda: service.get_status().answers > answer_count + 20)
        results = service.get_results(1, -1, 10_000)
        assert [(result.epoch, result.sources) for result in results] == [
            (epoch, 4) for epoch in range(len(results))
        ]
        assert any("cannot write" in event.text for event in service.get_events(100))


def test_locked_newer_and_foreign_databases_are_rejected(tmp_path):
    path = tmp_path / "state.db"
    with closing(Store(path)) as store:
        with pytest.raises(InputError, match="another daemon"):
            Store(path)
        store.connection.execute("PRAGMA user_version = 99")
    with pytest.raises(InputError, match="upgrade"):
        Store(path)
    with closing(sqlite3.connect(tmp_path / "other.db")) as foreign:
        foreign.execute("CREATE TABLE recipes (name)")
    with pytest.raises(InputError, match="another program"):
        Store(tmp_path / "other.db")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("retension_days = 3", "did you mean"),
        ("version = 3", "upgrade"),
        ("[[motes]]\nid=1\n[[motes]]\nid=1", "earlier"),
    ],
)
def test_invalid_settings_report_cause(tmp_path, text, cause):
    (tmp_path / "motewise.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_config(tmp_path / "motewise.toml")
