"""The daemon, a broker and Home Assistant's own MQTT integration, schemas and templates, on loopback.

Home Assistant pins its dependencies, so it needs an environment of its own:

    python3.11 -m venv ../ha && ../ha/bin/pip install homeassistant==2024.3.3 paho-mqtt==1.6.1 janus
    HOME_ASSISTANT_PYTHON=../ha/bin/python python -m benchmarks home_assistant
"""

import json
import os
import subprocess
import time
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory

from controller.daemon.config import read_config
from controller.daemon.mqtt import home_assistant
from controller.transports.broker import BrokerConfig
from hil.emulator.paced_world import PacedWorld
from hil.emulator.testbed import KEY
from hil.gateway_bridges import MqttBridge
from motewise import launch
from testing.daemon import BrokerProcess, wait_until, write_config
from testing.testbeds import DIAMOND, make_mesh

PERIOD_S = 3
PER_MOTE_SQL = (
    "SELECT nodeid, temperature, humidity, room, light / 0 AS nothing FROM sensors SAMPLE PERIOD 3s"
)
GROUPED_SQL = (
    "SELECT floor, room, AVG(temperature) AS mean FROM sensors GROUP BY floor, room SAMPLE PERIOD 3s"
)
TOTAL_SQL = "SELECT COUNT(*) AS motes, MAX(pressure) AS pressure FROM sensors SAMPLE PERIOD 3s"
NAMES = {2: "hall", 3: "Küche", 4: "{{ 7 * 7 }}", 5: "a/b #+"}
UNITS = {f"s{n}": unit for n, unit in enumerate(home_assistant.DEVICE_CLASS_BY_UNIT)}
UNIT_QUERIES = [
    f"SELECT {', '.join(f'MAX({name}) AS {name}' for name in names)} FROM sensors SAMPLE PERIOD 3s"
    for names in (list(UNITS), ["moisture", "co2", "noise"])
]


def make_config(directory, names):
    units = UNITS | {"moisture": "%", "co2": "ppm", "noise": "dBA"}
    text = "[units]\n" + "".join(f'{name} = "{unit}"\n' for name, unit in units.items())
    for n, name in names.items():
        text += (
            f'[[motes]]\nid = {n}\nname = "{name}"\nattributes = {{ floor = {n // 4}, room = "r{n % 2}" }}\n'
        )
    return read_config(write_config(directory, KEY, text))


def check_integration(directory, server, fetch_state, stack):
    def get_states(*words):
        return {
            name: entity
            for name, entity in fetch_state()["entities"].items()
            if all(word in name for word in words)
        }

    def count_numeric(*words):
        return sum(entity["state"].lstrip("-")[:1].isdigit() for entity in get_states(*words).values())

    paced = PacedWorld(make_mesh(DIAMOND, energy_j=1000), KEY)
    stack.enter_context(closing(MqttBridge(paced, BrokerConfig(server.url))))
    daemon = stack.enter_context(launch.start_daemon(make_config(directory, NAMES), mqtt=server.url))
    service = daemon.service
    wait_until(lambda: service.get_status().motes_alive == 4)
    for sql in (PER_MOTE_SQL, GROUPED_SQL, TOTAL_SQL, *UNIT_QUERIES):
        service.add_query(sql)
    wait_until(
        lambda: (
            [count_numeric(word) for word in (": temperature", ": humidity", ": mean", ": Battery")]
            == [4] * 4
        )
    )
    wait_until(lambda: count_numeric("Query") == 2 + len(UNITS) + 3)
    entities = get_states()
    first = entities["Mote hall: temperature"]
    attributes = [first[key] for key in ("unit_of_measurement", "device_class", "state_class")]
    assert attributes == ["°C", "temperature", "measurement"], first
    assert all(
        "device_class" in entity for name, entity in get_states("Query").items() if "motes" not in name
    )
    assert [entities[f"Mote {NAMES[4]}: {column}"]["state"] for column in ("room", "nothing")] == [
        "r0",
        "unknown",
    ]
    assert entities["Query 3: motes"]["state"] == "4"
    wait_until(
        lambda: (
            float(get_states()["Mote hall: temperature"]["state"])
            in [row[1] for row in service.get_latest_result(1).rows]
        )
    )
    print(f"{len(entities)} entities of motes, groups and queries have their values, units and classes")

    daemon.apply_config(make_config(directory, NAMES | {2: "porch"}))
    service.add_query(PER_MOTE_SQL.replace("3s", "6s"))
    service.stop_query(1)
    wait_until(lambda: service.get_latest_result(6) and count_numeric("Mote porch: temperature"))
    assert get_states()["Mote porch: temperature"]["id"] == first["id"] and get_states().keys() >= {
        "floor 0, room r0: mean"
    }
    assert len(get_states()) == len(entities)
    print(f"{first['id']} has outlived a rename and a new period")

    paced.set_power(1, False)
    start_s = time.monotonic()
    wait_until(lambda: {entity["state"] for entity in get_states().values()} == {"unavailable"})
    print(f"a dead gateway makes all unavailable after {(time.monotonic() - start_s) / PERIOD_S:.1f} periods")
    service.stop_query(6)
    wait_until(lambda: not get_states(": temperature"))
    assert not fetch_state()["warnings"], "\n".join(fetch_state()["warnings"])
    print("a stopped query's entities are gone, and Home Assistant has logged no warning")


def main():
    if not (python := os.environ.get("HOME_ASSISTANT_PYTHON")):
        print(f"skipped: {__doc__.partition('loopback.')[2].strip()}")
        return
    with (
        TemporaryDirectory() as name,
        closing(BrokerProcess(directory := Path(name))) as server,
        ExitStack() as stack,
    ):
        command = [
            python,
            "-I",
            Path(__file__).with_name("home_assistant_process.py"),
            name,
            str(server.port),
        ]
        process = stack.enter_context(
            subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        )
        stack.callback(process.stdin.close)

        def fetch_state():
            print(file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        try:
            check_integration(directory, server, fetch_state, stack)
        except AssertionError:
            print(json.dumps(fetch_state(), indent=1, ensure_ascii=False))
            raise


if __name__ == "__main__":
    main()
