"""The firmware updates in progress. The requester builds and signs the packages, not the controller."""

from collections.abc import Callable, Mapping
from functools import partial

from controller.control.context import ControlContext
from controller.control.messaging.requests import Request, RequestProgress
from controller.control.model import events
from controller.control.model.mote import Mote
from controller.errors import InputError
from controller.updates.package import MAX_TRIAL_S
from controller.updates.session import MIN_DATAGRAM_BYTES, UpdateSession, UpdateState
from protocol.messages import Message, Update

MAX_UPDATES = 16
"""Limit on concurrent updates, whose packages are stored with the controller's state."""

_MESSAGE_HEADER_BYTES = 3
_SAMPLE_TIMEOUT_MS = MAX_TRIAL_S * 1000 // 2
"""Wait for a reading from the new image. A query that reports every few days would outlast the trial."""


class UpdatePush(Request):
    """Sends a session's bursts until it ends, needs a package, or can be confirmed."""

    max_attempts = 0

    def __init__(self, session: UpdateSession, on_change: Callable[[], None]) -> None:
        self._session, self._on_change = session, on_change

    def build_messages(self, max_bytes: int, burst: int) -> list[bytes]:
        payload_bytes = max(max_bytes - _MESSAGE_HEADER_BYTES, MIN_DATAGRAM_BYTES)
        payloads = self._session.build_burst(payload_bytes, burst)
        return [Update(payload=payload).pack() for payload in payloads]

    def on_reply(self, message: Message) -> RequestProgress:
        session = self._session
        if not isinstance(message, Update):
            return RequestProgress.IGNORED
        state, unanswered = session.state, session.unanswered_bursts
        session.on_reply(message.payload)
        if changed := session.state is not state:
            self._on_change()
        if _is_idle(session) or (changed and session.state is UpdateState.CONFIRMING):
            return RequestProgress.DONE
        return RequestProgress.CONTINUE if session.unanswered_bursts < unanswered else RequestProgress.IGNORED


def _is_idle(session: UpdateSession) -> bool:
    return session.finished or session.state is UpdateState.SURVEYED


class FirmwareUpdates:
    """One session for each mote that is being updated."""

    def __init__(self, context: ControlContext) -> None:
        self._confirming_since_ms: dict[int, int] = {}
        self.sessions: dict[int, UpdateSession] = {}
        """Sessions by address. Finished ones remain until the controller restarts."""
        self._context, self._topology, self._dispatcher = context, context.topology, context.dispatcher
        context.bus.subscribe(events.ClockStepped, self._on_clock_step)

    def start_session(self, mote: Mote) -> None:
        """Start by surveying `mote`, unless an update of it is already in progress."""
        if (session := self.sessions.get(mote.address)) and not _is_idle(session):
            return
        if sum(not _is_idle(other) for other in self.sessions.values()) >= MAX_UPDATES:
            raise InputError(f"{MAX_UPDATES} updates are already in progress; wait for one to end")
        self.sessions[mote.address] = UpdateSession()

    def offer_package(self, mote: Mote, package: bytes | None) -> None:
        if mote.address not in self.sessions:
            raise InputError(f"mote {mote.node.id} has not been surveyed for an update")
        self.sessions[mote.address].offer_package(package)

    def cancel_session(self, mote: Mote) -> None:
        """Cancel the update. The mote keeps its chunks, and an image on trial rolls back by itself."""
        self.sessions.pop(mote.address, None)
        self._dispatcher.cancel_requests(mote.address, UpdatePush)

    def poll(self) -> None:
        """Keep a request pending for each active session. While its mote is dead, there is none."""
        for address, session in list(self.sessions.items()):
            if (mote := self._topology.motes.get(address)) is None:
                del self.sessions[address]
                continue
            if session.state in (UpdateState.SENDING, UpdateState.ON_TRIAL, UpdateState.CONFIRMING):
                mote.updating_ms = self._context.now
            if session.state is not UpdateState.CONFIRMING:
                self._confirming_since_ms.pop(address, None)
            elif not self._is_image_healthy(mote):
                continue
            if mote.alive and not _is_idle(session):
                push = UpdatePush(session, partial(self._on_state_change, mote, session))
                self._dispatcher.send_unless_pending(address, push)

    def _is_image_healthy(self, mote: Mote) -> bool:
        """Return whether the new image has worked: a source has sampled, or a gateway has heard a mote.

        A listening node replies immediately, long before either has happened.
        """
        now, plan, confirming = self._context.now, self._context.plan, self._confirming_since_ms
        since_ms = confirming[mote.address] = min(confirming.get(mote.address, now), now)
        if plan is None:
            return True
        if now > since_ms + _SAMPLE_TIMEOUT_MS and 2 * plan.max_silence_ms > _SAMPLE_TIMEOUT_MS:
            return True
        senders, motes = {mote.address}, self._topology.motes
        if mote.gateway:
            senders = {address for address, parents in plan.parents.items() if mote.address in parents}
        sources = [motes[source] for source in senders & plan.sources if source in motes]
        return not sources or any(source.liveness.last_sample_ms > since_ms for source in sources)

    def to_json(self) -> dict[str, str]:
        sessions = self.sessions.items()
        return {str(address): session.to_json() for address, session in sessions if not session.finished}

    def load_json(self, saved: Mapping[str, str]) -> None:
        self.sessions = {int(address): UpdateSession.from_json(text) for address, text in saved.items()}

    def _on_state_change(self, mote: Mote, session: UpdateSession) -> None:
        reason = session.reason and f": {session.reason}"
        text = f"the update of mote {mote.node.id} is {session.state}{reason}"
        self._context.bus.publish(events.StateChanged("update", text, mote.node.id))

    def _on_clock_step(self, event: events.ClockStepped) -> None:
        for address in self._confirming_since_ms:
            self._confirming_since_ms[address] += event.step_ms
        for mote in self._topology.motes.values():
            mote.updating_ms = event.shift(mote.updating_ms)
