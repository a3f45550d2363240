"""Every construct gives the same bytes under the real MicroPython interpreter."""

import json
import subprocess

import pytest

from controller.query import compile_query
from controller.query.semantics.expressions import PURE
from protocol import machine
from protocol.operators import MAP_GROUPS, merge_partials
from testing import query_examples
from testing.sql_oracle import evaluator
from testing.sql_oracle.evaluator import BUILDING, DagRunner
from testing.sql_oracle.generator import QueryGenerator, generate_readings

RARE_OPS_QUERY = """SELECT TAN(light), ATAN2(light, 2), ROUND(light / 7, 2), light % 7, light * 100001 + 1,
TRUNC(light / 7), SIN(light), COS(light),
depth % 2, depth * 2, depth / 2, WINSUM(2, 1, nodeid) SAMPLE PERIOD 1s"""


@pytest.mark.parametrize("interpreter", ["micropython", "micropython32"])
def test_operators_and_merges_match_under_micropython(interpreter, request, tmp_path, monkeypatch):
    micropython = request.getfixturevalue(interpreter)
    calls, outputs, operators, opcodes = [], [], [], set()

    def record_call(code, inputs, output, **kwargs):
        calls.append(
            {
                "code": code.hex(),
                "inputs": [[partial.hex() for partial in partials] for partials in inputs],
                **kwargs,
            }
        )
        outputs.append(output.hex())
        return output

    class RecordingMote:
        def __init__(self, mote):
            self.mote, self.round, self.io_calls = mote, mote.round, []

        def __getattr__(self, method):
            def forward_call(name, *arguments):
                self.io_calls.append((method, name, getattr(self.mote, method)(name, *arguments)))
                return self.io_calls[-1][2]

            return forward_call

    class RecordingOperator(evaluator.Operator):
        def __init__(self, code, narrow):
            super().__init__(code, narrow)
            self.code, self.host = code, len(operators)
            operators.append(self)

        def run(self, inputs, host):
            output = super().run(inputs, recorder := RecordingMote(host))
            return record_call(
                self.code, inputs, output, host=self.host, round=host.round, asked=recorder.io_calls
            )

    compute = machine.execute_pure
    monkeypatch.setattr(machine, "execute_pure", lambda op, *args: opcodes.add(op) or compute(op, *args))
    run_stateful, stateful_opcodes = machine.Machine.execute_stateful, set()
    monkeypatch.setattr(
        machine.Machine,
        "execute_stateful",
        lambda self, op, *args: stateful_opcodes.add(op) or run_stateful(self, op, *args),
    )
    monkeypatch.setattr(evaluator, "Operator", RecordingOperator)
    monkeypatch.setattr(
        evaluator,
        "merge_partials",
        lambda rule, partials, narrow: record_call(rule, [partials], merge_partials(rule, partials, narrow)),
    )

    for text in [
        RARE_OPS_QUERY,
        *(text for text, expected in query_examples.EXAMPLES if not expected.startswith("line ")),
    ]:
        DagRunner(
            compile_query(text, query_examples.NETWORK),
            query_examples.NETWORK,
            query_examples.read_sensor,
            **query_examples.FIRMWARE,
        ).run_rounds(4)
    values = generate_readings(1, range(1, 7), 4)
    for seed in range(150):
        DagRunner(
            compile_query(QueryGenerator(seed).make_case().sql, BUILDING), BUILDING, lambda *key: values[key]
        ).run_rounds(4)
    assert opcodes == {*PURE.values(), *range(machine.REAL_BINARY, machine.REAL_BINARY + len("+-*/%"))}
    steps = {step[0] for operator in operators for step in operator._steps}
    assert steps == set(range(MAP_GROUPS + 1)) and stateful_opcodes == set(
        range(machine.EXPAVG, machine.REQUIRE)
    )

    (tmp_path / "calls").write_text("".join(json.dumps(call) + "\n" for call in calls))
    command = [micropython, "-X", "heapsize=8M", "testing/operator_replay.py", tmp_path / "calls"]
    process = subprocess.run(command, cwd=query_examples.ROOT, capture_output=True, text=True, timeout=240)
    assert process.returncode == 0, process.stdout[-500:] + process.stderr
    assert process.stdout.split() == outputs
