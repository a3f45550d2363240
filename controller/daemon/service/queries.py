"""Add a query to a running controller. Compilation can take seconds, so it runs on the caller's thread."""

import copy

from controller.control import Controller, RunningQuery
from controller.daemon.event_loop import EventLoop
from controller.errors import InputError


def add_query(loop: EventLoop, text: str) -> RunningQuery | None:
    """Return the new query, or None if `text` only defines or drops. Not thread-safe."""
    if text != text.encode(errors="replace").decode():
        raise InputError("the query is not valid Unicode")
    compiled = Controller.compile_query(text, loop.call(Controller.get_query_environment))
    return loop.call(lambda controller: copy.copy(controller.register_query(compiled)), commit=True)
