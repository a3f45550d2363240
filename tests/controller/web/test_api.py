import csv
import json

import pytest

from controller.daemon.config import read_config
from controller.errors import InputError
from motewise import launch
from testing.daemon import request_http, run_cli, run_emulated_daemon, wait_until
from testing.lockstep import run_lockstep_daemon
from testing.testbeds import COUNT_SQL, DIAMOND, make_mesh


@pytest.fixture(scope="module")
def daemon():
    with run_lockstep_daemon(make_mesh(DIAMOND, energy_j=1000), speed=100) as running:
        yield running


def test_cli_adds_watches_exports_lists_and_stops_query(daemon):
    def run_client(*arguments):
        return run_cli(*arguments, "--url", daemon.url).stdout

    query = run_client("query", "add", 'SELECT COUNT(*) AS "=n" FROM sensors SAMPLE PERIOD 10s').strip()
    results = [
        json.loads(line) for line in run_client("query", "watch", query, "--rounds", 3, "--json").splitlines()
    ]
    assert [(result["epoch"] - results[0]["epoch"], result["rows"]) for result in results] == [
        (n, [[4]]) for n in range(3)
    ]
    assert "4 of 4 alive" in run_client("status", "--motes") and "stopped" in run_client(
        "query", "stop", query
    )
    header, *rows = csv.reader(run_client("export", query).splitlines())
    assert header == ["epoch", "time", "'=n", "sources", "expected", "truncated"]
    assert [row[0] for row in rows] == [
        str(n) for n in range(len(run_client("export", query, "--format", "jsonl").splitlines()))
    ]
    assert "merged" in run_client("query", "add", f"EXPLAIN {COUNT_SQL}")
    assert json.loads(run_client("query", "list", "--json"))[-1]["id"] == int(query)


def test_add_prints_compiler_notices(daemon):
    result = run_cli("query", "add", "SELECT nodeid WHERE nodeid = 999 ONCE", "--url", daemon.url)
    assert "notice: no reachable mote meets" in result.stderr


def test_list_strips_comments_and_export_error_quotes_times_verbatim(daemon):
    query = daemon.service.add_query('-- it\'s mine\nSELECT COUNT(*) AS "a--b" /* x */ FROM sensors ONCE')
    assert (
        ' SELECT COUNT(*) AS "a--b" FROM sensors ONCE' in run_cli("query", "list", "--url", daemon.url).stdout
    )
    with pytest.raises(InputError, match="--since 2030-01-01 is later than --until 2020-01-01"):
        run_cli("export", query.id, "--since", "2030-01-01", "--until", "2020-01-01", "--url", daemon.url)


def test_invalid_requests_report_cause(daemon, motewise):
    status, body = request_http(
        f"{daemon.url}/api/v1/queries", "POST", {"sql": "SELECT\n temprature FROM sensors ONCE"}
    )
    assert (status, body["line"], body["column"], body["suggestions"]) == (400, 2, 2, ["temperature"])
    assert request_http(f"{daemon.url}/api/v1/queries/99")[0] == 404
    assert request_http(f"{daemon.url}/api/v1/queries", "POST", {"text": 1})[0] == 422
    assert request_http(f"{daemon.url}/api/v1/queries", "POST", {"sql": ""}, Content_Length="70000")[0] == 413
    result = motewise("query", "add", COUNT_SQL.replace("30s", "4ms"), "--url", daemon.url)
    assert result.returncode == 2 and "too short" in result.stderr


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "https://other.example"},
        {"Origin": "null"},
        {"Host": "other.example"},
        {"Sec_Fetch_Site": "cross-site"},
    ],
)
def test_cross_site_requests_are_rejected(daemon, headers):
    query_count = len(daemon.service.list_queries())
    assert request_http(f"{daemon.url}/api/v1/queries", "POST", {"sql": COUNT_SQL}, **headers)[0] == 403
    assert len(daemon.service.list_queries()) == query_count


def test_metrics_and_openapi(daemon):
    wait_until(lambda: (status := daemon.service.get_status()).frames and status.motes_alive == 4)
    samples = dict(
        line.rsplit(" ", 1)
        for line in request_http(f"{daemon.url}/metrics")[1].splitlines()
        if line[0] != "#"
    )
    assert (
        samples["motewise_motes_alive"] == "4.0"
        and 990 < float(samples['motewise_mote_remaining_joules{mote="5"}']) <= 1000
    )
    assert "/api/v1/queries/{query_id}/results" in request_http(f"{daemon.url}/openapi.json")[1]["paths"]


def test_non_loopback_address_requires_token_and_token_is_enforced(monkeypatch):
    emulation = launch.Emulation(make_mesh(DIAMOND))
    with (
        pytest.raises(InputError, match="needs a token"),
        launch.start_daemon(read_config(None), emulation=emulation, listen=("0.0.0.0", 0)),
    ):
        pass
    monkeypatch.setenv("MOTEWISE_TOKEN", "sixteen letters!")
    with run_emulated_daemon(make_mesh(DIAMOND)) as protected:
        credentials = ("", "Bearer sixteen letters?", "Bearer sixteen letters!")
        assert [
            request_http(f"{protected.url}/metrics", Authorization=header)[0] for header in credentials
        ] == [401, 401, 200]
