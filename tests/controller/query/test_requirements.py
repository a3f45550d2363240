"""The analysis pass determines the properties on which every vertex depends, before translation."""

from unittest.mock import patch

import pytest

from controller.query import QueryError, compile_query
from controller.query.analysis.select_translator import Translator
from testing.sql_oracle.evaluator import BUILDING, build_network, evaluate_query

STORED_MEAN = "CREATE BUFFER b SIZE 2 AS (SELECT AVG(light) AS v WHERE {} SAMPLE PERIOD 10s);"


@pytest.mark.parametrize(
    ("text", "stride"),
    [
        ("SELECT AVG(WINAVG(4, 2, light))", 2),
        ("SELECT WINAVG(4, 2, v) FROM (SELECT light AS v)", 2),
        ("SELECT room, WINAVG(4, 2, AVG(light)) WHERE floor = 99 GROUP BY room", 2),
        ("SELECT WINAVG(4, 2, AVG(light))", 1),
        ("SELECT WINAVG(4, 2, v) FROM (SELECT DELTA(light) AS v)", 1),
        ("SELECT WINAVG(4, 2, v) FROM (SELECT light AS v ORDER BY v LIMIT 1)", 1),
    ],
)
def test_select_is_translated_once_with_required_stride(text, stride):
    with patch.object(Translator, "lower_select", autospec=True, side_effect=Translator.lower_select) as spy:
        assert compile_query(f"{text} SAMPLE PERIOD 1s", BUILDING).stride == stride
    assert spy.call_count == text.count("SELECT")


def test_single_mote_finalises_aggregate_for_faster_storage_point():
    text = STORED_MEAN + "SELECT v FROM b SAMPLE PERIOD 20s"
    assert evaluate_query(text.format("nodeid = 1"), lambda round, *_: round, 2) == {1: [(0,), (1,)]}
    with pytest.raises(QueryError, match="combines motes"):
        compile_query(text.format("floor = 1"), BUILDING)


def test_single_mote_finalises_stored_aggregate_for_event():
    text = STORED_MEAN.format("nodeid = 1") + "ON EVENT door: SELECT v FROM b"
    assert compile_query(text, BUILDING).dag.by_id["b"].hosts == (1,)


@pytest.mark.parametrize(("column", "text_bytes"), [("room", 1), ("name", 2)])
def test_text_width_grows_only_if_mote_names_become_text(column, text_bytes):
    network = build_network({id: {"room": "lab"} for id in range(1, 71)}, has_link=lambda a, b: not (a and b))
    query = compile_query(f"SELECT {column} ONCE", network)
    assert query.programs["sensors"].stage.row_bytes == text_bytes
