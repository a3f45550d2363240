"""Gaps and backlogs, over HTTP and on the command line."""

import csv
import json
import logging
import random
from contextlib import closing
from itertools import groupby

import pytest

from controller.control import Event, Gap, MoteBacklog
from controller.control.model.mote import LivenessState
from controller.daemon.service.motes import MoteEdit
from controller.errors import InputError
from controller.store import retention
from controller.store.database import Store
from controller.store.gaps import GapFilter, read_gaps, write_gaps
from controller.store.rollups import Period
from testing.daemon import NOW_MS, inject_effects, request_http, run_bare_service, run_cli, serve_http

HOUR_MS = 3_600_000
START_MS = NOW_MS - 24 * HOUR_MS
NAMES = ("hall", "=attic", "shed")
MOTES = "".join(f'[[motes]]\nid = {address}\nname = "{name}"\n' for address, name in enumerate(NAMES, 1))


def make_gap(query, address, first, last, cause="log_full"):
    return Gap(
        query, address, address, first, last, START_MS + first * HOUR_MS, START_MS + last * HOUR_MS, cause
    )


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    with run_bare_service(tmp_path_factory.mktemp("gaps"), MOTES) as service, serve_http(service) as address:
        for _ in range(2):
            service.add_query("SELECT nodeid, light FROM sensors SAMPLE PERIOD 1h")
        inject_effects(service, gaps=[make_gap(1, 2, 0, 1), make_gap(2, 1, 10, 12, "no_reading")])
        inject_effects(service, gaps=[make_gap(1, 2, 2, 3), make_gap(1, 3, 20, 20, "not_returned")])
        service.edit_mote("hall", MoteEdit(name="porch"))
        service.forget_mote("shed")
        yield address


def test_stored_gaps_are_maximal_runs_of_missing_epochs(tmp_path):
    rng, epochs, gaps = random.Random(0), {}, []
    for _ in range(400):
        key = rng.choice((1, 2)), rng.choice((1, 2)), rng.choice(("log_full", "operator"))
        last = (first := rng.randrange(200)) + rng.randrange(5)
        epochs.setdefault(key, set()).update(range(first, last + 1))
        gaps.append(make_gap(*key[:2], first, last, key[2]))
    expected = []
    for key, missing in sorted(epochs.items()):
        runs = (list(run) for is_missing, run in groupby(range(205), missing.__contains__) if is_missing)
        expected += [(*key, r[0], r[-1], START_MS + r[0] * HOUR_MS, START_MS + r[-1] * HOUR_MS) for r in runs]
    with closing(Store(tmp_path / "state.db")) as store:
        write_gaps(store.connection, gaps)
        assert sorted(read_gaps(store.connection, GapFilter(), -1, 0)) == expected
        while retention.prune_batch(store.connection, Period(0, START_MS + 100 * HOUR_MS)):
            pass
        assert sorted(read_gaps(store.connection, GapFilter(), -1, 0)) == [r for r in expected if r[4] >= 100]


def test_export_lists_mote_span_and_cause(url, tmp_path):
    header, first, *others = csv.reader(run_cli("export", "--gaps", "--url", url).stdout.splitlines())
    assert dict(zip(header, first, strict=True)) == {
        "query": "1",
        "mote": "'=attic",
        "address": "2",
        "first_epoch": "0",
        "last_epoch": "3",
        "first_time": "2025-12-31T00:00:00.000+00:00",
        "last_time": "2025-12-31T03:00:00.000+00:00",
        "cause": "log_full",
        "description": "the mote's log was full",
    }
    assert [(row[1], row[7]) for row in others] == [("porch", "no_reading"), ("shed", "not_returned")]
    run_cli("export", "--gaps", "-o", tmp_path / "gaps.jsonl", "--url", url)
    lines = list(map(json.loads, (tmp_path / "gaps.jsonl").read_text().splitlines()))
    assert lines == request_http(f"{url}/api/v1/gaps")[1] and lines[0]["mote"] == "=attic"
    assert request_http(f"{url}/api/v1/gaps?limit=1&offset=1")[1] == lines[1:2]


@pytest.mark.parametrize(
    ("arguments", "addresses"),
    [
        (["1"], [2, 3]),
        (["--mote", "shed"], [3]),
        (["--after", 3], [1, 3]),
        (["--since", "12h"], [1, 3]),
        (["--since", "11h"], [3]),
        (["--until", "14h"], [2]),
        (["2", "--mote", "shed"], []),
    ],
)
def test_export_filters_gaps(url, arguments, addresses):
    rows = csv.DictReader(run_cli("export", "--gaps", *arguments, "--url", url).stdout.splitlines())
    assert [int(row["address"]) for row in rows] == addresses


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--gaps", 9], "there is no query 9"),
        (["--gaps", "--mote", "cellar"], "unknown mote"),
        (["--gaps", "--missing"], "--missing applies to results"),
        (["--gaps", "--network", "site.json"], "--network FILE alone"),
        ([1, "--mote", "shed"], "only to --gaps"),
        ([], "the ID of a query or --gaps"),
    ],
)
def test_invalid_export_reports_cause(url, arguments, cause):
    with pytest.raises(InputError, match=cause):
        run_cli("export", *arguments, "--url", url)


def test_gap_event_is_logged_as_warning(tmp_path, caplog):
    with run_bare_service(tmp_path, MOTES) as service:
        inject_effects(service, events=[Event(NOW_MS, "gap", "3 readings are lost", "hall")])
        assert [event.kind for event in service.get_events(9, mote="hall")] == ["gap"]
    assert ("motewise", logging.WARNING, "3 readings are lost") in caplog.record_tuples


def test_status_distinguishes_catching_up_from_away(tmp_path):
    def set_backlogs(controller):
        backlogs = {1: MoteBacklog(1200, START_MS), 2: MoteBacklog(1, START_MS), 9: MoteBacklog(5, START_MS)}
        controller.get_backlogs = lambda: backlogs
        controller.topology.motes[2].liveness.status = LivenessState.DEAD

    with run_bare_service(tmp_path, MOTES) as service, serve_http(service) as url:
        assert "atching up" not in run_cli("status", "--motes", "--url", url).stdout
        service.loop.call(set_backlogs)
        assert request_http(f"{url}/api/v1/status")[1]["backlogs"] == [
            {"mote": "=attic", "readings": 1, "since_ms": START_MS, "catching_up": False},
            {"mote": "hall", "readings": 1200, "since_ms": START_MS, "catching_up": True},
        ]
        text = " ".join(run_cli("status", "--motes", "--url", url).stdout.split())
        metrics = request_http(f"{url}/metrics")[1].splitlines()
    assert (
        "Catching up hall: 1,200 readings since 2025-12-3" in text and "Away =attic: 1 reading since" in text
    )
    assert text.count(", catching up") == 1
    assert {"motewise_motes_catching_up 1.0", 'motewise_mote_backlog_readings{mote="hall"} 1200.0'} < {
        *metrics
    }
