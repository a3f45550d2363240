"""Publish revisions to MQTT at a limited rate, so that a backfill displaces no fresh answer from a queue."""

import logging
import sqlite3
import threading

from controller.control import Controller, Effects
from controller.daemon.mqtt import topics
from controller.daemon.service.service import Service
from controller.errors import InputError
from controller.store.revision_cursor import RevisionCursor
from controller.transports.broker import Broker

_PAGE_SIZE = 20
"""The number of revisions that the broker may not have acknowledged yet."""
_PAGE_PAUSE_S = 0.2
"""With `_PAGE_SIZE`, this limits the rate: the broker's queue for each subscriber is bounded too."""

_log = logging.getLogger("motewise")


class RevisionPublisher:
    """Publishes, on its own thread, each revision that is stored after its construction."""

    def __init__(self, broker: Broker, service: Service) -> None:
        self._broker, self._service = broker, service
        self._cursor = RevisionCursor(service.reader)
        self._wakeup, self._closing = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def start(self) -> None:
        self._service.loop.listeners.append(self._on_effects)
        self._thread.start()

    def close(self) -> None:
        self._service.loop.listeners.remove(self._on_effects)
        self._closing.set()
        self._wakeup.set()
        self._thread.join()

    def _on_effects(self, effects: Effects, controller: Controller) -> None:
        if effects.revisions:
            self._wakeup.set()

    def _run(self) -> None:
        while not self._closing.wait(_PAGE_PAUSE_S):
            self._wakeup.clear()
            try:
                if self._broker.state.connected and not self._publish_page() and not self._closing.is_set():
                    self._wakeup.wait()
            except InputError:
                return  # The event loop has stopped.
            except sqlite3.Error as error:
                _log.warning("reading revisions failed, and will be retried: %s", error)

    def _publish_page(self) -> bool:
        """Publish the next page, or retry it if the broker did not take it. Return False if it is empty."""
        if not (page := self._cursor.read_page(_PAGE_SIZE)):
            return False
        columns = {query: self._service.get_query(query).columns for query in {a.query for a in page}}
        messages = [
            (f"{self._broker.prefix}/revision/{a.query}", topics.format_result(a, columns[a.query]))
            for a in page
        ]
        if self._broker.publish_and_wait(messages, self._closing):
            for answer in page:
                self._cursor.advance_to(answer)
        return True
