"""Run rollups and retention on a separate thread and connection, so the event loop never waits for them."""

import logging
import sqlite3
import threading
import time
from collections.abc import Callable, Mapping
from pathlib import Path

from controller.errors import InputError
from controller.store import retention, rollups
from controller.store.summary import SeriesLayout

_POLL_INTERVAL_S = 1.0
_ROLLUP_INTERVAL_MS = rollups.SPANS_MS[0]
_PRUNE_INTERVAL_MS = 3_600_000
_BATCH_PAUSE_S = 0.02
"""Pause between batches of a backlog, which yields the database and the CPU to the event loop."""

_log = logging.getLogger("motewise")


def _try_task(name: str, task: Callable[[], None]) -> bool:
    try:
        task()
    except InputError:
        raise
    except sqlite3.Error as error:
        _log.warning("%s failed on a database error, and will be retried: %s", name, error)
    except Exception:
        _log.exception("%s failed, and will be retried", name)
    else:
        return True
    return False


class MaintenanceWorker:
    """Summarises results and deletes expired ones, in the background.

    `now_ms` is the clock that timestamps results, and `speed` its rate relative to real time.
    """

    def __init__(
        self,
        path: Path,
        get_layouts: Callable[[], Mapping[int, SeriesLayout]],
        now_ms: Callable[[], int],
        speed: float,
        retention_days: float,
    ) -> None:
        self.retention_days = retention_days
        self.pass_count = 0
        self._get_layouts, self._now_ms, self._speed = get_layouts, now_ms, speed
        self._database = sqlite3.connect(path, check_same_thread=False)
        self._database.execute("PRAGMA synchronous = NORMAL")  # Work lost to a power cut is redone.
        self._uptime = retention.UptimeLog(self._database)
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join()
        self._database.close()

    def run_once(self, prune: bool) -> bool:
        """Run each task once, even if another fails. Return True if pruning ran and succeeded."""
        _try_task("saving the uptime log", self._uptime.save)
        _try_task("updating the rollups", self._update_rollups)
        return prune and _try_task("retention", self._prune_expired)

    def _run(self) -> None:
        rollup_due_ms = prune_due_ms = 0.0
        while True:
            monotonic_ms, closing = time.monotonic() * 1000 * self._speed, self._closing.is_set()
            clock_stepped = self._uptime.record_time(self._now_ms(), monotonic_ms)
            if clock_stepped or closing or monotonic_ms >= rollup_due_ms:
                rollup_due_ms = monotonic_ms + _ROLLUP_INTERVAL_MS
                try:
                    if self.run_once(prune=monotonic_ms >= prune_due_ms):
                        prune_due_ms = monotonic_ms + _PRUNE_INTERVAL_MS
                except InputError:
                    return  # The event loop has stopped.
                self.pass_count += 1
            if closing:
                return
            self._closing.wait(_POLL_INTERVAL_S)

    def _update_rollups(self) -> None:
        while self._should_continue() and rollups.roll_up_batch(self._database, self._get_layouts()):
            pass

    def _prune_expired(self) -> None:
        if retention_ms := int(self.retention_days * 86_400_000):
            for period in retention.find_expired_periods(self._database, self._now_ms(), retention_ms):
                while self._should_continue() and retention.prune_batch(self._database, period):
                    pass

    def _should_continue(self) -> bool:
        return not self._closing.wait(_BATCH_PAUSE_S)
