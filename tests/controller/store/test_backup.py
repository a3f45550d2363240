import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from controller.control import Answer
from controller.errors import InputError
from testing.daemon import FAST_QUERY, NOW_MS, inject_effects, run_bare_service, run_cli, serve_http


def make_answers(first, end):
    return [Answer(1, epoch, NOW_MS + epoch, [(4, epoch)], 4, 4, False) for epoch in range(first, end)]


@pytest.fixture
def directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("source", ["file", "http"])
def test_live_backup_is_complete_and_restore_keeps_old_database(directory, source):
    with run_bare_service(directory) as service, serve_http(service) as url:
        service.add_query(FAST_QUERY)
        inject_effects(service, answers=make_answers(0, 34))
        for _ in range(2):
            result = run_cli("backup", "copy.db", *["--url", url] * (source == "http"))
        assert "34 results" in result.stdout and "motewise.key" in result.stderr
        inject_effects(service, answers=make_answers(34, 40))
        with pytest.raises(InputError, match="another daemon is running"):
            run_cli("restore", "copy.db")
        for suffix in ("", "-wal"):  # The files as a power cut would leave them.
            shutil.copy(f"motewise.db{suffix}", f"cut.db{suffix}")
    for suffix in ("", "-wal"):
        Path(f"cut.db{suffix}").replace(f"motewise.db{suffix}")
    assert "motewise.db.replaced-1" in run_cli("restore", "copy.db").stderr
    with run_bare_service(directory) as service:
        assert [stored.rows for stored in service.get_results(1, -1, 99)] == [
            [[4, epoch]] for epoch in range(34)
        ]
        assert service.get_query(1).text == FAST_QUERY
    assert "40 results" in run_cli("restore", "motewise.db.replaced-1").stdout
    assert not list(directory.glob(".motewise-*"))


def test_backup_overwrites_no_other_file_and_restore_rejects_corruption(directory):
    with run_bare_service(directory) as service:
        service.add_query(FAST_QUERY)
        inject_effects(service, answers=make_answers(0, 500))
    run_cli("backup", "copy.db")
    intact, original = Path("copy.db").read_bytes(), Path("motewise.db").read_bytes()
    for name in ("motewise.db", "motewise.db-wal", "motewise.key", "motewise.toml", "absent/copy.db", "."):
        with pytest.raises(InputError, match=r"another name|cannot write"):
            run_cli("backup", name)
    for content in (intact[: len(intact) // 2], intact[:-9000] + bytes(9000), b"epoch,time\n" * 99, b""):
        Path("bad.db").write_bytes(content)
        with pytest.raises(InputError, match=r"bad\.db"):
            run_cli("restore", "bad.db")
    assert Path("motewise.db").read_bytes() == original and not list(directory.glob("*replaced*"))


def test_controller_knows_that_its_state_was_restored(directory):
    def read_restored_ms():
        with closing(sqlite3.connect("motewise.db")) as database:
            (progress,) = database.execute("SELECT body FROM journal WHERE id = 0").fetchone()
        return json.loads(progress).get("restored_ms")

    with run_bare_service(directory) as service:
        service.add_query(FAST_QUERY)
    run_cli("backup", "copy.db")
    assert read_restored_ms() is None
    run_cli("restore", "copy.db")
    with run_bare_service(directory) as service:
        service.add_query(FAST_QUERY)
    assert read_restored_ms() == NOW_MS
