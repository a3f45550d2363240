"""Answers on emulated networks with losses, outages, deaths and deep sleep."""

from collections import Counter

import pytest

from testing.chaos.schedule import DEEP_SLEEP_RADIO
from testing.sql_oracle.emulation import collect_answers
from testing.sql_oracle.fault_injection import compare_with_faults, compare_with_restarts

SEEDS = (21, 26, 84, 86, 94, 300, 960, 961, 1061, 2009, 2156, 2219, 3112, 3508, 3555, 4609)
"""These cover: a join that loses a mote; one of a mote's partials is late; a relay that loses a row; a
mote that rejoins a window; a heartbeat that overtakes a row; the death of a sole source; and the
death, under a window, of the last mote with a `room` attribute or of the last mote of all.
"""
RESTART_SEEDS = (0, 1, 2, 3, 4, 5, 6, 149, 480, 7096, 7874, 8008)
"""These cover a median that loses its only source, and a table that arrives just after a sample."""
DEEP_SLEEP_CASES = (
    ("make_window_case", "REPORT EVERY 3 min"),
    ("make_stateful_case", ""),
    ("make_delta_case", "HEARTBEAT 2 min"),
    ("event", "HEARTBEAT 2 min"),
)


def test_answers_match_sqlite_over_claimed_sources():
    counts = Counter()
    for seed in SEEDS:
        counts.update(compare_with_faults(seed))
    for seed, (form, clauses) in enumerate(DEEP_SLEEP_CASES):
        counts.update(compare_with_faults(seed, form, clauses, DEEP_SLEEP_RADIO))
    for seed in RESTART_SEEDS:
        counts.update(compare_with_restarts(seed))
    assert min(counts[name] for name in ("rows", "answers that lacked a mote", "wakes from deep sleep")) > 50


@pytest.mark.parametrize("seed", [13109, 13193])
def test_sourceless_storage_point_matches_sqlite_after_controller_crash(seed):
    compare_with_restarts(seed)


def test_sourceless_storage_point_does_not_make_answers_partial():
    stored = "CREATE STORAGE POINT p SIZE 5 AS (SELECT light FROM sensors WHERE nodeid = 3 AND floor = 1);"
    text = f"{stored} SELECT COUNT(*) FROM sensors s LEFT JOIN p ON s.light = p.light SAMPLE PERIOD 30s"
    answers = collect_answers(text, [{"do": "off", "round": 1.5, "mote": 2, "for": 2}], 16).values()
    assert any(answer.missing for answer in answers)
    assert all(answer.sources == answer.rows[0][0] == 3 - len(answer.missing) for answer in answers)


def test_mote_on_both_join_sides_is_missing_once():
    text = "SELECT COUNT(*) FROM sensors a, sensors b WHERE a.light = b.gas SAMPLE PERIOD 30s"
    answer = collect_answers(text, [{"do": "off", "round": 1.5, "mote": 3}], 3)[2]
    assert (answer.rows, answer.sources, answer.missing) == ([(4,)], 2, (3,))


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("SELECT COUNT(*), MEDIAN(light) FROM sensors WHERE floor = 2", [(0, None)]),
        ("SELECT nodeid FROM sensors WHERE NOT EXISTS (SELECT 1 FROM sensors WHERE floor = 2)", [(1,), (2,)]),
    ],
)
def test_an_aggregate_over_one_mote_has_its_row_while_that_mote_is_missing(text, rows):
    answers = collect_answers(f"{text} SAMPLE PERIOD 30s", [{"do": "off", "round": 1.5, "mote": 3}], 20)
    assert all((answers[epoch].rows, answers[epoch].missing) == (rows, (3,)) for epoch in range(2, 20))
