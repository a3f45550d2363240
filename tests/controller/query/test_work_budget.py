"""Compilation time is bounded. `python -m benchmarks.bench_compiler` times these on 1,000 motes."""

import contextlib

import pytest

from controller.query import QueryError, compile_query
from testing.sql_oracle.evaluator import BUILDING, build_network, evaluate_query
from testing.stress_queries import CONSTANT_EXPRESSIONS, STRESS_QUERIES, nest_template


@pytest.mark.parametrize("expression", CONSTANT_EXPRESSIONS, ids=range(len(CONSTANT_EXPRESSIONS)))
def test_repeated_subject_is_bound_once(expression):
    assert evaluate_query(f"SELECT {expression} WHERE nodeid = 1 ONCE", None) == {0: [(1,)]}


@pytest.mark.parametrize("text", STRESS_QUERIES, ids=range(len(STRESS_QUERIES)))
def test_stress_query_compiles_or_is_rejected(text):
    with contextlib.suppress(QueryError):
        assert compile_query(f"{text} ONCE", BUILDING).selects


def test_per_mote_work_is_charged():
    text = f"SELECT {', '.join([nest_template('NULLIF({}, 0)', 8, 'nodeid')] * 4)} ONCE"
    assert compile_query(text, BUILDING).expected == 6
    with pytest.raises(QueryError, match="too much work"):
        compile_query(
            text, build_network({id: {} for id in range(1, 300)}, has_link=lambda a, b: not (a and b))
        )
