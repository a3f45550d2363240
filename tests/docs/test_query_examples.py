"""The examples in the language reference and in examples/ give the documented results."""

import pytest

from controller.network.reading import read_network
from controller.query import QueryError, compile_query
from hil.emulator.readings import SyntheticReadings
from testing.query_examples import EXAMPLES, FIRMWARE, NETWORK, ROOT, read_sensor
from testing.sql_oracle.evaluator import DagRunner


@pytest.mark.parametrize(("text", "expected"), EXAMPLES, ids=range(len(EXAMPLES)))
def test_example_matches_documented_output(text, expected):
    if expected.startswith("line "):
        with pytest.raises(QueryError) as exc_info:
            compile_query(text, NETWORK)
        assert str(exc_info.value) == expected
        return
    query = compile_query(text, NETWORK)
    rows, sources, truncated = DagRunner(query, NETWORK, read_sensor, **FIRMWARE).run_rounds(4)[3]
    table = [
        list(query.columns),
        *(["NULL" if value is None else str(value) for value in row] for row in rows),
    ]
    assert table == [[cell.strip() for cell in line.split("|")] for line in expected.splitlines()]
    assert (sources, truncated) == (query.expected, False)
    assert compile_query(text, None).columns == query.columns


@pytest.mark.parametrize("name", ["building", "greenhouse", "volcano"])
def test_an_example_site_gives_answers(name):
    network = read_network(ROOT / "examples" / f"{name}.json")
    query = compile_query((ROOT / "examples" / f"{name}.sql").read_text(), network)
    readings = SyntheticReadings()
    runner = DagRunner(query, network, lambda round, mote, name: readings.get_value(mote, name, round))
    answers = runner.run_rounds(2 * query.stride)
    assert len(answers) == 2 and not network.unreachable and not query.notices
    for rows, sources, _ in answers.values():
        assert rows and None not in rows[0] and sources == query.expected
    assert {command[1:3] for command in runner.commands} == (
        {("pump", "water")} if name == "greenhouse" else set()
    )
