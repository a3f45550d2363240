"""The thread that owns the controller. It commits before it acknowledges, and never blocks on planning."""

import ctypes
import logging
import queue
import sqlite3
import sys
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import fields
from functools import cache, partial
from typing import Protocol, TypeVar

from controller.control import Controller, Effects, Event, PlanRequest, PlanResult, Settings
from controller.daemon.alarms import AlarmMonitor
from controller.errors import InputError
from controller.store.database import Store
from controller.transports.transport import Transport

T = TypeVar("T")

_MAX_QUEUED_TASKS = 10_000
_BATCH_SIZE = 500
_SNAPSHOT_INTERVAL_S = 900
"""Interval of periodic snapshots. A crash loses only recent battery and link estimates."""
_RETRY_S = 1.0
_ALARM_POLL_S = 0.25
_CLOCK_STEP_S = 2
"""A larger difference between wall-clock and monotonic elapsed time counts as a clock step."""
_TIMEX_BYTES = 256  # At least the size of `struct timex`.
_TIME_ERROR = 5  # The state of an unsynchronised clock.
_WARNING_KINDS = ("alarm", "warning", "died", "gap")

_log = logging.getLogger("motewise")


@cache
def _load_libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)


class TimeSource(Protocol):
    """The clock that drives the controller."""

    speed: float
    """The clock's rate relative to real time."""

    def now_ms(self) -> int: ...

    def is_synchronised(self) -> bool:
        """Return whether the clock is known to agree with a time server."""


class WallClock:
    """Wall-clock time that advances monotonically but follows steps, such as a Pi's first NTP sync."""

    speed = 1.0

    def __init__(self) -> None:
        self._offset_s = time.time() - time.monotonic()

    def now_ms(self) -> int:
        monotonic_s = time.monotonic()
        step_s = time.time() - monotonic_s - self._offset_s
        if abs(step_s) > _CLOCK_STEP_S:
            self._offset_s += step_s
        return int((monotonic_s + self._offset_s) * 1000)

    def is_synchronised(self) -> bool:
        """Return the kernel's NTP status. With a zeroed `struct timex`, adjtimex(2) only reads it."""
        timex = ctypes.create_string_buffer(_TIMEX_BYTES)
        return sys.platform == "linux" and 0 <= int(_load_libc().adjtimex(timex)) < _TIME_ERROR


class StorageError(InputError):
    """The database cannot be written, so nothing was changed."""


def _merge_effects(effects: Effects, later: Effects) -> None:
    """Append `later` to `effects`."""
    for field in fields(Effects):
        old, new = getattr(effects, field.name), getattr(later, field.name)
        setattr(effects, field.name, old + new if isinstance(old, list) else new or old)


class EventLoop:
    """Feeds frames and time to the controller, and stores its effects. Other threads must use `call`."""

    def __init__(
        self, settings: Settings, key: bytes, store: Store, transports: Sequence[Transport], clock: TimeSource
    ) -> None:
        self.store, self.transports, self.clock = store, transports, clock
        self._controller = Controller(settings, key, clock.now_ms(), *store.read_state())
        self.alarms = AlarmMonitor(clock.speed)
        self.storage_error: str | None = None
        self.failure: BaseException | None = None
        self.stopped = threading.Event()
        self.frame_count = self.answer_count = self.revision_count = self.overrun_count = 0
        self.listeners: list[Callable[[Effects, Controller], None]] = []
        """Called on the loop thread with committed effects. They must not block or keep the controller."""
        self._key = key
        # Not SimpleQueue, whose `get` can miss a very short timeout and block indefinitely.
        self._tasks: queue.Queue[Callable[[], None]] = queue.Queue()
        self._transport_by_connection: dict[object, Transport] = {}
        self._uncommitted: Effects | None = None
        self._stopping = False
        self._save_due_s = time.monotonic() + _SNAPSHOT_INTERVAL_S / clock.speed
        self._retry_due_s = self._alarms_due_s = 0.0
        self._last_poll = clock.now_ms(), time.monotonic()
        self._thread = threading.Thread(target=self._run, daemon=True)

    @property
    def now_ms(self) -> int:
        """The controller's time. Any thread may read it."""
        return self._controller.now

    def start(self) -> None:
        self._thread.start()
        for transport in self.transports:
            enqueue = partial(self._enqueue_frame, transport)
            transport.start(partial(enqueue, frame=None), enqueue)

    def close(self) -> None:
        self._stopping = True
        self._tasks.put(lambda: None)
        if self._thread.is_alive():
            self._thread.join()

    def call(self, function: Callable[[Controller], T], *, commit: bool = False) -> T:
        """Run `function`, which must be fast, on the loop thread, and return its result.

        With `commit`, its changes are stored first. If that fails, roll back and raise StorageError.
        Before `start`, `function` runs on the caller's thread.
        """

        def run_function() -> T:
            return self._run_transaction(function) if commit else function(self._controller)

        if self._thread.ident is None:
            return run_function()
        future: Future[T] = Future()

        def run_task() -> None:
            try:
                future.set_result(run_function())
            except Exception as error:
                future.set_exception(error)

        self._tasks.put(run_task)
        while True:
            try:
                return future.result(0.5)
            except TimeoutError:
                if self.stopped.is_set():
                    raise InputError("the daemon has stopped") from None

    def run_once(self, timeout_s: float = 0) -> float:
        """Run the tasks that are queued within `timeout_s`, then poll. Call only on the loop thread.

        Return the seconds until the next poll is due.
        """
        with suppress(queue.Empty):
            self._tasks.get(timeout=timeout_s)()
            for _ in range(_BATCH_SIZE):  # One commit covers all queued tasks.
                if not self.failure:
                    self._tasks.get_nowait()()
        return 0 if self._stopping else self._poll()

    def reconfigure(self, settings: Settings) -> None:
        """Apply `settings` as a restart would, but keep all transports open."""

        def store_and_resume(_: Controller) -> None:
            self._run_transaction(lambda _: None)
            self._restore_controller(settings)

        self.call(store_and_resume)

    def _run_transaction(self, function: Callable[[Controller], T]) -> T:
        if not self.storage_error:
            self._poll_or_stop()
        if self.storage_error:
            raise StorageError(f"nothing can be changed while the database fails: {self.storage_error}")
        result = function(self._controller)
        self._save_due_s = 0
        self._poll_or_stop()
        if error := self.storage_error:
            # Nothing uncommitted has been sent, so rolling back to the stored state is safe.
            self._restore_controller(self._controller.settings)
            self.storage_error = None
            self._defer_effects(Effects(must_save=True), error)
            raise StorageError(f"nothing was changed, because the database fails: {error}")
        return result

    def _poll_or_stop(self) -> None:
        """Call `_poll`. An exception there may have dropped effects, so it also stops the loop."""
        try:
            self._poll()
        except Exception as error:
            self.failure, self._stopping = error, True
            raise

    def _restore_controller(self, settings: Settings) -> None:
        try:
            self._controller = Controller(settings, self._key, self.clock.now_ms(), *self.store.read_state())
        except sqlite3.Error as error:  # The in-memory state can be neither stored nor rolled back.
            self.failure, self._stopping = error, True
            raise StorageError(f"the daemon stops, because it cannot read its database: {error}") from None
        for connection in self._transport_by_connection:
            self._controller.open_connection(connection, self.clock.now_ms())
        self.alarms.reset_timeouts()
        self._save_due_s = 0

    def _enqueue_frame(self, transport: Transport, connection: str, frame: bytes | None) -> None:
        if frame and self._tasks.qsize() > _MAX_QUEUED_TASKS:
            self.overrun_count += 1  # Unacknowledged, so the gateway retransmits it.
        else:
            self._tasks.put(partial(self._handle_frame, transport, connection, frame))

    def _handle_frame(self, transport: Transport, connection: str, frame: bytes | None) -> None:
        self._transport_by_connection[connection] = transport
        if frame is None:
            self._controller.open_connection(connection, self.clock.now_ms())
        elif not self._uncommitted:  # While writes fail, nothing is acknowledged, so motes keep readings.
            self.frame_count += 1
            self._controller.receive(connection, frame, self.clock.now_ms())

    def _run(self) -> None:
        try:
            wait_s = self._poll()
            while not self._stopping:
                wait_s = self.run_once(wait_s)
            self._save_due_s = self._retry_due_s = 0
            if not self.failure:
                self._poll()
        except BaseException as error:
            self.failure = error
        finally:
            self.stopped.set()

    def _poll(self) -> float:
        """Poll the controller, commit its effects, then send. Return the seconds until the next poll."""
        now_s, wait_ms = time.monotonic(), 0
        if not (effects := self._uncommitted):
            self._controller.set_wall_clock_synchronised(self.clock.is_synchronised())
            wait_ms = self._controller.poll(self.clock.now_ms())
            effects = self._controller.drain_effects()
            effects.must_save |= now_s >= self._save_due_s
            self._poll_alarms(effects, now_s)
        elif now_s < self._retry_due_s:
            return self._retry_due_s - now_s
        else:  # A plan may have been committed meanwhile, and the stored progress must match the effects.
            _merge_effects(effects, self._controller.drain_effects())
        try:
            if effects.has_writes:
                self.store.write(effects, self._controller)
        except sqlite3.Error as error:
            self._defer_effects(effects, str(error))
            return _RETRY_S
        if self.storage_error:
            _log.warning("the database can be written again")
            self.alarms.reset_timeouts()
        self._uncommitted = self.storage_error = None
        if effects.must_save:
            self._save_due_s = now_s + _SNAPSHOT_INTERVAL_S / self.clock.speed
        self._dispatch_effects(effects)
        return min(wait_ms / 1000 / self.clock.speed, _ALARM_POLL_S)

    def _poll_alarms(self, effects: Effects, now_s: float) -> None:
        now_ms, (last_ms, last_s) = self._controller.now, self._last_poll
        self._last_poll = now_ms, now_s
        if max(now_s - last_s, (now_ms - last_ms) / 1000 / self.clock.speed) > _CLOCK_STEP_S:
            self.alarms.reset_timeouts()  # This thread stalled, or the clock stepped.
        self.alarms.on_effects(effects, now_ms)
        if now_s >= self._alarms_due_s:
            self._alarms_due_s = now_s + _ALARM_POLL_S / self.clock.speed
            effects.events += self.alarms.poll(self._controller)

    def _defer_effects(self, effects: Effects, error: str) -> None:
        if not self.storage_error:
            text = f"cannot write {self.store.path}: {error}; motes keep their readings meanwhile"
            _log.error(text)
            effects.events.append(Event(self._controller.now, "warning", text))
        self._uncommitted, self.storage_error, self._retry_due_s = effects, error, time.monotonic() + _RETRY_S

    def _dispatch_effects(self, effects: Effects) -> None:
        for connection, frame in effects.frames:
            self._transport_by_connection[connection].send(str(connection), frame)
        for event in effects.events:
            _log.log(logging.WARNING if event.kind in _WARNING_KINDS else logging.INFO, event.text)
        self.answer_count += len(effects.answers)
        self.revision_count += len(effects.revisions)
        if effects.answers or effects.revisions or effects.provisional or effects.events or effects.must_save:
            for listener in list(self.listeners):
                listener(effects, self._controller)
        if effects.plan_request and not self._stopping:
            args = self._controller, effects.plan_request
            threading.Thread(target=self._run_planner, args=args, daemon=True).start()

    def _run_planner(self, controller: Controller, request: PlanRequest) -> None:
        """Run `request` and pass the result to `controller`, which may have been replaced meanwhile."""
        try:
            result = request()
        except Exception as error:  # A planner fault must not stop the running plan.
            _log.exception("planning failed")
            result = PlanResult(request.reason, None, failure=repr(error))
        self._tasks.put(lambda: controller.on_plan_result(result, self.clock.now_ms()))
