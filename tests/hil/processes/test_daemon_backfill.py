"""The real daemon backfills from MicroPython processes, also beside boards of the last release."""

import time
from contextlib import closing
from dataclasses import asdict, replace

import pytest

from controller.keyfile import read_key
from hil.flashing.connection import Connection
from hil.flashing.release import ensure_public_key
from hil.processes.bench import UDP_PROFILE, ProcessBench
from node_agent.settings import FIRMWARE
from testing.daemon import BrokerProcess, request_http, spawn_daemon, wait_until
from testing.released_samples import read_board_files

pytestmark = [pytest.mark.slow, pytest.mark.real_time]

PROFILE = replace(UDP_PROFILE, turnaround_ms=15)
CONFIG = 'radio = { like = "udp", turnaround_ms = 15 }\nidle_period_s = 1\n[http]\nport = 0\n'
COUNTERS = """
def make_counter(value):
    def read():
        nonlocal value
        value += 1
        return value
    return read

def setup(mote):
    for index, name in enumerate("abcde"):
        mote.add_sensor(name, make_counter(1000 * index + mote.address / 4))
"""
"""Each sensor counts its readings, so a row shows in which round it was sampled."""


class DaemonApi:
    """The results of the daemon's first query."""

    def __init__(self, url):
        self.url = url

    def get_json(self, path):
        return request_http(f"{self.url}/api/v1/{path}")[1]

    def start_query(self, sql, node_count):
        wait_until(lambda: sum(mote["reachable"] for mote in self.get_json("network")["motes"]) == node_count)
        assert request_http(f"{self.url}/api/v1/queries", "POST", {"sql": sql})[0] == 201

    def get_newest(self):
        return (self.get_json("queries/1/results?limit=1") or [{"epoch": -1, "rows": []}])[0]

    def wait_for_complete_round(self, mote_count, first_epoch=0):
        """Return the epoch of a round that has a row of every mote."""

        def find_result():
            result = self.get_newest()
            return result["epoch"] >= first_epoch and len(result["rows"]) == mote_count and result

        return wait_until(find_result, 180)["epoch"]

    def wait_for_backfill(self):
        wait_until(lambda: not any(mote["backlog"] for mote in self.get_json("network")["motes"]), 180)

    def list_results(self, epochs):
        results = self.get_json("queries/1/results?after=-1&limit=1000")
        return [result for result in results if result["epoch"] in epochs]


def test_daemon_that_is_stopped_for_100_rounds_ends_with_every_row(micropython, tmp_path):
    (tmp_path / "motewise.toml").write_text(CONFIG)
    (tmp_path / "counters.py").write_text(COUNTERS)
    with (
        closing(BrokerProcess(tmp_path)) as broker,
        ProcessBench(tmp_path, [0, 1, 2], [(0, 1), (1, 2)], profile=PROFILE) as bench,
    ):
        bench.flash_board(0, "--mqtt", broker.url)
        for address in (1, 2):
            bench.flash_board(address, "--extension", str(tmp_path / "counters.py"))
        with spawn_daemon(tmp_path, "--mqtt", broker.url) as (_, url):
            api = DaemonApi(url)
            api.start_query("SELECT nodeid, a, b, c, d, e FROM sensors SAMPLE PERIOD 1s", 3)
            first_epoch = api.wait_for_complete_round(2)
            stop_epoch = api.wait_for_complete_round(2, first_epoch + 5)
            counts = {row[0]: int(row[1]) for row in api.list_results([first_epoch])[0]["rows"]}
        time.sleep(80)
        bench.boards[0].reset()  # It loses the rounds that it has buffered.
        time.sleep(20)
        with spawn_daemon(tmp_path, "--mqtt", broker.url) as (_, url):
            api = DaemonApi(url)
            epochs = range(first_epoch, api.wait_for_complete_round(2, stop_epoch + 100))
            api.wait_for_backfill()
            results = api.list_results(epochs)
            gaps = api.get_json(f"gaps?after={first_epoch}")
        assert not any("crashed" in board.get_log() for board in bench.boards.values())
    assert {result["epoch"]: sorted(result["rows"]) for result in results} == {
        epoch: [
            [mote, *(counts[mote] + epoch - first_epoch + 1000 * index + mote / 4 for index in range(5))]
            for mote in (1, 2)
        ]
        for epoch in epochs
    }
    assert sum(result["revision"] > 0 for result in results) >= 70 and gaps == []


def _install_released_firmware(bench, address):
    name, endpoint = "mote" if address else "gateway", bench.medium.get_endpoint(address)
    files = read_board_files(name, endpoint, address=address, profile=asdict(PROFILE), sleeps=False)
    files["/motewise/key"] = read_key(bench.key_file)
    files["/motewise/update.pub"] = ensure_public_key(bench.key_file, print)
    with Connection(bench.get_port(address)) as repl:
        for path, data in files.items():
            repl.write(path, data)
        repl.make_directories("/motewise/state/")
    bench.boards[address].reset()


def _list_losses(api, stop_epoch):
    """Return the rounds around an outage that each mote lacks, and the cause of each reported one."""
    epochs = range(stop_epoch, api.wait_for_complete_round(4, stop_epoch + 25))
    api.wait_for_backfill()
    rows = {(row[0], result["epoch"]) for result in api.list_results(epochs) for row in result["rows"]}
    missing = {(mote, epoch) for mote in range(1, 5) for epoch in epochs} - rows
    causes = {
        (gap["mote"], epoch): gap["cause"]
        for gap in api.get_json("gaps?limit=1000")
        for epoch in range(gap["first_epoch"], gap["last_epoch"] + 1)
        if epoch in epochs
    }
    return missing, causes


def test_released_boards_report_gaps_until_they_are_updated_and_then_backfill(
    micropython, motewise, tmp_path
):
    """The gateway, relay 1 and leaf 4 start with the released firmware; relay 3 and leaf 2 have this one.

    The daemon is stopped three times: before any update, after the gateway's, and after that of all boards.
    """
    (tmp_path / "motewise.toml").write_text(CONFIG)
    with ProcessBench(tmp_path, range(5), [(0, 1), (1, 2), (0, 3), (3, 4)], profile=PROFILE) as bench:
        for address in (2, 3):
            bench.flash_board(address)
        for address in (0, 1, 4):
            _install_released_firmware(bench, address)
        arguments, outcomes = ("--serial", bench.get_port(0)), []
        with spawn_daemon(tmp_path, *arguments) as (_, url):
            api = DaemonApi(url)
            api.start_query("SELECT nodeid FROM sensors SAMPLE PERIOD 1s", 5)
            stop_epoch = api.wait_for_complete_round(4)
        for motes in (["--mote", 0], [], None):
            time.sleep(20)
            bench.boards[0].reset()
            with spawn_daemon(tmp_path, *arguments) as (_, url):
                api = DaemonApi(url)
                missing, causes = _list_losses(api, stop_epoch)
                assert causes == dict.fromkeys(missing, "firmware")
                outcomes.append({mote for mote, _ in missing})
                if motes is not None:
                    result = motewise("update", *motes, "--url", url, cwd=tmp_path)
                    assert result.returncode == 0, result.stdout + result.stderr
                    stop_epoch = api.wait_for_complete_round(4, api.get_newest()["epoch"] + 3)
                releases = [mote["firmware"] for mote in api.get_json("network")["motes"]]
        assert not any("crashed" in board.get_log() for board in bench.boards.values())
    assert outcomes == [{1, 4}, {1, 4}, set()] and releases == [FIRMWARE] * 5
