"""The metric `delivered`, and the final answers of a run."""

import csv
import json
import random
import tracemalloc
from dataclasses import replace

import pytest
from typer.testing import CliRunner

from controller.control import Gap
from hil.emulator import emulate, read_scenario
from hil.emulator.outcome import RoundSpan
from hil.emulator.run_lengths import RunLengths
from motewise.cli import app
from motewise.reports.emulation import format_outcome, format_outcome_json
from testing.testbeds import COUNT_SQL, make_mesh

STAR = make_mesh(((1, 2), (1, 3), (1, 4)))
ROWS_SQL = "SELECT nodeid, light FROM sensors SAMPLE PERIOD 30s"
TOTAL_SUBQUERY = "(SELECT SUM(light) AS total FROM sensors) AS totals"
CUT_MOTE_4 = {"round": 9.5, "do": "link", "between": [1, 4], "pdr": 0}
"""Permanent, so that the readings of mote 4 from round 10 on can never arrive."""


class RoundReadings:
    """Every sensor reads the number of the round."""

    names = None

    def get_value(self, node, name, round):
        return round


def run_events(sql, events, rounds, network=STAR, expect=None, **kwargs):
    scenario = read_scenario({"events": events, "expect": expect or {}}, network)
    return emulate(network, sql, rounds=rounds, scenario=scenario, readings=RoundReadings(), **kwargs)


def get_counts(outcome):
    assert outcome.delivered == pytest.approx(1 - outcome.undelivered_readings / outcome.total_readings)
    return outcome.undelivered_readings, outcome.total_readings


def intercept_answers(transform):
    """Return an `on_start` that calls `transform(answer, testbed, deliver)` for each stored answer."""

    def install(testbed):
        deliver = testbed.on_answer
        testbed.on_answer = lambda answer: transform(answer, testbed, deliver)

    return install


@pytest.mark.parametrize(
    ("sql", "source_count"),
    [
        (COUNT_SQL, 3),
        ("SELECT nodeid FROM sensors WHERE light > 25 SAMPLE PERIOD 30s", 3),
        ("SELECT light FROM sensors WHERE nodeid > 2 SAMPLE PERIOD 30s", 2),
        ("SELECT a.light FROM sensors a, sensors b WHERE a.nodeid = 2 AND b.nodeid = 4 SAMPLE PERIOD 30s", 2),
        ("SELECT nodeid, WINAVG(light, 5 min, 150s) FROM sensors SAMPLE PERIOD 30s", 3),
        (f"SELECT WINAVG(total, 5 min, 30s) FROM {TOTAL_SUBQUERY} SAMPLE PERIOD 30s", 3),
        (f"SELECT WINAVG(total, 5 min, 150s) FROM {TOTAL_SUBQUERY} SAMPLE PERIOD 30s", 3),
        (f"{ROWS_SQL} REPORT EVERY 150s", 3),
    ],
)
def test_cut_mote_is_undelivered_although_completeness_excludes_it(sql, source_count):
    assert get_counts(run_events(sql, [], 30)) == (0, 30 * source_count)
    outcome = run_events(sql, [CUT_MOTE_4], 30)
    assert get_counts(outcome) == (20, 30 * source_count)
    assert outcome.completeness == 1


def test_unpowered_mote_is_not_due_and_its_cut_off_child_is():
    outcome = run_events(ROWS_SQL, [{"round": 4.5, "do": "off", "mote": 2}], 20, make_mesh(((1, 2), (2, 3))))
    assert get_counts(outcome) == (15, 5 + 20)


def test_mote_that_never_joins_is_due():
    outcome = run_events(
        ROWS_SQL, [{"at_s": 0, "do": "link", "between": [1, 4], "pdr": 0}], 10, discover=True
    )
    assert get_counts(outcome) == (10, 30)


@pytest.mark.parametrize("event", [{"do": "off", "mote": 1}, {"do": "controller", "state": "stop"}])
def test_rounds_without_an_answer_are_undelivered(event):
    assert get_counts(run_events(ROWS_SQL, [{"round": 4.5, **event}], 20)) == (3 * 15, 3 * 20)


@pytest.mark.parametrize(("alarm_round", "lost_count"), [(3, 0), (12, 1)])
def test_presumed_silence_is_undelivered_only_if_it_hides_a_row(alarm_round, lost_count):
    sql = f"SELECT nodeid FROM sensors WHERE light = {alarm_round} SAMPLE PERIOD 30s HEARTBEAT 1 h"
    outcome = run_events(sql, [CUT_MOTE_4], 14)
    assert (outcome.answers[12].sources, outcome.answers[12].missing) == (3, ())
    assert len(outcome.answers[alarm_round].rows) == 3 - lost_count
    assert get_counts(outcome) == (lost_count, 3 * 14)


def test_presumed_silence_of_a_cut_mote_is_undelivered_in_an_aggregate():
    sql = "SELECT COUNT(*) FROM sensors WHERE light = 12 SAMPLE PERIOD 30s HEARTBEAT 1 h"
    assert get_counts(run_events(sql, [CUT_MOTE_4], 14)) == (4, 3 * 14)


def test_added_query_is_scored_including_its_last_batch():
    added = {"at_s": 0, "do": "query", "sql": f"{ROWS_SQL} REPORT EVERY 4 min"}
    main_sql = "SELECT light FROM sensors WHERE nodeid = 2 SAMPLE PERIOD 30s"
    assert get_counts(run_events(main_sql, [added], 20)) == (0, 20 + 3 * 20)
    assert get_counts(run_events(main_sql, [added, {**CUT_MOTE_4, "round": 7.5}], 20)) == (12, 20 + 3 * 20)


def test_rounds_after_a_stop_or_a_duration_are_not_due():
    assert get_counts(run_events(ROWS_SQL, [{"round": 4.5, "do": "query", "stop": 1}], 20)) == (0, 3 * 5)
    assert get_counts(run_events(f"{ROWS_SQL} FOR 2 min", [], 20)) == (0, 3 * 4)


def test_run_until_death_is_scored_up_to_its_last_answer():
    network = make_mesh(((1, 2), (1, 3)), radio="esp32-c3", energy_j=20)
    outcome = emulate(network, ROWS_SQL, rounds=None, lossless=True, on_answer=lambda answer: None)
    assert outcome.rounds_completed > 20
    assert get_counts(outcome) == (0, 2 * outcome.rounds_completed)


def degrade_and_revise(answer, testbed, deliver):
    """Store round 2 without mote 4 and skip round 3. Round 3 is supplied later, and round 2 twice."""
    partial = replace(answer, rows=answer.rows[:2], sources=2, missing=(4,))
    if answer.epoch == 2:
        deliver(replace(partial, rows=answer.rows[:1], sources=1, missing=(3, 4)))
        revisions = [replace(partial, revision=1), replace(answer, revision=2)]
    elif answer.epoch == 3:
        revisions = [replace(partial, revision=3)]
        testbed.gaps.append(Gap(1, 4, 4, 3, 3, answer.time_ms, answer.time_ms, "log_full"))
    else:
        deliver(answer)
        return
    for revision in revisions:
        testbed.world.call_at(testbed.world.now + 60_000 + revision.revision, testbed.on_revision, revision)


def test_revisions_replace_answers_and_fill_skipped_rounds():
    outcome = run_events(ROWS_SQL, [], 8, on_start=intercept_answers(degrade_and_revise))
    assert [(answer.epoch, answer.revision, len(answer.rows)) for answer in outcome.answers[1:5]] == [
        (1, 0, 3),
        (2, 2, 3),
        (3, 3, 2),
        (4, 0, 3),
    ]
    assert len(outcome.answers) == 8 and get_counts(outcome) == (1, 24)
    assert outcome.completeness == pytest.approx(19 / 24)
    fields = json.loads(format_outcome_json(outcome, STAR))
    assert [(entry["epoch"], entry["revision"]) for entry in fields["revisions"]] == [(2, 2), (3, 3)]
    assert fields["gaps"] == [{"query": 1, "node": 4, "first_epoch": 3, "last_epoch": 3, "cause": "log_full"}]
    summary = format_outcome(outcome, STAR)
    assert (
        "95.83% of the 24 readings" in summary and "mote 4, rounds 3 to 3: the mote's log was full" in summary
    )


def test_streamed_answers_wait_for_the_revisions_of_a_backlog():
    streamed, stream_times = [], []

    def transform(answer, testbed, deliver):
        testbed.controller.get_backlogs = lambda: {4: None} if 2 <= answer.epoch < 7 else {}
        degrade_and_revise(answer, testbed, deliver)
        stream_times.extend([answer.epoch] * (len(streamed) - len(stream_times)))

    callbacks = {"on_start": intercept_answers(transform), "on_final_answer": streamed.append}
    run_events(ROWS_SQL, [], 9, stream_final=True, **callbacks)
    assert [answer.epoch for answer in streamed] == list(range(9))
    assert [answer.revision for answer in streamed[:5]] == [0, 0, 2, 3, 0]
    assert stream_times[:2] == [0, 1] and stream_times[3:] == [7, 7, 7, 7, 7, 8]


def test_truncated_aggregate_is_undelivered_as_a_whole():
    truncate = intercept_answers(
        lambda answer, _, deliver: deliver(replace(answer, truncated=answer.epoch == 1))
    )
    outcome = run_events(COUNT_SQL, [], 4, on_start=truncate)
    assert get_counts(outcome) == (3, 12) and outcome.truncated_rounds == [RoundSpan(1, 1, 1)]


def test_truncated_rows_are_undelivered_and_marked_in_json_and_csv(tmp_path):
    nodes = [{"id": 0}, {"id": 1, "mains": True}, *({"id": leaf} for leaf in range(2, 42))]
    pairs = [(0, 1), *((1, leaf) for leaf in range(2, 42))]
    links = [{"from": a, "to": b, "pdr": 1} for pair in pairs for a, b in (pair, pair[::-1])]
    document = {"base": 0, "radio": "flat", "nodes": nodes, "links": links}
    network, results = tmp_path / "network.json", tmp_path / "results.csv"
    network.write_text(json.dumps(document))
    sql = f"SELECT nodeid, {', '.join(f'light + {i}.5' for i in range(27))} FROM sensors SAMPLE PERIOD 5 min"
    arguments = ["emulate", network, "--sql", sql, "--rounds", 2, "--json", "--results", results, "--missing"]
    fields = json.loads(CliRunner().invoke(app, map(str, arguments)).stdout)
    header, *rows = csv.reader(results.read_text().splitlines())
    assert header[-2:] == ["truncated", "missing"] and {row[-2] for row in rows} == {"1"}
    assert fields["delivered"] == pytest.approx(len(rows) / (2 * 41)) and len(rows) < 2 * 41
    assert fields["completeness"] == 1
    assert fields["truncated_rounds"] == [{"query": 1, "first": 0, "last": 1}]


def test_scenario_expects_a_minimum_of_delivered():
    assert not run_events(ROWS_SQL, [CUT_MOTE_4], 20, expect={"delivered": 0.83}).unmet
    unmet = run_events(ROWS_SQL, [CUT_MOTE_4], 20, expect={"delivered": 0.84}).unmet
    assert unmet == ["delivered should be 0.84 or more, and is 0.8333333"]


def test_run_lengths_match_a_list():
    rng, encoded, expected = random.Random(0), RunLengths(), [0] * 30
    for _ in range(2000):
        index, first = rng.randrange(30), rng.randrange(30)
        expected[index] = rng.randrange(3)
        encoded.set_value(index, expected[index])
        decoded = {i: value for indices, value in encoded.iter_nonzero(first) for i in indices}
        assert decoded == {i: value for i, value in enumerate(expected) if value and i >= first}


def test_run_lengths_do_not_grow_while_a_value_repeats():
    encoded = RunLengths()
    tracemalloc.start()
    for index in range(10_000):
        encoded.set_value(index, 20)
        encoded.set_value(index, 1)
    size_bytes, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert size_bytes < 1000 and list(encoded.iter_nonzero()) == [(range(10_000), 1)]
