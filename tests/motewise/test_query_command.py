"""`motewise query`: its sources of SQL text, and its notices."""

import json
from pathlib import Path

import pytest

from controller.errors import InputError
from motewise.client import DaemonClient, DaemonError
from testing.daemon import FAST_QUERY, request_http, run_bare_service, run_cli, serve_http

URL = ("--url", "http://127.0.0.1:1")
QUERY = {"id": 1, "state": "running", "columns": ["nodeid"], "notices": ["a warning"]}


def stub_daemon(monkeypatch, replies):
    """`replies` maps each path to a list of replies, of which the last repeats. No request is sent."""

    def send_request(self, method, path, body=None):
        queue = replies[path.split("?")[0]]
        reply = queue.pop(0) if len(queue) > 1 else queue[0]
        if isinstance(reply, Exception):
            raise reply
        return reply

    monkeypatch.setattr(DaemonClient, "request", send_request)


@pytest.mark.parametrize(
    ("reply", "result"), [(QUERY, "1\n"), (DaemonError({"error": "", "explain": True}), "the plan\n")]
)
def test_add_prints_notices_to_stderr(monkeypatch, reply, result):
    preview = {"explanation": "the plan", "notices": ["a warning"]}
    stub_daemon(monkeypatch, {"/queries": [reply], "/preview": [preview]})
    process = run_cli("query", "add", "SELECT nodeid ONCE", *URL)
    assert process.stdout == result and process.stderr.startswith("notice: a warning\n")


def test_query_add_reads_argument_file_or_stdin_in_any_encoding(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = "-- Größe\n" + FAST_QUERY
    with run_bare_service(tmp_path) as service, serve_http(service) as url:
        Path("motewise.toml").write_text(f"[HTTP]\r\nPort = {url.rpartition(':')[2]}\r\n", "utf-16")
        Path("query.sql").write_text(text, "utf-16")
        for arguments in ([text], ["--", text], ["query.sql"], ["--file", "query.sql"], ["-"], []):
            query_id = run_cli("query", "add", *arguments, stdin=text.encode("utf-8-sig")).stdout
            assert service.stop_query(int(query_id)).text == text
        with pytest.raises(InputError, match=r"cannot read typo\.sql"):
            run_cli("query", "add", "typo.sql")
        _, body = request_http(f"{url}/api/v1/queries", "POST", {"sql": f"-- Why?\nexplain {FAST_QUERY}"})
        assert body["explain"] is True
        assert json.loads(run_cli("status", "--json").stdout)["alarms"] == []
    assert "--install-completion" in run_cli("-h").stdout and "--file" in run_cli("query", "add", "-h").stdout
