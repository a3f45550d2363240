"""Imports of the public data sets, compared with minimal reference parsers."""

import csv
import gzip
from collections import Counter

import pytest

from controller.log_import.reader import read_readings
from controller.network.importing.writing import import_network
from controller.network.random_networks import make_random_network
from testing.datasets import convert_datasets


def read_gzip_rows(path, skip):
    with gzip.open(path, "rt") as file:
        return list(csv.reader(file))[skip:]


def test_intel_lab_matches_reference(datasets, tmp_path, get_pdrs):
    lab = datasets / "intel_lab"
    network = import_network(
        lab / "connectivity.txt", tmp_path / "n", base="0", positions=lab / "mote_locs.txt"
    )
    rows = [
        row for row in map(str.split, (lab / "connectivity.txt").read_text().splitlines()) if len(row) == 3
    ]
    expected = {(int(a), int(b)): float(pdr) for a, b, pdr in rows if a != b and float(pdr)}
    assert get_pdrs(network) == expected | {(0, a): pdr for (a, b), pdr in expected.items() if b == 0}
    assert (len(network.nodes), network.unreachable) == (55, (5,))
    assert [(node.x, node.y) for node in network.nodes[:2]] == [(None, None), (21.5, 23)]
    readings = read_readings(datasets / "intel_lab/temperature.csv.gz", network)
    assert (readings.rounds, readings.get_value(15, "temperature", 0)) == (2880, None)
    for epoch, node, value in read_gzip_rows(lab / "temperature.csv.gz", 1):
        assert readings.get_value(int(node), "temperature", int(epoch)) == float(value)


def test_grenoble_tables_match_reference(datasets, tmp_path, get_pdrs):
    links = datasets / "grenoble/links_ch26.csv.gz"
    positions = datasets / "grenoble/grenoble_pdr_positions.csv"
    network = import_network(links, tmp_path / "n", base="05-43-32-FF-02-D3-13-62", positions=positions)
    assert (len(network.nodes), sum(node.x is not None for node in network.nodes)) == (348, 344)
    assert {(a, b): float(pdr) for a, b, pdr in read_gzip_rows(links, 1)}.items() <= get_pdrs(network).items()


@pytest.mark.parametrize(("channel", "bursts"), [(None, 19 * 16), (26, 19)])
def test_grenoble_trace_has_19_sweeps_of_16_channels(datasets, tmp_path, get_pdrs, channel, bursts):
    trace = datasets / "grenoble/grenoble_7.k7.gz"
    expected = Counter()
    for _, sender, receiver, row_channel, _, pdr, _ in read_gzip_rows(trace, 2):
        if channel in (None, int(row_channel)):
            expected[int(sender), int(receiver)] += float(pdr) / bursts
    network = import_network(trace, tmp_path / "n", base=0, channel=channel)
    assert len(network.nodes) == 50
    assert get_pdrs(network) == pytest.approx(dict(expected), abs=1e-6)


@pytest.mark.parametrize(("name", "first", "rounds"), [("R1.txt", 1, 406), ("R3.txt", 1000, 596)])
def test_ulb_library_matches_reference(datasets, name, first, rounds):
    path = datasets / f"ulb_library/{name}"
    columns = "ms_timestamp,node,seq,internal_temp,voltage,humidity,temperature,PAR,TSR"
    readings = read_readings(path, make_random_network(20, 10, None, seed=0), columns.split(","))
    assert readings.rounds == rounds
    for line in path.read_bytes().replace(b"\xa0", b"").replace(b",", b".").splitlines():
        _, node, seq, *values = map(float, line.split())
        actual = [
            readings.get_value(int(node), sensor, int(seq) - first)
            for sensor in columns.lower().split(",")[3:]
        ]
        assert actual == values


def test_timestamps_and_counter_yield_same_rounds(datasets):
    def read_log(counter):
        columns = f"ms_timestamp,node,{counter},-,-,-,temperature,-,-"
        sql = "SELECT AVG(temperature) FROM sensors SAMPLE PERIOD 1min"
        return read_readings(
            datasets / "ulb_library/R1.txt", make_random_network(20, 10, None, 0), columns, sql=sql
        )

    by_time, by_counter = read_log("-"), read_log("seq")
    assert len(by_time.series) == 19
    assert all(series == by_counter.series[target] for target, series in by_time.series.items())


def test_peach_reports_reach_every_mote(datasets, tmp_path, get_pdrs):
    trace = datasets / "peach/peach_1.k7.gz"
    sent, received = Counter(), Counter()
    for _, sender, receiver, _, _, pdr, frames in read_gzip_rows(trace, 2):
        sent[int(sender), int(receiver)] += int(frames)
        received[int(sender), int(receiver)] += int(frames) * float(pdr)
    expected = {pair: received[pair] / sent[pair] for pair in sent if pair[0] != pair[1]}
    network = import_network(trace, tmp_path / "n", base=1)
    assert len(network.motes) == 15
    assert get_pdrs(network) == pytest.approx(
        {(b, a): pdr for (a, b), pdr in expected.items()} | expected, abs=1e-6
    )


def test_strasbourg_pdr_is_capped(datasets, tmp_path):
    table = datasets / "strasbourg/strasbourg_pdr.csv"
    network = import_network(table, tmp_path / "n", base="05-43-32-ff-03-d2-96-87", percent=True)
    assert (len(network.motes), network.links.pdr.max()) == (63, 1)
    assert "capped 41 values" in network.notices[0]


def test_upstream_files_are_converted(tmp_path):
    assert len(convert_datasets(tmp_path)) == 2
    pairs = tmp_path / "mercator/datasets/processed/grenoble/pdr_freq/one_to_one/a"
    pairs.mkdir(parents=True)
    for receiver, rows in {"b": "11,10.0\n26,80.0", "c": "26,110.0", "d": "11,50.0"}.items():
        (pairs / f"{receiver}.csv").write_text(f"frequency,pdr\n{rows}\n")
    (tmp_path / "intel_lab").mkdir()
    (tmp_path / "intel_lab/subsfin.txt").write_text(" ".join(map(str, range(100, 152))))
    assert convert_datasets(tmp_path) == []
    assert read_gzip_rows(tmp_path / "grenoble/links_ch26.csv.gz", 1) == [["a", "b", "0.8"], ["a", "c", "1"]]
    temperatures = read_gzip_rows(tmp_path / "intel_lab/temperature.csv.gz", 1)
    assert [temperatures[i] for i in (4, 51)] == [["0", "6", "104"], ["0", "54", "151"]]
