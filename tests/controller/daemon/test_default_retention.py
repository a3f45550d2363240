"""Results are deleted only if the settings ask for it."""

from contextlib import closing

import pytest

from controller.daemon.config import read_config
from controller.store.database import Store
from hil.emulator.testbed import KEY
from motewise import launch
from testing.daemon import run_cli, wait_until, write_config
from testing.released_samples import write_sample

YEAR_MS = 365 * 86_400_000


def count_results_after_ten_years(directory, config_path):
    """Return how many of the sample's 3 results remain once the daemon has run for ten years."""
    write_sample(directory / "motewise.db", "version_1")
    with closing(Store(directory / "motewise.db")) as store, store.connection as database:
        database.execute("UPDATE results SET time_ms = time_ms - ?", (11 * YEAR_MS,))
        database.execute("DELETE FROM uptime")
        database.execute(
            "INSERT INTO uptime SELECT 1, MAX(time_ms), MAX(time_ms) + ? FROM results", (10 * YEAR_MS,)
        )
    serial = [str(directory / "unplugged")]
    with launch.start_daemon(read_config(config_path), serial=serial, listen=("127.0.0.1", 0)) as daemon:
        wait_until(lambda: daemon.maintenance.pass_count)
        return len(daemon.service.get_results(1, -1, 9))


@pytest.mark.parametrize(("setting", "expected"), [("", 3), ("retention_days = 365", 0)])
def test_results_are_kept_unless_retention_is_set(tmp_path, setting, expected):
    assert count_results_after_ten_years(tmp_path, write_config(tmp_path, KEY, setting)) == expected


def test_the_settings_that_init_writes_keep_results(tmp_path):
    run_cli("init", tmp_path)
    assert count_results_after_ten_years(tmp_path, tmp_path / "motewise.toml") == 3
