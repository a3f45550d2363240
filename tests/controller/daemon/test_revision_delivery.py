"""Following revisions over HTTP, the event stream and MQTT."""

import asyncio
import json
from contextlib import aclosing, closing, contextmanager
from urllib.request import ProxyHandler, Request, build_opener

import pytest

from controller.control import Answer
from controller.daemon.mqtt import revision_publisher
from controller.daemon.mqtt.publisher import Publisher
from controller.store.revision_cursor import RevisionCursor
from controller.transports import broker as brokers
from controller.transports.broker import Broker, BrokerConfig
from controller.web import event_stream
from testing.daemon import (
    NOW_MS,
    BrokerProcess,
    inject_effects,
    observe_topics,
    request_http,
    run_bare_service,
    run_cli,
    serve_http,
    wait_until,
)

SQL = "SELECT MAX(light) AS v FROM sensors SAMPLE PERIOD 1s"


@pytest.fixture
def service(tmp_path):
    with run_bare_service(tmp_path) as running:
        for _ in range(2):
            running.add_query(SQL)
        yield running


@pytest.fixture
def url(service):
    with serve_http(service) as address:
        yield address


def make_answer(epoch, revision=0, query=1):
    """The value of the answer's only cell is `revision`."""
    return Answer(query, epoch, NOW_MS - 10**7 + 1000 * epoch, [(revision,)], 1, 1, False, revision=revision)


@contextmanager
def open_stream(url, headers=None):
    """Yield the stream's first id, and an iterator over the fields of each later event."""

    def iter_messages(response):
        message = {}
        for line in response:
            name, _, value = line.decode().strip().partition(": ")
            if value and name:
                message[name] = json.loads(value) if name == "data" else value
            elif line == b"\n" and message:
                yield message
                message = {}

    with build_opener(ProxyHandler({})).open(Request(url, headers=headers or {}), timeout=30) as response:
        messages = iter_messages(response)
        yield next(messages)["id"], messages


def test_round_has_one_result_and_revisions_are_paged_by_number(service, url):
    def get_pairs(path):
        return [(entry["epoch"], entry["revision"]) for entry in request_http(f"{url}/api/v1/{path}")[1]]

    inject_effects(service, answers=[make_answer(epoch) for epoch in (0, 1, 3)])
    inject_effects(service, revisions=[make_answer(1, 1), make_answer(2, 2), make_answer(0, 1, query=2)])
    inject_effects(service, revisions=[make_answer(0, 3), make_answer(1, 4)])
    assert get_pairs("queries/1/results?after=-1") == [(0, 3), (1, 4), (2, 2), (3, 0)]
    assert get_pairs("queries/1/revisions?after=0&limit=2") == [(2, 2), (0, 3)]
    assert get_pairs("queries/1/revisions?after=3") == get_pairs("queries/1/revisions?limit=1") == [(1, 4)]
    assert get_pairs("queries/1/revisions?after=4") == []
    assert request_http(f"{url}/api/v1/queries/3/revisions")[0] == 404
    lines = run_cli("export", 1, "--format", "jsonl", "--url", url).stdout.splitlines()
    assert [json.loads(line)["revision"] for line in lines] == [3, 4, 2, 0]
    lines = run_cli("export", 1, "--url", url).stdout.splitlines()
    assert [line.split(",")[2] for line in lines] == ["v", "3", "4", "2", "0"]
    assert "\nmotewise_revisions_total 5.0\n" in request_http(f"{url}/metrics")[1]


def test_stream_resumes_after_last_event_id(service, url):
    def read_revisions(messages, count):
        batch = [next(messages) for _ in range(count)]
        assert {message["event"] for message in batch} == {"revision"}
        return [(message["data"]["query"], message["data"]["revision"]) for message in batch], batch[-1]["id"]

    inject_effects(service, revisions=[make_answer(0, 1)])
    with open_stream(f"{url}/api/v1/stream") as (first_id, messages):
        inject_effects(service, revisions=[make_answer(1, 2), make_answer(0, 1, query=2)])
        assert (first_id, *read_revisions(messages, 2)) == ("1:1", [(1, 2), (2, 1)], "1:2,2:1")
    inject_effects(service, revisions=[make_answer(2, 3), make_answer(1, 2, query=2)])
    with open_stream(f"{url}/api/v1/stream?cursor=0", {"Last-Event-ID": "1:2,2:1"}) as (_, messages):
        assert read_revisions(messages, 2) == ([(1, 3), (2, 2)], "1:3,2:2")
    with open_stream(f"{url}/api/v1/stream?cursor=0") as (_, messages):
        assert read_revisions(messages, 5)[0] == [(1, 1), (1, 2), (1, 3), (2, 1), (2, 2)]
    status, body = request_http(f"{url}/api/v1/stream?cursor=17")
    assert status == 400 and "QUERY:REVISION" in body["error"]


def test_backfill_neither_overflows_stream_nor_delays_fresh_answer(service, monkeypatch):
    async def read_stream():
        async with aclosing(
            event_stream.stream_events(service.loop, RevisionCursor(service.reader))
        ) as chunks:
            await anext(chunks)
            for first in range(0, 8640, 1080):
                revisions = [make_answer(epoch, epoch + 1) for epoch in range(first, first + 1080)]
                inject_effects(service, revisions=revisions)
            text = await anext(chunks)
            inject_effects(service, answers=[make_answer(9000)])
            while not text.endswith("id: 1:8640\n\n"):
                text += await anext(chunks)
        return [json.loads(line[6:])["revision"] for line in text.splitlines() if line.startswith("data: ")]

    monkeypatch.setattr(event_stream, "_MAX_QUEUED_COMMITS", 3)
    assert asyncio.run(read_stream()) == [*range(1, 51), 0, *range(51, 8641)]


def test_backfill_has_own_topic_and_displaces_no_result_from_mqtt_queue(service, tmp_path, monkeypatch):
    monkeypatch.setattr(brokers, "MAX_QUEUED", 50)
    monkeypatch.setattr(revision_publisher, "_PAGE_PAUSE_S", 0.01)
    inject_effects(service, revisions=[make_answer(0, 1, query=2)])
    with (
        closing(BrokerProcess(tmp_path)) as server,
        observe_topics(server) as (client, get_last),
        closing(Broker(BrokerConfig(server.url))) as broker,
        closing(Publisher(broker, service, discovery=False)) as publisher,
    ):
        publisher.start()
        inject_effects(service, revisions=[make_answer(epoch, epoch + 1) for epoch in range(500)])
        inject_effects(service, answers=[make_answer(500)])
        broker.start()
        wait_until(lambda: get_last("motewise/revision/1"))
        inject_effects(service, answers=[make_answer(501)], revisions=[make_answer(500, 501)])
        wait_until(lambda: get_last("motewise/revision/1")["revision"] == 501)
        revisions, results = (
            list(map(json.loads, client.seen[f"motewise/{name}/1"])) for name in ("revision", "query")
        )
        assert [entry["rows"] for entry in revisions] == [[[number]] for number in range(1, 502)]
        assert [(entry["epoch"], entry["revision"]) for entry in results] == [(500, 0), (501, 0)]
        assert (revisions[0]["columns"], broker.state.dropped) == (["v"], 0)
        assert "motewise/revision/2" not in client.seen
