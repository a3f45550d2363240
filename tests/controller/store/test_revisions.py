"""Revisions in the database. Summaries are compared with plain SQL over the results."""

import random
import sqlite3
from contextlib import closing

import pytest

from controller.control import Answer
from controller.store import retention, rollups
from controller.store.backup import copy_database, restore_backup
from controller.store.database import Store, write_results
from controller.store.reader import StoreReader
from controller.store.rollups import Period
from controller.store.summary import SeriesLayout, Summary
from testing.daemon import NOW_MS

PERIOD_MS = 240_000
LAYOUT = SeriesLayout((0,), (1,), motes=(0,))
MOTES = (1, 2, 3)


@pytest.fixture
def store(tmp_path):
    with closing(Store(tmp_path / "state.db")) as opened:
        opened.connection.execute("PRAGMA synchronous = OFF")
        with opened.connection as database:
            database.execute("INSERT INTO queries VALUES (1, '', '[]', 'running', NULL)")
        yield opened


def make_answer(epoch, values, revision=0, offset_ms=0):
    missing = tuple(mote for mote in MOTES if mote not in values)
    time_ms = NOW_MS + epoch * PERIOD_MS + offset_ms
    return Answer(1, epoch, time_ms, list(values.items()), len(values), 3, False, missing, revision=revision)


def commit_results(store, answers=(), revisions=()):
    with store.connection as database:
        write_results(database, answers, revisions)


def roll_up_all(database):
    while rollups.roll_up_batch(database, {1: LAYOUT}):
        pass


def assert_summaries_match_sql(store):
    database = store.connection
    for step_ms in (PERIOD_MS, *rollups.SPANS_MS):
        period = Period(NOW_MS, NOW_MS + 10 * rollups.SPANS_MS[-1])
        summaries = StoreReader(store.path).read_summaries(1, LAYOUT, period, step_ms)
        expected = database.execute(
            """SELECT time_ms / ?1 * ?1, value ->> 0, COUNT(*), SUM(v), MIN(v), MAX(v)
               FROM (SELECT *, value ->> 1 AS v FROM results, json_each(rows)) GROUP BY 1, 2""",
            (step_ms,),
        ).fetchall()
        assert expected == sorted(
            (time_ms, *key, *stats[0].tolist())
            for time_ms, summary in summaries.items()
            for key, stats in zip(summary.keys, summary.stats, strict=True)
        )
        sql = "SELECT time_ms / ?1 * ?1, COUNT(*), SUM(sources < expected) FROM results GROUP BY 1"
        actual = [(time_ms, entry.rounds, entry.partial_rounds) for time_ms, entry in summaries.items()]
        assert actual == database.execute(sql, (step_ms,)).fetchall()
        sql = "SELECT DISTINCT time_ms / ?1 * ?1, value FROM results, json_each(missing)"
        missing = {(time_ms, mote) for time_ms, entry in summaries.items() for mote in entry.missing}
        assert missing == set(database.execute(sql, (step_ms,)))


@pytest.mark.parametrize("seed", range(4))
def test_summaries_and_time_index_follow_random_revisions(store, seed):
    rng, expected, revision = random.Random(seed), {}, 0

    def generate_values():
        return {mote: rng.randrange(-999, 999) / 8 for mote in MOTES if rng.random() < 0.8}

    for first in range(0, 960, 120):
        answers = [make_answer(n, generate_values()) for n in range(first, first + rng.choice((60, 120)))]
        revisions = []
        for epoch in (answers[-1].epoch, *rng.choices(range(answers[-1].epoch), k=rng.choice((3, 150)))):
            revision += 1
            revisions.append(make_answer(epoch, generate_values(), revision, rng.choice((0, 0, 7_200_000))))
        expected |= {answer.epoch: answer for answer in (*answers, *revisions)}
        for batches in ((answers, []), ([], revisions)):
            commit_results(store, *batches)
            for _ in range(rng.choice((0, 1, 2, 9))):
                rollups.roll_up_batch(store.connection, {1: LAYOUT})
        assert_summaries_match_sql(store)
        since_ms = NOW_MS + rng.randrange(first + 1) * PERIOD_MS
        period = Period(since_ms, since_ms + 40 * PERIOD_MS)
        assert StoreReader(store.path).read_results(1, None, 999, period) == [
            answer for _, answer in sorted(expected.items()) if since_ms <= answer.time_ms < period.until_ms
        ]
    roll_up_all(store.connection)
    assert store.connection.execute("SELECT * FROM stale_rollups").fetchall() == []
    assert_summaries_match_sql(store)


@pytest.mark.parametrize("during_rebuild", [False, True])
def test_revision_committed_during_rollup_is_counted_once(store, monkeypatch, during_rebuild):
    commit_results(store, [make_answer(epoch, {1: 100.0}) for epoch in range(3)])
    if during_rebuild:
        roll_up_all(store.connection)
        commit_results(store, revisions=[make_answer(0, {1: 1.0}, 1)])
    pending, to_row = [make_answer(2, {1: 2.0, 2: 3.0}, 2)], Summary.to_row

    def revise_and_convert(summary):
        if pending:
            commit_results(store, revisions=[pending.pop()])
        return to_row(summary)

    monkeypatch.setattr(Summary, "to_row", revise_and_convert)
    with closing(sqlite3.connect(store.path)) as database:
        roll_up_all(database)
    assert not pending
    assert_summaries_match_sql(store)


def test_revision_uses_names_of_its_epoch(store):
    with store.connection as database:
        database.executemany("INSERT INTO names VALUES (1, 'hall', ?, ?)", [(0, 1), (2, 2)])
    commit_results(store, [make_answer(epoch, {"hall": 5.0}) for epoch in (0, 2)])
    roll_up_all(store.connection)
    commit_results(store, revisions=[make_answer(epoch, {"hall": 7.0}, epoch + 1) for epoch in (0, 1)])
    roll_up_all(store.connection)
    (summary,) = StoreReader(store.path).read_summaries(1, LAYOUT, Period(), rollups.SPANS_MS[-1]).values()
    assert dict(zip(summary.keys, summary.stats[:, 0, 1], strict=True)) == {(1,): 14, (2,): 5}


def test_retention_deletes_revisions_by_sampling_time(store):
    commit_results(store, [make_answer(epoch, {1: 1.0}) for epoch in (0, 360, 361)])
    roll_up_all(store.connection)
    commit_results(store, revisions=[make_answer(n, {2: 2.0}, r) for r, n in enumerate((360, 0, 1), 1)])
    roll_up_all(store.connection)
    commit_results(store, revisions=[make_answer(1, {3: 3.0}, 4)])
    while retention.prune_batch(store.connection, Period(0, NOW_MS + 360 * PERIOD_MS)):
        pass
    commit_results(store, [make_answer(362, {1: 4.0})])  # It reuses a deleted revision's rowid.
    assert [answer.epoch for answer in StoreReader(store.path).read_results(1, -1, 9)] == [360, 361, 362]
    assert_summaries_match_sql(store)
    roll_up_all(store.connection)
    assert_summaries_match_sql(store)


def test_backup_keeps_revisions_and_stale_marks(store, tmp_path):
    commit_results(store, [make_answer(epoch, {1: 9.0}) for epoch in range(3)])
    roll_up_all(store.connection)
    revision = make_answer(1, {1: 1.0, 2: 2.0}, 1)
    commit_results(store, revisions=[revision])
    copy_database(store.path, tmp_path / "backup.db")
    assert restore_backup(tmp_path / "backup.db", tmp_path / "restored.db") == (3, None)
    with closing(Store(tmp_path / "restored.db")) as restored:
        assert StoreReader(restored.path).read_revisions(1, 0, 9) == [revision]
        assert_summaries_match_sql(restored)


def test_unrevised_round_writes_only_its_row_and_primary_key(store):
    commit_results(store, revisions=[make_answer(0, {1: 1.0}, 1)])
    store.connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    commit_results(store, [make_answer(1, {1: 1.0})])
    _, page_count, _ = store.connection.execute("PRAGMA wal_checkpoint").fetchone()
    assert page_count == 2
