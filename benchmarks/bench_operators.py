"""A mote's work per round for AVG and MAX, against hand-written `struct` code for that query."""

import struct
import time
from types import SimpleNamespace

from controller.network.random_networks import make_paper_network
from controller.query import compile_query
from protocol.operators import Operator, merge_partials

REPEATS = 100_000
STATE = struct.Struct("<HfHf")


def measure_us(function):
    start_s = time.process_time()
    for _ in range(REPEATS):
        function()
    return (time.process_time() - start_s) / REPEATS * 1e6


network = make_paper_network("II", 30, seed=1)
query = compile_query("SELECT AVG(temperature), MAX(temperature) FROM sensors SAMPLE PERIOD 30s", network)
code, rule = query.get_code("sensors", network.motes[0].id), query.get_merge_rule("sensors")
operator, mote = Operator(code), SimpleNamespace(round=0, read=lambda name: 20.5)
child, plain_child = operator.run([], mote), STATE.pack(1, 20.5, 1, 20.5)


def run_baseline():
    value = mote.read("temperature")
    local, remote = STATE.unpack(STATE.pack(1, value, 1, value)), STATE.unpack(plain_child)
    return STATE.pack(
        local[0] + remote[0], local[1] + remote[1], local[2] + remote[2], max(local[3], remote[3])
    )


operator_us = measure_us(lambda: merge_partials(rule, [operator.run([], mote), child]))
baseline_us = measure_us(run_baseline)
ratio = operator_us / baseline_us
print(f"scan and merge: {operator_us:.1f} µs, {ratio:.0f} times the {baseline_us:.2f} µs of `struct` code")
print(f"code at each mote: {len(code)} bytes; operand: {len(child)} bytes")
