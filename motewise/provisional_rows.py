"""Provisional rows: with HEARTBEAT a row arrives at once, but its stored answer waits for silent motes."""

import json
import threading
import time
from collections import deque
from contextlib import suppress
from typing import Any

from controller.errors import InputError
from motewise.client import DaemonClient
from motewise.console import print_stderr
from motewise.reports.answers import format_cell

_RECONNECT_S = 1


class ProvisionalRows:
    """Streams a query's provisional answers, since those of one report arrive too fast to be polled."""

    def __init__(self, client: DaemonClient, query_id: int) -> None:
        latest = client.request("GET", f"/queries/{query_id}/latest")
        self._answers: deque[dict[str, Any]] = deque([latest] if latest and latest["provisional"] else [])
        threading.Thread(target=self._read_stream, args=(client, query_id), daemon=True).start()

    def print_pending(self) -> None:
        while self._answers:
            answer = self._answers.popleft()
            for row in answer["rows"] if answer.get("confirmed_ms") is not None else ():
                print_stderr(f"epoch {answer['epoch']}, provisional: {'  '.join(map(format_cell, row))}")

    def _read_stream(self, client: DaemonClient, query_id: int) -> None:
        with suppress(InputError):  # The caller, which polls the stored answers, reports daemon errors.
            while True:
                for answer in map(json.loads, client.iter_events("provisional")):
                    if answer["query"] == query_id:
                        self._answers.append(answer)
                time.sleep(_RECONNECT_S)
