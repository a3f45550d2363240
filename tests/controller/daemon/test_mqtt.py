import json
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

from controller.daemon.config import read_config
from controller.transports import broker as brokers
from controller.transports.broker import Broker, BrokerConfig
from hil.benches.emulated import BitReadings
from hil.emulator.paced_world import PacedWorld
from hil.emulator.testbed import KEY
from hil.gateway_bridges import MqttBridge
from motewise import launch
from testing.daemon import (
    FAST_QUERY,
    MOSQUITTO,
    BrokerProcess,
    observe_topics,
    request_http,
    reserve_port,
    run_cli,
    spawn_daemon,
    wait_until,
    write_config,
)
from testing.lockstep import run_lockstep_daemon
from testing.testbeds import COUNT_SQL, DIAMOND, make_mesh


@pytest.fixture
def server(tmp_path):
    with closing(BrokerProcess(tmp_path)) as running:
        yield running


@contextmanager
def run_mqtt_service(server, directory):
    world = PacedWorld(make_mesh(DIAMOND, energy_j=1000), KEY, readings=BitReadings())
    with (
        closing(MqttBridge(world, BrokerConfig(server.url))),
        launch.start_daemon(read_config(write_config(directory, KEY)), mqtt=server.url) as daemon,
    ):
        wait_until(lambda: daemon.service.get_status().motes_alive == 4)
        yield daemon.service


def test_request_starts_query_and_publishes_answers_and_entities(server, tmp_path):
    entity = "homeassistant/sensor/motewise/query_1_1/config"
    with run_mqtt_service(server, tmp_path), observe_topics(server) as (client, get_last):
        client.publish(
            "motewise/bridge/request/query/add", json.dumps({"sql": FAST_QUERY, "transaction": "t"})
        )
        wait_until(lambda: get_last("motewise/query/1").get("rows") == [[4, 60]] and get_last(entity))
        assert wait_until(lambda: get_last("motewise/bridge/response/query/add"))["transaction"] == "t"
        assert (get_last(entity)["name"], get_last(entity)["state_topic"]) == ("bits", "motewise/query/1")
        client.publish("motewise/bridge/request/query/stop", "[")
        wait_until(lambda: get_last("motewise/bridge/response/query/stop").get("status") == "error")
        client.publish(
            "motewise/bridge/request/query/add", json.dumps({"sql": " " * 70_000, "transaction": 2})
        )
        wait_until(lambda: get_last("motewise/bridge/response/query/add")["transaction"] == 2)
        assert "65,536 bytes" in get_last("motewise/bridge/response/query/add")["error"]
        client.publish("motewise/bridge/request/query/stop", '{"id": 1}')
        wait_until(lambda: not get_last(entity))


def test_dead_gateway_alarm_shows_on_all_interfaces_until_recovery(server, tmp_path):
    with (
        run_lockstep_daemon(make_mesh(DIAMOND), speed=40, mqtt=server.url) as daemon,
        observe_topics(server) as (client, get_last),
    ):
        service = daemon.service
        service.add_query(COUNT_SQL)
        wait_until(
            lambda: (
                service.get_status().answers and get_last("motewise/bridge/network").get("state") == "online"
            )
        )
        service.switch_mote(1, False)
        topics = ("motewise/mote/5/availability", "motewise/bridge/network")
        wait_until(lambda: [get_last(topic).get("state") for topic in topics] == ["offline", "offline"])
        assert get_last("motewise/bridge/network") == {
            "state": "offline",
            "alarms": ["gateway 1 is silent: check its power, and its cable or broker"],
        }
        # The gateway's death is an event too, and follows within seconds.
        events = map(json.loads, client.seen["motewise/bridge/event"])
        assert [event["node"] for event in events if event["kind"] == "alarm"] == [1]
        assert {"motewise_alarms 1.0", "motewise_network_online 0.0"} < set(
            request_http(f"{daemon.url}/metrics")[1].split("\n")
        )
        status = " ".join(run_cli("status", "--url", daemon.url).stdout.split())
        assert status.startswith("ALARM gateway 1 is silent") and "0 of 4 alive, 0 gateway" in status
        service.switch_mote(1, True)
        wait_until(lambda: get_last("motewise/bridge/network") == {"state": "online", "alarms": []})


def test_availability_and_answers_resume_after_broker_restart(server, tmp_path):
    with run_mqtt_service(server, tmp_path) as service:
        service.add_query(FAST_QUERY)
        # On a busy machine a table can reach its mote after the first rounds.
        complete = wait_until(
            lambda: [result.epoch for result in service.get_results(1, -1, 1000) if result.sources == 4]
        )
        server.stop()
        wait_until(lambda: not service.get_status().links[0].connected)
        server.start()
        answer_count = service.get_status().answers
        wait_until(lambda: service.get_status().answers > answer_count + 5)
        with observe_topics(server) as (_, get_last):
            wait_until(
                lambda: (
                    get_last("motewise/mote/5/availability")
                    == get_last("motewise/bridge/state")
                    == {"state": "online"}
                )
            )
        assert {result.sources for result in service.get_results(1, complete[0], 1000)} == {4}


def test_retained_request_is_ignored_and_kill_publishes_last_will(server, tmp_path):
    write_config(tmp_path, KEY)
    with observe_topics(server) as (client, get_last):
        client.publish("motewise/bridge/request/query/add", json.dumps({"sql": FAST_QUERY}), retain=True)
        wait_until(lambda: get_last("motewise/bridge/request/query/add"))
        with spawn_daemon(tmp_path, "--mqtt", server.url):
            wait_until(lambda: get_last("motewise/bridge/info"))
            client.publish("motewise/bridge/request/status", "")
            assert (
                wait_until(lambda: get_last("motewise/bridge/response/status"))["data"]["queries_active"] == 0
            )
        wait_until(lambda: get_last("motewise/bridge/state") == {"state": "offline"})


def test_concurrent_large_messages_arrive_intact_and_promptly(server):
    payloads = {f"large/{index}": bytes([index]) * 60_000 for index in range(8)}
    with observe_topics(server) as (client, _):
        writers, write = set(), client._client.loop_write
        client._client.loop_write = lambda: writers.add(threading.current_thread()) or write()
        with ThreadPoolExecutor(len(payloads)) as pool:
            assert all(pool.map(client.publish, payloads, payloads.values()))
        wait_until(lambda: all(client.seen.get(topic) == [payload] for topic, payload in payloads.items()))
        assert len(writers) == 1
        start_s = time.monotonic()
        for index in range(10):  # Without a wakeup, each would wait for paho's select timeout of 1 s.
            client.publish(f"small/{index}", "1")
            wait_until(lambda index=index: f"small/{index}" in client.seen)
        assert time.monotonic() - start_s < 5


def test_unreachable_broker_is_reported_and_client_closes():
    with reserve_port() as reserved:
        config = BrokerConfig(f"mqtt://127.0.0.1:{reserved.getsockname()[1]}")
        with closing(Broker(config)) as client:
            client.start()
            wait_until(lambda: client.state.detail.startswith("no connection yet"))


def test_crashed_network_loop_restarts_and_full_queue_counts_drops(server, monkeypatch):
    monkeypatch.setattr(brokers, "MAX_QUEUED", 5)
    with observe_topics(server) as (client, get_last):
        client._client.loop_misc = lambda: delattr(client._client, "loop_misc") or 1 / 0
        wait_until(lambda: client.state.connects == 2)
        wait_until(lambda: client.publish("again", "2") and get_last("again"))
        server.stop()
        wait_until(lambda: not client.state.connected)
        dropped = client.state.dropped
        for _ in range(8):
            client.publish("waiting", "3", reliable=True)
        assert client.state.dropped == dropped + 3


@pytest.mark.skipif(not MOSQUITTO, reason="needs mosquitto and its password tool")
def test_tls_and_credentials(tmp_path):
    cert, key, passwords = (tmp_path / name for name in ("cert.pem", "key.pem", "passwords"))
    request = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([*request.split(), "-keyout", key, "-out", cert], check=True, capture_output=True)
    subprocess.run(["mosquitto_passwd", "-b", "-c", passwords, "mote", "secret"], check=True)
    with closing(
        BrokerProcess(tmp_path, f"certfile {cert}\nkeyfile {key}\npassword_file {passwords}")
    ) as server:
        for password, detail in (("secret", "connected"), ("guess", "refused: Not authorized")):
            access = BrokerConfig(server.url.replace("mqtt:", "mqtts:"), "mote", password, Path(cert))
            with closing(Broker(access)) as client:
                client.start()
                wait_until(lambda client=client, detail=detail: client.state.detail == detail)
