"""The examples in docs/files.md behave as documented."""

import re
from pathlib import Path

from controller.log_import.reader import read_readings
from controller.network.reading import read_network
from controller.planning.input_files import read_dag, read_demands


def test_every_example_loads(write_file):
    page = (Path(__file__).parents[2] / "docs" / "files.md").read_text(encoding="utf-8")
    site, custom_radio, dag, demands, table = re.findall(r"```(?:json|toml|csv)\n(.*?)```", page, re.DOTALL)
    network = read_network(write_file(site))
    assert ([mote.id for mote in network.motes], network.notices) == ([2, 3], ())
    assert read_network(write_file(custom_radio)).radio.drift_ppm == 3300
    assert read_dag(write_file(dag), network).by_id["B"].hosts == ("door",)
    assert [demand.packets for demand in read_demands(write_file(demands), network)] == [1, 0.5]
    readings = read_readings(write_file(table), network)
    assert [readings.get_value(2, "humidity", i) for i in range(4)] == [40, None, 41, None]
