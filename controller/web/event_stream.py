"""The server-sent events of one client."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Iterator
from contextlib import suppress

from controller.control import Answer, Controller, Effects
from controller.daemon.event_loop import EventLoop
from controller.daemon.views import schemas
from controller.store.revision_cursor import RevisionCursor

_MAX_QUEUED_COMMITS = 1000
_REVISION_PAGE_SIZE = 50
"""The number of revisions that can delay a fresh answer."""
_KEEP_ALIVE_S = 1


async def stream_events(loop: EventLoop, cursor: RevisionCursor) -> AsyncIterator[str]:
    """Yield fresh answers and events from a bounded queue and, while that is empty, revisions."""
    pending: deque[Effects] = deque()
    wakeup, revised, async_loop = asyncio.Event(), asyncio.Event(), asyncio.get_running_loop()
    revised.set()

    def on_effects(effects: Effects, controller: Controller) -> None:
        has_fresh = effects.answers or effects.provisional or effects.events
        if has_fresh and len(pending) <= _MAX_QUEUED_COMMITS:
            fresh = Effects(answers=effects.answers, provisional=effects.provisional, events=effects.events)
            pending.append(fresh)
        with suppress(RuntimeError):  # The server has stopped.
            if effects.revisions:
                async_loop.call_soon_threadsafe(revised.set)
            async_loop.call_soon_threadsafe(wakeup.set)

    loop.listeners.append(on_effects)
    try:
        yield f": open\nid: {cursor}\n\n"
        while len(pending) < _MAX_QUEUED_COMMITS and not loop.stopped.is_set():
            wakeup.clear()
            if pending:
                yield "".join(_format_fresh(pending.popleft()))
            elif revised.is_set():
                revised.clear()
                if text := await asyncio.to_thread(_read_revisions, cursor):
                    revised.set()
                    yield text
            else:
                try:
                    await asyncio.wait_for(wakeup.wait(), _KEEP_ALIVE_S)
                except TimeoutError:
                    yield ":\n\n"
    finally:
        loop.listeners.remove(on_effects)


def _format_fresh(effects: Effects) -> Iterator[str]:
    for event in effects.events:
        yield f"event: event\ndata: {schemas.EventView.from_event(event).model_dump_json()}\n\n"
    for kind, answers in (("provisional", effects.provisional), ("result", effects.answers)):
        for answer in answers:
            yield f"{_format_answer(kind, answer)}\n"


def _read_revisions(cursor: RevisionCursor) -> str:
    """Return the events of the next page of revisions, and advance `cursor`."""
    messages = []
    for answer in cursor.read_page(_REVISION_PAGE_SIZE):
        cursor.advance_to(answer)
        messages.append(f"{_format_answer('revision', answer)}id: {cursor}\n\n")
    return "".join(messages)


def _format_answer(kind: str, answer: Answer) -> str:
    return f"event: {kind}\ndata: {schemas.Result.from_answer(answer).model_dump_json()}\n"
