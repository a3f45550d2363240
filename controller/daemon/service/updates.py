"""The daemon's side of `motewise update`: survey motes, and relay the packages that the client has signed."""

import base64
import threading
from collections.abc import Callable

from pydantic import BaseModel, ConfigDict, Field

from controller.control import Controller
from controller.control.firmware_updates import FirmwareUpdates
from controller.control.model.mote import Mote
from controller.daemon.event_loop import EventLoop
from controller.daemon.service.motes import require_mote
from controller.daemon.views import schemas
from controller.errors import InputError
from controller.network import energy
from controller.network.radios import HardwareRadio
from controller.updates.session import UpdateSession, UpdateState
from protocol import frames
from protocol.update import MAX_PACKAGE_BYTES

_DAY_S = 86_400


class Piece(BaseModel):
    """A chunk of a package, which may exceed the request size limit. An empty package means no update."""

    model_config = ConfigDict(extra="forbid")

    offset: int = Field(ge=0)
    data: str = Field(description="In base64")
    last: bool


class UpdateView(BaseModel):
    """The progress of one mote's update."""

    id: schemas.Id
    address: int
    state: UpdateState
    finished: bool
    reachable: bool
    reason: str
    sent_bytes: int
    package_bytes: int
    cost_days: float | None = Field(description="Mote lifetime used by the whole update; twice for relays")
    description: str | None = Field(description="In state surveyed: the mote's inventory, in base64")


class UpdateService:
    """Forwards update requests to the event loop, and reassembles packages from chunks."""

    def __init__(self, loop: EventLoop) -> None:
        self._loop = loop
        self._lock = threading.Lock()
        self._upload: tuple[int, bytes] = -1, b""  # The mote's address, and the bytes received so far.

    def list_sessions(self) -> list[UpdateView]:
        def build_views(controller: Controller) -> list[UpdateView]:
            motes, sessions = controller.topology.motes, controller.updates.sessions
            return [
                _build_view(controller, motes[address], session)
                for address, session in sessions.items()
                if address in motes
            ]

        return self._loop.call(build_views)

    def start_update(self, address: int) -> None:
        self._commit(address, FirmwareUpdates.start_session)

    def cancel_update(self, address: int) -> None:
        self._commit(address, FirmwareUpdates.cancel_session)

    def add_chunk(self, address: int, chunk: Piece) -> None:
        try:
            data = base64.b64decode(chunk.data, validate=True)
        except ValueError:
            raise InputError("data: not valid base64") from None
        with self._lock:
            received = self._upload[1] if chunk.offset and self._upload[0] == address else b""
            if len(received) != chunk.offset:
                raise InputError(f"offset: expected {len(received)}, not {chunk.offset}; resend the package")
            if len(package := received + data) > MAX_PACKAGE_BYTES:
                raise InputError(f"a package may have {MAX_PACKAGE_BYTES:,} bytes at most")
            self._upload = (-1, b"") if chunk.last else (address, package)
        if chunk.last:
            self._commit(address, lambda updates, mote: updates.offer_package(mote, package))

    def _commit(self, address: int, change: Callable[[FirmwareUpdates, Mote], object]) -> None:
        self._loop.call(
            lambda controller: change(controller.updates, require_mote(controller, address)), commit=True
        )


def _build_view(controller: Controller, mote: Mote, session: UpdateSession) -> UpdateView:
    radio, drain_w = mote.node.board or controller.topology.radio, mote.battery.drain_w
    cost_days = None
    if isinstance(radio, HardwareRadio) and drain_w and not mote.gateway:
        remaining = session.estimate_remaining_cost(frames.get_payload_bytes(radio.frame_bytes))
        frame_j = radio.listen_w * energy.get_attempt_ms(radio, radio.frame_bytes) / 1000
        cost_days = (session.cost.frames + remaining.frames) * frame_j / drain_w / _DAY_S
    surveyed = session.state is UpdateState.SURVEYED
    return UpdateView(
        id=mote.node.id,
        address=mote.address,
        state=session.state,
        finished=session.finished,
        reachable=mote.alive,
        reason=session.reason,
        sent_bytes=session.progress[0],
        package_bytes=session.progress[1],
        cost_days=cost_days,
        description=base64.b64encode(session.raw_inventory).decode() if surveyed else None,
    )
