import json
from contextlib import closing
from xml.etree import ElementTree

import pytest

from hil.benches.bench_file import open_bench
from hil.benches.results import run_scenario
from hil.benches.scenarios import SCENARIOS
from hil.processes.bench import ProcessBench
from testing.paths import EXAMPLES

BENCHES = EXAMPLES / "benches"


def run_suite(motewise, directory, bench, *args):
    result = motewise("hil", bench, "--junit", directory / "junit.xml", *args)
    assert result.returncode == 0, result.stdout + result.stderr
    cases = ElementTree.parse(directory / "junit.xml").getroot()
    return {case.get("name"): [child.tag for child in case] for case in cases}


@pytest.mark.slow
@pytest.mark.real_time
def test_eight_micropython_processes_pass_every_scenario(micropython, motewise, tmp_path):
    assert run_suite(motewise, tmp_path, BENCHES / "processes.toml") == {name: [] for name in SCENARIOS}


@pytest.mark.parametrize("name", SCENARIOS)
def test_scenario_passes_on_emulator(name, tmp_path):
    with closing(open_bench(BENCHES / "emulator.toml", tmp_path)) as bench:
        result = run_scenario(bench, name)
    assert result.status == "passed", result.reason


def test_wrong_reading_fails_the_suite(tmp_path):
    with closing(open_bench(None, tmp_path)) as bench:
        bench._testbed.world.get_board(3).sensors.read = lambda name: 16.0
        assert "wrong for the sources" in run_scenario(bench, "answers").reason


@pytest.mark.slow
def test_board_bench_flashes_ports_and_skips_unsupported_scenarios(micropython, motewise, tmp_path):
    with ProcessBench(tmp_path, [0, 1]) as processes:
        boards = [
            {
                "id": address,
                "port": processes.get_port(address),
                "flash": ["--radio", "udp", "--udp", processes.medium.get_endpoint(address)],
            }
            for address in (0, 1)
        ]
        bench = tmp_path / "bench.json"
        bench.write_text(json.dumps({"kind": "boards", "radio": "udp", "period_s": 2, "boards": boards}))
        results = run_suite(motewise, tmp_path, bench, "--scenario", "reset", "--scenario", "power-cut")
    assert results == {"reset": [], "power-cut": ["skipped"]}
