"""Live readings, as published on a real broker and over HTTP."""

import json
import threading
import time
from contextlib import closing, contextmanager
from dataclasses import replace
from types import SimpleNamespace
from urllib.request import ProxyHandler, build_opener

import pytest

from controller.control import Answer
from controller.daemon.mqtt import publisher
from controller.daemon.mqtt.publisher import Publisher
from controller.transports.broker import Broker, BrokerConfig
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

MOTES = "".join(
    f'[[motes]]\nid = {n}\nname = "{name}"\nattributes = {{ floor = {n // 2} }}\n'
    for n, name in enumerate(("hall", "attic", "{{ 1 }}/#"), 1)
)
PER_MOTE = "SELECT nodeid, temperature, humidity FROM sensors SAMPLE PERIOD 10s"
ROWS = [("hall", 20.5, 40.0), ("attic", 30.0, None), ("{{ 1 }}/#", 7.0, 70.0)]


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setattr(publisher, "_SUBSCRIBE_DELAY_S", 0.2)
    with closing(BrokerProcess(tmp_path)) as running:
        yield running


@contextmanager
def run_site(server, directory, motes=MOTES):
    with (
        run_bare_service(directory, motes) as service,
        serve_http(service) as url,
        observe_topics(server) as (client, last),
        closing(Broker(BrokerConfig(server.url))) as broker,
        closing(Publisher(broker, service, discovery=True)) as publisher,
    ):
        publisher.start()
        broker.start()
        wait_until(lambda: broker.state.connected)

        def start_query(sql, period_ms=10_000):
            query = service.add_query(sql).id
            running = {"state": "running", "period_ms": period_ms}
            service.loop.call(
                lambda controller: vars(controller.queries.by_id[query]).update(running), commit=True
            )

        def get_entities():
            configs = (
                last(topic) for topic in list(client.seen) if topic.startswith("homeassistant/sensor/")
            )
            return {
                (config["device"]["name"], config["name"]): config
                for config in configs
                if config and config["name"] != "Battery"
            }

        def get_values():
            return {
                name: last(config["state_topic"]).get("value", "none yet")
                for name, config in get_entities().items()
            }

        def get_metrics():
            lines = request_http(f"{url}/metrics")[1].splitlines()
            return [
                line.removeprefix("motewise_reading") for line in lines if line.startswith("motewise_reading")
            ]

        yield SimpleNamespace(**locals())


def make_answer(epoch, rows, missing=(), query=1, provisional=False):
    return Answer(query, epoch, NOW_MS - 3000 + epoch, rows, 3 - len(missing), 3, False, missing, provisional)


def test_entities_survive_rename_and_new_period_but_not_mote_removal(server, tmp_path):
    with run_site(server, tmp_path) as site:
        site.start_query(PER_MOTE)
        inject_effects(site.service, answers=[make_answer(0, ROWS)])
        columns = ("temperature", "humidity")
        expected = {
            (f"Mote {row[0]}", name): value
            for row in ROWS
            for name, value in zip(columns, row[1:], strict=True)
        }
        wait_until(lambda: site.get_values() == expected)
        first = site.get_entities()["Mote hall", "temperature"]
        fields = [
            first[name] for name in ("unit_of_measurement", "device_class", "state_class", "expire_after")
        ]
        assert fields == ["°C", "temperature", "measurement", 30]
        assert first["device"]["identifiers"] == ["motewise_mote_1"]
        assert first["availability"][1]["topic"] == "motewise/mote/1/availability"
        assert not any("{{ 1 }}" in topic for topic in list(site.client.seen))
    with run_site(server, tmp_path, MOTES.replace("hall", "porch")) as restarted:
        restarted.start_query(PER_MOTE.replace("10s", "1 min"), 60_000)
        restarted.service.stop_query(1)
        inject_effects(restarted.service, answers=[make_answer(0, [("porch", 1.5, 2.5), ROWS[1]], query=2)])
        wait_until(lambda: restarted.get_values().get(("Mote porch", "temperature")) == 1.5)
        wait_until(lambda: restarted.get_entities()["Mote porch", "temperature"]["expire_after"] == 180)
        assert restarted.get_entities()["Mote porch", "temperature"]["unique_id"] == first["unique_id"]
        # The third mote has not reported since the restart, yet no entity was removed.
        assert len(restarted.get_entities()) == 6 and not any(
            b"" in payloads for payloads in list(restarted.client.seen.values())
        )
        restarted.service.loop.call(lambda controller: remove_motes(controller.topology, 2, 3), commit=True)
        wait_until(lambda: {device for device, _ in restarted.get_entities()} == {"Mote porch"})
        wait_until(lambda: not restarted.last("homeassistant/sensor/motewise/mote_2_battery/config"))
        assert len(restarted.get_metrics()) == 2
        restarted.service.stop_query(2)
        wait_until(lambda: not restarted.get_entities())


def remove_motes(topology, *addresses):
    for address in addresses:
        del topology.addresses[topology.motes.pop(address).node.id]


def test_provisional_readings_are_published_and_each_round_has_one_result(server, tmp_path):
    with (
        run_site(server, tmp_path) as site,
        build_opener(ProxyHandler({})).open(f"{site.url}/api/v1/stream", timeout=60) as stream,
    ):
        stream.readline()
        site.start_query(PER_MOTE)
        early = [
            make_answer(n, [("hall", float(n), 1.0)], ("attic", "{{ 1 }}/#"), provisional=True)
            for n in (0, 1)
        ]
        inject_effects(site.service, provisional=early)
        wait_until(lambda: site.get_values().get(("Mote hall", "temperature")) == 1.0)
        assert site.get_metrics()[0] == '{column="temperature",mote="hall",query="1",unit="°C"} 1.0'
        assert wait_until(lambda: site.last("motewise/provisional/1"))["missing"] == ["attic", "{{ 1 }}/#"]
        results = f"{site.url}/api/v1/queries/1"
        assert (
            request_http(f"{results}/latest")[1]["provisional"],
            request_http(f"{results}/results")[1],
        ) == (True, [])

        inject_effects(site.service, answers=[make_answer(0, [("hall", 0.0, 1.0), ROWS[1]], ("{{ 1 }}/#",))])
        wait_until(lambda: site.get_values().get(("Mote attic", "temperature")) == 30.0)
        assert site.get_values()["Mote hall", "temperature"] == 1.0
        published = wait_until(lambda: site.client.seen.get("motewise/query/1"))
        assert [json.loads(payload)["missing"] for payload in published] == [["{{ 1 }}/#"]]
        kinds = (line.split()[1] for line in stream if line.startswith(b"event:"))
        assert [next(kinds) for _ in range(3)] == [b"provisional", b"provisional", b"result"]
        assert run_cli("query", "watch", 1, "--rounds", 1, "--url", site.url).stdout.endswith(
            "partial  missing {{ 1 }}/#\n"
        )
        plain, full = (
            run_cli("export", 1, "--url", site.url, *flag).stdout.splitlines() for flag in ([], ["--missing"])
        )
        assert full == [f"{plain[0]},missing", *(f"{line},{{{{ 1 }}}}/#" for line in plain[1:])]


def test_incomplete_group_keeps_last_complete_value(server, tmp_path):
    with run_site(server, tmp_path) as site:
        site.start_query(
            "SELECT floor, AVG(temperature) AS mean FROM sensors GROUP BY floor SAMPLE PERIOD 10s"
        )
        inject_effects(site.service, answers=[make_answer(0, [(0, 10.0), (1, 20.0)])])
        wait_until(lambda: site.get_values() == {("floor 0", "mean"): 10, ("floor 1", "mean"): 20})
        inject_effects(site.service, answers=[make_answer(1, [(0, 11.0), (1, 99.0)], ("attic",))])
        wait_until(lambda: site.get_values()["floor 0", "mean"] == 11)
        assert site.get_values()["floor 1", "mean"] == 20
        assert site.get_metrics()[1] == '{column="mean",floor="1",query="1",unit="°C"} 99.0'


def test_delta_persists_and_is_republished_after_home_assistant_restart(server, tmp_path):
    with run_site(server, tmp_path) as site:
        site.start_query(
            "SELECT nodeid, DELTA(1, light) AS l, DELTA(1, noise) AS n FROM sensors SAMPLE PERIOD 10s"
        )
        inject_effects(site.service, answers=[make_answer(0, [("hall", 1.0, 2.0), ("attic", 3.0, 4.0)])])
        inject_effects(
            site.service, answers=[make_answer(1, [("hall", None, 5.0)]), make_answer(2, [], ("attic",))]
        )
        wait_until(lambda: sorted(site.get_values().values(), key=str) == [1, 3, 4, 5])
        topics = [site.get_entities()[f"Mote {name}", "l"]["state_topic"] for name in ("hall", "attic")]
        wait_until(lambda: [NOW_MS - site.last(topic)["time_ms"] for topic in topics] == [2998, 2999])
        wait_until(lambda: site.publisher._republish_due_s == float("inf"))
        del site.client.seen[topics[0]]
        site.client.publish("homeassistant/status", "online")
        assert wait_until(lambda: site.last(topics[0]))["value"] == 1


def test_single_mote_query_keeps_column_entities(server, tmp_path):
    with run_site(server, tmp_path) as site:
        site.start_query("SELECT nodeid, temperature FROM sensors WHERE floor = 0 SAMPLE PERIOD 10s")
        inject_effects(site.service, answers=[make_answer(0, [("hall", 1.0)])])
        wait_until(lambda: len(site.get_entities()) == 3)
        assert site.get_entities()["Query 1", "temperature"]["unique_id"] == "motewise_query_1_1"
        assert "state_class" not in site.get_entities()["Query 1", "nodeid"]


@pytest.mark.parametrize("heartbeat", [True, False])
def test_watch_prints_provisional_rows_of_heartbeat_query_immediately(tmp_path, heartbeat):
    answers = [replace(make_answer(n, [ROWS[n]]), confirmed_ms=0 if heartbeat else None) for n in range(3)]
    with run_bare_service(tmp_path, MOTES) as service, serve_http(service) as url:
        service.add_query(PER_MOTE + " HEARTBEAT 1 min" * heartbeat)
        service.add_query(PER_MOTE)
        listener_count = len(service.loop.listeners)

        def send_answers():
            wait_until(lambda: len(service.loop.listeners) == listener_count + heartbeat)
            ignored = [replace(answers[0], query=2), make_answer(3, ROWS)]  # Another query; not delayed.
            inject_effects(
                service, provisional=[replace(answer, provisional=True) for answer in answers + ignored]
            )
            time.sleep(1)
            inject_effects(service, answers=answers[:1])

        threading.Thread(target=send_answers).start()
        result = run_cli("query", "watch", 1, "--rounds", 1, "--url", url)
    printed = [line.split(",")[0] for line in result.stderr.splitlines()]
    assert printed == ["epoch 0", "epoch 1", "epoch 2"] * heartbeat and len(result.stdout.splitlines()) == 2


def test_revision_is_never_the_current_value(server, tmp_path):
    revisions = [replace(make_answer(n, [("hall", 99.0, 99.0)]), revision=n) for n in (1, 2)]
    with run_site(server, tmp_path) as site:
        site.start_query(PER_MOTE)
        inject_effects(site.service, answers=[make_answer(epoch, ROWS[:1]) for epoch in (0, 1)])
        wait_until(lambda: site.get_values().get(("Mote hall", "temperature")) == 20.5)
        metrics = site.get_metrics()
        inject_effects(site.service, revisions=revisions)
        wait_until(lambda: site.last("motewise/revision/1").get("revision") == 2)
        assert (site.get_metrics(), site.get_values()["Mote hall", "temperature"]) == (metrics, 20.5)
        for latest in (site.last("motewise/query/1"), request_http(f"{site.url}/api/v1/queries/1/latest")[1]):
            assert (latest["epoch"], latest["revision"]) == (1, 0)
    with run_bare_service(tmp_path, MOTES) as service, serve_http(service) as url:
        assert service.get_latest_result(1).epoch == 0
        assert [reading.row for reading in service.readings.get_readings(1).values()] == ROWS[:1]
        get_results = service.get_results

        def get_results_and_answer(*arguments):
            results = get_results(*arguments)
            inject_effects(service, answers=[make_answer(3, ROWS[:1])])
            return results

        service.get_results = get_results_and_answer
        assert (
            json.loads(run_cli("query", "watch", 1, "--rounds", 1, "--json", "--url", url).stdout)["epoch"]
            == 3
        )


def test_ended_query_shows_revised_last_answer(tmp_path):
    with run_bare_service(tmp_path, MOTES) as service, serve_http(service) as url:
        service.add_query(PER_MOTE)
        inject_effects(service, revisions=[replace(make_answer(0, ROWS[:1]), revision=1)])
        assert service.get_latest_result(1) is None
        service.stop_query(1)
        assert service.get_latest_result(1).revision == 1
        assert run_cli("query", "watch", 1, "--url", url).stdout.endswith("  revised\n")


def test_late_delta_change_shows_once_fresh_answer_confirms_it(tmp_path):
    def get_rows():
        return [reading.row for reading in service.readings.get_readings(1).values()]

    with run_bare_service(tmp_path, MOTES) as service:
        service.add_query(
            "SELECT nodeid, DELTA(light) AS l, DELTA(noise) AS n FROM sensors SAMPLE PERIOD 10s"
        )
        answers = [make_answer(0, [("hall", 1.0, 2.0)]), make_answer(2, [("hall", None, 3.0)])]
        inject_effects(service, answers=answers)
        inject_effects(service, revisions=[replace(make_answer(1, [("hall", 7.0, 8.0)]), revision=1)])
        assert get_rows() == [("hall", 1.0, 3.0)]
        inject_effects(service, answers=[make_answer(3, [])])
        assert get_rows() == [("hall", 7.0, 3.0)]
    with run_bare_service(tmp_path, MOTES) as service:
        assert get_rows() == [("hall", 7.0, 3.0)]
