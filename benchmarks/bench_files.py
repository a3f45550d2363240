"""Run each reader at its typical input size and at ten times that. CPU time and memory must be linear."""

import csv
import json
import sys
import tempfile
import time
import tracemalloc
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path

import networkx as nx
import openpyxl

from controller.errors import InputError
from controller.log_import.reader import MAX_VALUES, read_readings
from controller.network.importing.writing import import_network
from controller.network.random_networks import make_random_network
from controller.network.reading import read_network
from hil.emulator.readings import SyntheticReadings

MAX_GROWTH = 20
"""Maximum cost ratio for ten times the input. Quadratic complexity would give 100."""


def make_ring(link_count):
    """Return a ring's links, from every node to its five predecessors and five successors."""
    node_count = link_count // 10
    return [(node, (node + step) % node_count) for node in range(node_count) for step in range(-5, 6) if step]


def make_importer(path):
    return partial(import_network, path, path.with_suffix(".json"), base=0)


def prepare_link_table(path, size):
    path.write_text("src;dst;pdr\n" + "".join(f"{a};{b};0,9\n" for a, b in make_ring(size)))
    return make_importer(path)


def prepare_k7_trace(path, size):
    times = [datetime(2020, 1, 1) + timedelta(hours=hour) for hour in range(size // 500)]
    rows = (f"{timestamp},{a},{b},11,-70,0.9,100\n" for timestamp in times for a, b in make_ring(500))
    path.write_text("{}\ndatetime,src,dst,channel,mean_rssi,pdr,tx_count\n" + "".join(rows))
    return make_importer(path)


def prepare_graphml(path, size):
    nx.write_graphml(nx.DiGraph((a, b, {"pdr": 0.9}) for a, b in make_ring(size)), path)
    return make_importer(path)


def prepare_network_by_range(path, size):
    nodes = [
        {"id": node.id, "x": node.x, "y": node.y}
        for node in make_random_network(size, 10 * size**0.5, 1, 0).nodes
    ]
    path.write_text(json.dumps({"base": 1, "radio": "paper", "range_m": 25, "nodes": nodes}))
    return partial(read_network, path)


def prepare_readings(path, size):
    rows = (f"{row // 50},{row % 50 + 1},{18 + row % 701 / 100:.2f}\n" for row in range(size))
    path.write_text("epoch,nodeid,temperature\n" + "".join(rows))
    return partial(read_readings, path, make_random_network(50, 10, None, 0))


def prepare_timed_log(path, size):
    start = datetime(2020, 1, 13)
    rows = (
        f"{start + timedelta(seconds=row * 1.2):%d/%m/%Y %I:%M:%S %p},{row % 50 + 1},{row % 701 / 10}\n"
        for row in range(size)
    )
    path.write_text("time,nodeid,temperature\n" + "".join(rows))
    sql = "SELECT AVG(temperature) FROM sensors SAMPLE PERIOD 1min"
    return partial(read_readings, path, make_random_network(50, 10, None, 0), sql=sql)


def prepare_workbook(path, size):
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    for row in (("src", "dst", "pdr"), *((a, b, 0.9) for a, b in make_ring(size))):
        sheet.append(row)
    book.save(path)
    return make_importer(path)


def time_oversize_rejection(path):
    header = "epoch,nodeid," + ",".join(f"s{i}" for i in range(50))
    path.write_text(header + ("\n0,2" + ",1" * 50) * (MAX_VALUES // 50 + 1))

    def read_oversize():
        try:
            read_readings(path, make_random_network(2, 10, None, 0))
        except InputError as error:
            return str(error)

    def read_baseline():
        with open(path) as file:
            return sum(1 for _ in csv.reader(file))

    assert "limit" in read_oversize()
    cpu_s = measure_cpu_s(read_oversize)
    ratio = cpu_s / measure_cpu_s(read_baseline)
    print(f"rejecting {MAX_VALUES:,} readings: {cpu_s:.1f} s, {ratio:.2f} times a csv.reader")


def measure_cpu_s(function):
    start = time.process_time()
    function()
    return time.process_time() - start


def measure_cost(function):
    fastest = min(measure_cpu_s(function) for _ in range(2))
    tracemalloc.start()
    function()
    peak_mb = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return fastest, peak_mb


def compare_readings_with_baseline(path):
    def read_baseline():
        with open(path) as file:
            return {(int(node), int(i)): float(value) for i, node, value in list(csv.reader(file))[1:]}

    def read_values(source):
        return [source.get_value(node, "temperature", i) for i in range(2880) for node in range(1, 51)]

    read = prepare_readings(path, 144_000)
    ratio = measure_cpu_s(read) / measure_cpu_s(read_baseline)
    print(f"reading a day of 50 motes: {ratio:.1f} times a csv.reader with no checks")
    for name, source in (("recorded", read()), ("generated", SyntheticReadings(0))):
        print(f"one {name} value: {measure_cpu_s(partial(read_values, source)) / 144_000 * 1e6:.1f} µs")


def main():
    cases = {
        prepare_link_table: 5_000,
        prepare_k7_trace: 10_000,
        prepare_graphml: 2_000,
        prepare_network_by_range: 1_000,
        prepare_readings: 30_000,
        prepare_timed_log: 10_000,
        prepare_workbook: 2_000,
    }
    superlinear = []
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory) / "input"
        for case, size in cases.items():
            typical, (large_s, large_mb) = measure_cost(case(path, size)), measure_cost(case(path, 10 * size))
            time_ratio, memory_ratio = large_s / typical[0], large_mb / typical[1]
            print(
                f"{case.__name__:25}{10 * size:8,}: {large_s:5.2f} s ({time_ratio:4.1f} times a tenth), "
                f"{large_mb:4.0f} MB ({memory_ratio:4.1f} times)"
            )
            if max(time_ratio, memory_ratio) > MAX_GROWTH:
                superlinear.append(case.__name__)
        compare_readings_with_baseline(path)
        time_oversize_rejection(path)
    sys.exit(f"grows faster than its input: {', '.join(superlinear)}" if superlinear else 0)


if __name__ == "__main__":
    main()
