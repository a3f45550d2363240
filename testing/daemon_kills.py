"""Repeatedly send SIGKILL to a daemon process while an emulated network keeps answering on a pty."""

import json
import random
import sqlite3
import time
from contextlib import closing
from functools import partial

from hil.benches.emulated import BitReadings
from hil.emulator.paced_world import PacedWorld
from hil.emulator.testbed import KEY
from hil.gateway_bridges import PtyBridge
from testing.daemon import FAST_QUERY, request_http, spawn_daemon, wait_until, write_config
from testing.testbeds import DIAMOND, make_mesh


def run_kill_cycles(directory, kill_count):
    """Kill the daemon `kill_count` times, check the stored results, and return their count.

    The gateway discards acknowledged data, so a lost result would show as a gap or an incomplete answer.
    """
    rng = random.Random(kill_count)
    write_config(directory, KEY)
    with closing(
        PtyBridge(PacedWorld(make_mesh(DIAMOND, energy_j=1000), KEY, readings=BitReadings()))
    ) as ptys:
        for cycle in range(kill_count + 1):
            with spawn_daemon(directory, "--serial", ptys.ports[0]) as (process, url):
                if not cycle:
                    request_http(f"{url}/api/v1/queries", "POST", {"sql": FAST_QUERY})
                    # On a busy machine a table can reach its mote after the first rounds.
                    first_complete = wait_until(partial(_get_complete_epochs, url))[0]
                wait_until(lambda url=url: request_http(f"{url}/api/v1/status")[1]["answers"])
                time.sleep(rng.uniform(0, 0.4))
                if cycle == kill_count:
                    wait_until(
                        lambda url=url: request_http(f"{url}/api/v1/queries/1/results?after=9&limit=1")[1]
                    )
                    process.terminate()
                    assert process.wait(30) == 0
    with closing(sqlite3.connect(directory / "motewise.db")) as database:
        stored = database.execute("SELECT epoch, sources, rows FROM results ORDER BY rowid").fetchall()
    assert [epoch for epoch, _, _ in stored] == list(range(len(stored)))
    assert {row[1:] for row in stored[first_complete:]} == {(4, json.dumps([[4, 60.0]]))}
    return len(stored)


def _get_complete_epochs(url):
    return [
        result["epoch"]
        for result in request_http(f"{url}/api/v1/queries/1/results")[1]
        if result["sources"] == 4
    ]
