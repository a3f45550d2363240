import sqlite3
from contextlib import closing

import pytest

from controller.daemon.config import read_config
from controller.errors import InputError
from controller.store.database import Store
from controller.store.gaps import GapFilter
from controller.store.reader import ALL_TIME, StoreReader
from controller.store.rollups import Period
from controller.store.summary import SUM, SeriesLayout
from hil.emulator.testbed import KEY
from motewise import launch
from testing.daemon import run_emulated_daemon, wait_until, write_config
from testing.released_samples import write_sample
from testing.testbeds import DIAMOND, make_mesh


def test_version_1_database_opens_with_all_data(tmp_path):
    write_sample(tmp_path / "motewise.db", "version_1")
    config = read_config(write_config(tmp_path, KEY, "retention_days = 0"))
    with launch.start_daemon(config, serial=[str(tmp_path / "unplugged")]) as daemon:
        service = daemon.service
        assert [(query.columns, query.state) for query in service.list_queries()] == [
            (["n", "bits"], "running")
        ]
        assert [(result.epoch, result.rows) for result in service.get_results(1, -1, 3)] == [
            (n, [[4, 60]]) for n in range(3)
        ]
        assert sorted((link.a, link.b) for link in service.get_network().links) == [
            (1, 2),
            (1, 3),
            (2, 4),
            (3, 4),
            (4, 5),
        ]
        assert service.get_plan() is None  # The stored operators have an older format, so it replans.
        assert [
            len(service.get_battery_history(4, ALL_TIME, 10)),
            len(service.get_events(6, Period(0, 1797555975000))),
        ] == [
            3,
            6,
        ]


def test_first_release_queries_resume_and_keep_results(tmp_path):
    """The first release wrote the sample database on this network."""
    write_sample(tmp_path / "old.db", "first_release")
    with closing(sqlite3.connect(tmp_path / "old.db")) as database:
        stored = database.execute("SELECT epoch, time_ms FROM results WHERE query = 2").fetchall()
    config = write_config(tmp_path, KEY, "retention_days = 0")
    with run_emulated_daemon(
        make_mesh(DIAMOND, energy_j=1000), 100, config, state=tmp_path / "old.db"
    ) as daemon:
        service = daemon.service
        wait_until(
            lambda: [row.rows for row in service.get_results(2, stored[-1][0], 1000)].count([[4]]) >= 2
        )
        results = service.get_results(2, -1, len(stored))
        assert [(row.epoch, row.time_ms, row.rows) for row in results] == [(*row, [[4]]) for row in stored]
        assert [query.state for query in service.list_queries()] == ["stopped", "running"]


def read_schema(database):
    names = [name for (name,) in database.execute("SELECT name FROM sqlite_master ORDER BY name")]
    columns = {name: database.execute(f"PRAGMA table_info({name})").fetchall() for name in names}
    indexes = database.execute("SELECT sql FROM sqlite_master WHERE type = 'index' ORDER BY name").fetchall()
    return (
        columns,
        indexes,
        [database.execute(f"PRAGMA {name}").fetchone() for name in ("page_size", "user_version")],
    )


@pytest.mark.parametrize("version", [1, 2])
def test_migration_matches_new_schema_and_keeps_controller_state(tmp_path, version):
    write_sample(tmp_path / "old.db", f"version_{version}")
    with closing(Store(tmp_path / "old.db")) as old, closing(Store(tmp_path / "new.db")) as new:
        assert read_schema(old.connection) == read_schema(new.connection)
        _, snapshot, progress, journal = old.read_state()
    assert (len(snapshot["motes"]), progress["time_ms"]) == (5, 1797555974047)
    assert [(entry.time_ms, entry.sender) for entry in journal] == [(1797555974003, 3)]
    missing = [answer.missing for answer in StoreReader(tmp_path / "old.db").read_results(1, -1, 9)]
    assert missing == [(), (), (9, "attic") if version == 2 else ()]


@pytest.mark.parametrize("name", ["version_1", "first_release", "version_2", "second_release"])
def test_migration_keeps_every_row(tmp_path, name):
    write_sample(tmp_path / "old.db", name)
    with closing(sqlite3.connect(tmp_path / "old.db")) as database:
        tables = {
            table for (table,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
        }
        if database.execute("PRAGMA user_version").fetchone() == (1,):
            tables -= {"state", "journal"}  # Version 2 moves the progress from one to the other.
        expected = {}
        for table in tables:
            columns = ", ".join(row[1] for row in database.execute(f"PRAGMA table_info({table})"))
            sql = f"SELECT {columns} FROM {table} ORDER BY {columns}"
            expected[sql] = database.execute(sql).fetchall()
    with closing(Store(tmp_path / "old.db")) as store:
        assert {sql: store.connection.execute(sql).fetchall() for sql in expected} == expected
        assert store.connection.execute("SELECT DISTINCT revision FROM results").fetchall() == [(0,)]
        assert store.read_state()[0].read_rounds(1, range(100)) == []


def test_version_3_database_opens_with_revisions_and_gaps(tmp_path):
    write_sample(tmp_path / "old.db", "version_3")
    with closing(Store(tmp_path / "old.db")) as old, closing(Store(tmp_path / "new.db")) as new:
        assert read_schema(old.connection) == read_schema(new.connection)
    reader = StoreReader(tmp_path / "old.db")
    assert [(answer.epoch, answer.revision) for answer in reader.read_revisions(1, 0, 9)] == [(1, 1)]
    assert [gap[:5] for gap in reader.read_gaps(GapFilter(), 9, 0)] == [(1, 5, "log_full", 1, 2)]
    (summary,) = reader.read_summaries(1, SeriesLayout((), (0, 1)), ALL_TIME, 600_000).values()
    assert summary.stats[0, :, SUM].tolist() == [4 + 3 + 4, 60 + 28 + 60]


def test_failed_open_closes_connection_and_lock(tmp_path, monkeypatch):
    (tmp_path / "text.db").write_text("This is not a database. " * 100)
    connect, connections = sqlite3.connect, []

    def record_connection(*args, **kwargs):
        connections.append(connect(*args, **kwargs))
        return connections[-1]

    monkeypatch.setattr(sqlite3, "connect", record_connection)
    with pytest.raises(InputError, match="cannot open the database"):
        Store(tmp_path / "text.db")
    assert len(connections) == 2
    for connection in connections:
        with pytest.raises(sqlite3.ProgrammingError, match="closed"):
            connection.execute("SELECT 1")


def test_failed_migration_rolls_back_to_version_1(tmp_path):
    write_sample(tmp_path / "old.db", "version_1")
    with closing(sqlite3.connect(tmp_path / "old.db")) as database:
        database.execute("CREATE TABLE rollups (of_the_users_own)")
        original = list(database.iterdump())
        with pytest.raises(InputError, match="rollups already exists"):
            Store(tmp_path / "old.db")
        assert list(database.iterdump()) == original
