"""Expected answers, computed by SQLite, with numpy for the aggregates that SQLite lacks."""

import math
import sqlite3

import numpy as np

from testing.sql_oracle.generator import SENSORS

TOLERANCE = 2e-6
"""Relative, or absolute near zero: about 16 float32 ULPs."""


def _make_aggregate(summarise):
    class Aggregate:
        def __init__(self):
            self.rows = []

        def step(self, *arguments):
            self.rows.append(arguments)

        def inverse(self, *arguments):
            self.rows.pop(0)

        def value(self):
            return summarise(self.rows)

        finalize = value

    return Aggregate


def _ignore_nulls(function, min_count=1, **options):
    def summarise_rows(rows):
        values = [value for (value,) in rows if value is not None]
        return float(function(values, **options)) if len(values) >= min_count else None

    return summarise_rows


def _compute_percentile(rows):
    values = [value for value, _ in rows if value is not None]
    return float(np.percentile(values, rows[0][1])) if values else None


def _compute_expavg(rows):
    values = [value for _, value in rows if value is not None]
    if not values:
        return None
    weights = rows[0][0] * (1 - rows[0][0]) ** np.arange(len(values))[::-1]
    weights[0] /= rows[0][0]
    return float(weights @ values)


def _compute_delta(rows):
    reported = change = None
    for threshold, value in rows:
        change = None
        if value is not None and (reported is None or abs(value - reported) > threshold):
            reported = change = value
    return change


_CUSTOM_AGGREGATES = {
    "median": _ignore_nulls(np.median),
    "stddev": _ignore_nulls(np.std, 2, ddof=1),
    "variance": _ignore_nulls(np.var, 2, ddof=1),
    "var_pop": _ignore_nulls(np.var),
    "percentile": _compute_percentile,
    "expavg": _compute_expavg,
    "delta": _compute_delta,
}


def connect_oracle():
    connection = sqlite3.connect(":memory:")
    for name, summarise in _CUSTOM_AGGREGATES.items():
        connection.create_window_function(name, -1, _make_aggregate(summarise))
    return connection


def create_database(network, readings):
    connection = connect_oracle()
    connection.execute(f"CREATE TABLE history (epoch, nodeid, floor, room, {', '.join(SENSORS)})")
    for epoch in sorted({key[0] for key in readings}):
        for mote in network.motes:
            row = [epoch, mote.id, mote.attributes.get("floor"), mote.attributes.get("room")]
            row += [readings[epoch, mote.id, name] for name in SENSORS]
            connection.execute(f"INSERT INTO history VALUES ({', '.join('?' * len(row))})", row)
    return connection


def _is_close(actual, expected):
    if isinstance(actual, int | float) and isinstance(expected, int | float):
        return math.isclose(actual, expected, rel_tol=TOLERANCE, abs_tol=TOLERANCE)
    return actual == expected


def check_rows(case, connection, epoch, rows):
    expected = connection.execute(case.sqlite_sql, {"epoch": epoch}).fetchall()
    message = f"{case.sql}\nin epoch {epoch} gave\n{rows}\nand not\n{expected}"
    assert len(rows) == len(expected), message
    for row in rows:
        matches = [
            candidate
            for candidate in expected[: 1 if case.ordered else None]
            if all(_is_close(*pair) for pair in zip(row, candidate, strict=True))
        ]
        assert matches, message
        expected.remove(matches[0])
    return len(rows)
