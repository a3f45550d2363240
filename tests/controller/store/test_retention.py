import sqlite3
from contextlib import closing

import pytest

from controller.daemon.maintenance import MaintenanceWorker
from controller.store import retention, rollups
from controller.store.database import Store
from controller.store.summary import SeriesLayout
from testing.daemon import NOW_MS, wait_until
from testing.released_samples import write_sample

HOUR_MS = 3_600_000
DAY_MS = 24 * HOUR_MS
YEAR_MS = 365 * DAY_MS
LAYOUTS = {1: SeriesLayout((), (0,))}


class FakeDaemon:
    """A daemon with ten days of retention, which stores a result and an event every six hours of uptime."""

    def __init__(self, database):
        self.database, self.clock_ms, self.epoch = database, NOW_MS, 0
        with database:
            database.execute("INSERT INTO queries VALUES (1, '', '[]', 'running', NULL)")
        self.restart()

    def restart(self):
        self.uptime, self.monotonic_ms = retention.UptimeLog(self.database), 0

    def run(self, days):
        for _ in range(4 * days):
            self.uptime.record_time(self.clock_ms, self.monotonic_ms)
            with self.database as database:
                row = (self.epoch, self.clock_ms)
                database.execute("INSERT INTO results VALUES (1, ?, ?, 1, 1, 0, '[[1]]', NULL, NULL, 0)", row)
                database.execute("INSERT INTO events (node, time_ms, kind, text) VALUES (?, ?, '', '')", row)
            self.epoch += 1
            self.monotonic_ms += 6 * HOUR_MS
            self.clock_ms += 6 * HOUR_MS
            self.uptime.record_time(self.clock_ms, self.monotonic_ms)
            self.uptime.save()
            rollups.roll_up_batch(self.database, LAYOUTS)
            for period in retention.find_expired_periods(self.database, self.clock_ms, 10 * DAY_MS):
                while retention.prune_batch(self.database, period):
                    pass

    def get_epochs(self):
        epochs = [epoch for (epoch,) in self.database.execute("SELECT epoch FROM results ORDER BY epoch")]
        assert epochs == [node for (node,) in self.database.execute("SELECT node FROM events ORDER BY id")]
        return epochs


@pytest.fixture
def daemon(tmp_path):
    with closing(Store(tmp_path / "state.db")) as store:
        store.connection.execute("PRAGMA synchronous = OFF")
        yield FakeDaemon(store.connection)


def test_expired_results_and_rollups_are_deleted(daemon):
    daemon.run(13)
    assert daemon.get_epochs() == list(range(12, 52))
    assert daemon.database.execute("SELECT MIN(time_ms) FROM rollups").fetchone() == (NOW_MS + 3 * DAY_MS,)


@pytest.mark.parametrize("restarts", [True, False])
@pytest.mark.parametrize("error_ms", [2 * YEAR_MS, 5 * DAY_MS, -5 * DAY_MS, -30 * DAY_MS, DAY_MS - NOW_MS])
def test_wrong_clock_deletes_nothing_and_retention_resumes(daemon, error_ms, restarts):
    daemon.run(6)
    for step_ms, days in ((error_ms, 2), (-error_ms, 2)):
        daemon.clock_ms += step_ms
        if restarts:
            daemon.restart()
        daemon.run(days)
    assert daemon.get_epochs() == list(range(40))
    daemon.run(3)
    assert set(daemon.get_epochs()) >= set(range(12, 52)) and not {0, 1, 2, 3} & set(daemon.get_epochs())
    daemon.run(15)  # Results dated years ahead are kept until that date.
    assert [epoch for epoch in daemon.get_epochs() if not 24 <= epoch < 32] == list(range(72, 112))


def test_results_dated_1970_are_kept_for_full_retention(daemon):
    daemon.clock_ms = DAY_MS
    daemon.run(1)
    daemon.clock_ms = NOW_MS
    daemon.run(9)
    assert daemon.get_epochs() == list(range(40))
    daemon.run(1)
    assert daemon.get_epochs() == list(range(4, 44))


def test_results_added_after_full_deletion_are_summarised(daemon):
    daemon.run(1)
    while retention.prune_batch(daemon.database, rollups.Period(0, NOW_MS + DAY_MS)):
        pass
    daemon.run(1)
    assert rollups.find_epochs(daemon.database, 1, rollups.Period()) == (4, 7)


@pytest.mark.parametrize("ahead_ms", [DAY_MS, 2 * YEAR_MS])
def test_migrated_database_expires_results_relative_to_last_write(tmp_path, ahead_ms):
    path, last_ms = tmp_path / "state.db", 1797555974000
    write_sample(path, "version_1")
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("UPDATE results SET epoch = epoch + 10")
        database.execute(
            "INSERT INTO results VALUES (1, 0, ?, 4, 4, 0, '[[4, 60]]')", (last_ms - 400 * DAY_MS,)
        )
    with closing(Store(path)) as store:
        layouts = {1: SeriesLayout((), (0, 1))}
        with closing(MaintenanceWorker(path, lambda: layouts, lambda: last_ms + ahead_ms, 1, 365)) as worker:
            worker.start()
            wait_until(lambda: worker.pass_count)
        assert store.connection.execute("SELECT epoch FROM results").fetchall() == [(10,), (11,), (12,)]
