"""Random queries against SQLite, run directly on the operators."""

import numpy as np
import pytest

from testing.sql_oracle.evaluator import BUILDING, build_network, evaluate_query
from testing.sql_oracle.generator import QueryGenerator, generate_readings
from testing.sql_oracle.oracle import check_rows, create_database

ROUNDS = 6


@pytest.mark.parametrize("first", range(0, 400, 100))
def test_random_queries_match_sqlite(first):
    compared = 0
    for seed in range(first, first + 100):
        case, values = (
            QueryGenerator(seed).make_case(),
            generate_readings(seed, [mote.id for mote in BUILDING.motes], ROUNDS),
        )
        answers = evaluate_query(case.sql, lambda *key, values=values: values[key], ROUNDS, sleeps=seed % 2)
        assert list(answers) == list(range(case.stride - 1, ROUNDS, case.stride))
        connection = create_database(BUILDING, values)
        compared += sum(check_rows(case, connection, epoch, rows) for epoch, rows in answers.items())
    assert compared > 500


def test_variance_is_precise_with_large_offset():
    pressure = np.float32(101325 + np.random.default_rng(1).uniform(-2, 2, (30, 101))).astype(float)
    network = build_network({id: {} for id in range(1, 101)})

    def read_sensor(round, mote, name):
        return float(pressure[round, mote])

    across_motes = evaluate_query(
        "SELECT VARIANCE(pressure), STDDEV_POP(pressure) ONCE", read_sensor, 1, network
    )
    assert across_motes[0][0] == pytest.approx((pressure[0, 1:].var(ddof=1), pressure[0, 1:].std()), rel=2e-6)
    across_rounds = evaluate_query(
        "SELECT WINVAR(30, 30, pressure) WHERE nodeid = 7 SAMPLE PERIOD 1s", read_sensor, 30, network
    )
    assert across_rounds[29][0] == pytest.approx((pressure[:, 7].var(ddof=1),), rel=2e-6)
