"""The controller's I/O-free state machine for one mote's update, using selective repeat.

    SURVEYING -> SURVEYED -> SENDING -> ON_TRIAL -> CONFIRMING -> DONE
                    |           |          `------------`-------> ROLLED_BACK
                    |           `-> REFUSED, as from SURVEYING
                    `-> UP_TO_DATE

The mote's reply is authoritative, and sets the state whatever it was. So resuming a session from an old
copy, or a mote's loss of chunks, costs only one burst.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum
from itertools import islice
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, NonNegativeInt, ValidationError

from controller.errors import InputError
from controller.updates.inventory import Inventory
from protocol import update
from protocol.wire import FormatError

BURST = 16
MIN_DATAGRAM_BYTES = 64
"""The size of the longest reply that does not adapt to `max_bytes`."""
TRIAL_REPLIES = 3
"""The number of bursts that the new image must answer before it is confirmed."""

_MAX_PAGE_BYTES = 255
_MAX_DESCRIPTION_BYTES = 16_384
_NO_TAG = bytes(4)


class UpdateState(StrEnum):
    """The state of an update. The module docstring shows the transitions."""

    SURVEYING = "surveying"
    SURVEYED = "surveyed"
    SENDING = "sending"
    ON_TRIAL = "on trial"
    CONFIRMING = "confirming"
    DONE = "done"
    UP_TO_DATE = "up to date"
    REFUSED = "refused"
    ROLLED_BACK = "rolled back"


_FINAL_STATES = (UpdateState.DONE, UpdateState.UP_TO_DATE, UpdateState.REFUSED, UpdateState.ROLLED_BACK)
_ROLLBACK_REASONS = {
    update.CRASHED: "the new image crashed, or the board was reset",
    update.HUNG: "the new image hung, and the watchdog fired",
    update.UNCONFIRMED: "the new image was not confirmed in time",
    update.POWER_LOST: "the board lost power three times under the new image",
}
_REFUSAL_REASONS = {
    update.NO_KEY: "it has no key to check updates with; flash it once over USB",
    update.BAD_SIGNATURE: "the update is not signed by the key that it was flashed with",
    update.MPY_MISMATCH: "its MicroPython loads another .mpy version",
    update.DOWNGRADE: "the update is older than what it has run",
    update.SETTINGS_MISMATCH: "the update was built for another mote, or for other settings",
    update.HASH_MISMATCH: "the image does not have the hash that was signed; try again",
    update.NO_SPACE: "it ran out of flash or memory, or its flash failed",
}


@dataclass(frozen=True)
class TransferCost:
    """Datagrams and their bytes, in both directions. Each hop of the route sends and receives them once."""

    frames: NonNegativeInt = 0
    payload_bytes: NonNegativeInt = 0

    def add_datagrams(self, datagrams: list[bytes]) -> "TransferCost":
        return TransferCost(self.frames + len(datagrams), self.payload_bytes + sum(map(len, datagrams)))


class _SessionRecord(BaseModel):
    """The complete state of a session, as it is stored."""

    model_config = ConfigDict(ser_json_bytes="hex", val_json_bytes="hex", extra="forbid")

    version: Literal[1] = 1
    state: UpdateState = UpdateState.SURVEYING
    reason: str = ""
    cost: TransferCost = TransferCost()
    asked: NonNegativeInt = 0
    """The number of the last burst."""
    heard: NonNegativeInt = 0
    """The number of the last burst that was answered."""
    description: bytes = b""
    description_tag: bytes = b""
    package: bytes = b""
    held: list[tuple[NonNegativeInt, NonNegativeInt]] = []
    """The byte ranges of the package that the mote has, in order."""
    trial_replies: NonNegativeInt = 0


class UpdateSession:
    """One mote's update. Call `build_burst` each period, `on_reply`, and `offer_package` when SURVEYED."""

    def __init__(self) -> None:
        self._record = _SessionRecord()

    def to_json(self) -> str:
        return self._record.model_dump_json()

    @classmethod
    def from_json(cls, text: str) -> Self:
        session = cls()
        try:
            session._record = _SessionRecord.model_validate_json(text)
        except ValidationError as error:
            first = error.errors()[0]
            key_path = "".join(f"{key}: " for key in first["loc"])
            raise InputError(f"a stored update cannot be read: {key_path}{first['msg']}") from None
        return session

    @property
    def state(self) -> UpdateState:
        return self._record.state

    @property
    def finished(self) -> bool:
        return self.state in _FINAL_STATES

    @property
    def reason(self) -> str:
        """Why the mote refused or rolled back, or what a survey waits for. It may quote the mote."""
        return self._record.reason

    @property
    def inventory(self) -> Inventory:
        """The mote's inventory before the update. Raises FormatError before the state SURVEYED."""
        return Inventory.decode(self._record.description)

    @property
    def raw_inventory(self) -> bytes:
        """The encoded inventory, as the mote sent it."""
        return self._record.description

    @property
    def progress(self) -> tuple[int, int]:
        """The number of package bytes that the mote is known to have, and the package's size."""
        return sum(end - start for start, end in self._record.held), len(self._record.package)

    @property
    def unanswered_bursts(self) -> int:
        """The number of bursts since the last answered one. The caller decides when to pause or abort."""
        return self._record.asked - self._record.heard

    @property
    def cost(self) -> TransferCost:
        return self._record.cost

    def estimate_remaining_cost(self, max_bytes: int, burst: int = BURST) -> TransferCost:
        """Estimate the remaining cost without losses, to within a few per cent; zero before the offer."""
        record = self._record
        if self.finished or not record.package:
            return TransferCost()
        missing = self._iter_missing_chunks(max_bytes, len(record.package))
        chunks = [self._encode_request(update.CHUNK, 0, *chunk) for chunk in missing]
        # Later requests and all replies are as long as an empty chunk.
        exchanges = max(0, TRIAL_REPLIES - record.trial_replies) + 1
        empty_count = math.ceil(len(chunks) / burst) + 2 * exchanges
        return TransferCost().add_datagrams(chunks + [self._encode_request(update.CHUNK, 0)] * empty_count)

    def offer_package(self, package: bytes | None) -> None:
        """Set the `package` that was built for `inventory`, or None if the mote is up to date."""
        if self.state is not UpdateState.SURVEYED:
            raise InputError(f"a package needs an update in the state surveyed, not {self.state}")
        self._record.package = package or b""
        self._record.state = UpdateState.SENDING if package else UpdateState.UP_TO_DATE

    def build_burst(self, max_bytes: int, burst: int = BURST) -> list[bytes]:
        """Return the next burst, of which the mote answers the last datagram. Empty if finished or SURVEYED.

        After an unanswered burst the mote is first asked for its status, so a dead mote costs little.
        """
        if max_bytes < MIN_DATAGRAM_BYTES or burst < 1:
            raise ValueError(f"max_bytes {max_bytes} is below {MIN_DATAGRAM_BYTES}, or burst {burst} below 1")
        if self.finished or self.state is UpdateState.SURVEYED:
            return []
        record = self._record
        unconfirmed = self.unanswered_bursts > 0
        record.asked += 1
        if self.state is UpdateState.SURVEYING:
            longest = [record.asked, _MAX_DESCRIPTION_BYTES - 1, _MAX_DESCRIPTION_BYTES - 1]
            page = min(max_bytes - len(update.encode(update.DESCRIPTION, _NO_TAG, longest)), _MAX_PAGE_BYTES)
            offset = len(record.description)
            datagrams = [self._encode_request(update.DESCRIBE, record.asked, offset, bytes([page]))]
        elif self.state is UpdateState.CONFIRMING:
            datagrams = [self._encode_request(update.CONFIRM, record.asked)]
        else:
            missing = self._iter_missing_chunks(max_bytes, update.MAX_PENDING_CHUNKS)
            chunks = [] if unconfirmed else list(islice(missing, burst))
            *leading, last = chunks or [(0, b"")]
            datagrams = [self._encode_request(update.CHUNK, 0, *chunk) for chunk in leading]
            datagrams.append(self._encode_request(update.CHUNK, record.asked, *last))
        record.cost = record.cost.add_datagrams(datagrams)
        return datagrams

    def on_reply(self, reply: bytes) -> None:
        """Process `reply`, unless it is corrupt, duplicated or older than one already processed."""
        record = self._record
        record.cost = record.cost.add_datagrams([reply])
        try:
            kind, tag, (burst, *numbers), data = update.decode(reply)
        except ValueError:
            return
        if self.finished or self.state is UpdateState.SURVEYED or not record.heard < burst <= record.asked:
            return
        if self.state is UpdateState.SURVEYING:
            record.heard = burst
            self._on_survey(kind, tag, numbers, data)
        elif tag == update.compute_tag(record.package):  # Else it has another package, and is polled again.
            record.heard = burst
            self._on_report(kind, numbers, data)

    def _encode_request(self, kind: int, burst: int, offset: int = 0, data: bytes = b"") -> bytes:
        package = self._record.package
        return update.encode(kind, update.compute_tag(package) if package else _NO_TAG, [burst, offset], data)

    def _iter_missing_chunks(self, max_bytes: int, window: int) -> Iterator[tuple[int, bytes]]:
        """Yield the chunks that the mote lacks, up to `window` chunks beyond the first of them."""
        record = self._record
        total = len(record.package)
        size = max_bytes - len(self._encode_request(update.CHUNK, record.asked, total))
        start, limit = 0, None
        for end, resume in [*record.held, (total, total)]:
            for offset in range(start, end, size):
                limit = limit or offset + window * size
                if offset >= limit:
                    return
                yield offset, record.package[offset : min(offset + size, end)]
            start = resume

    def _on_survey(self, kind: int, tag: bytes, numbers: list[int], page: bytes) -> None:
        record = self._record
        if kind in (update.STAGED, update.ON_TRIAL):
            record.reason = "it is still running the trial of an earlier update"
        elif kind in (update.NO_KEY, update.NO_SPACE):
            record.state, record.reason = UpdateState.REFUSED, _REFUSAL_REASONS[kind]
        elif kind == update.DESCRIPTION and len(numbers) == 2:
            offset, total = numbers
            if tag != record.description_tag:
                record.description, record.description_tag, record.reason = b"", tag, ""
            if offset == len(record.description):
                record.description += page
            if len(record.description) >= total or total >= _MAX_DESCRIPTION_BYTES:
                self._end_survey()

    def _end_survey(self) -> None:
        record = self._record
        try:
            Inventory.decode(record.description)
            record.state = UpdateState.SURVEYED
        except FormatError:
            record.state, record.reason = UpdateState.REFUSED, "its firmware description is malformed"

    def _on_report(self, kind: int, numbers: list[int], detail: bytes) -> None:
        record = self._record
        total = len(record.package)
        if reason := _ROLLBACK_REASONS.get(kind) or _REFUSAL_REASONS.get(kind):
            record.state = UpdateState.ROLLED_BACK if kind in _ROLLBACK_REASONS else UpdateState.REFUSED
            record.reason = reason
            if text := "".join(filter(str.isprintable, detail.decode(errors="replace"))):
                record.reason += f": {text}"
        elif kind == update.RECEIVING:
            bounds = [0, *numbers]
            if len(bounds) % 2 == 0 and bounds == sorted(bounds) and bounds[-1] <= total:
                record.held = list(zip(bounds[::2], bounds[1::2], strict=True))
                record.state, record.trial_replies = UpdateState.SENDING, 0
        elif kind in (update.STAGED, update.ON_TRIAL, update.CONFIRMED):
            record.held = [(0, total)]
            record.trial_replies += kind == update.ON_TRIAL
            if kind == update.CONFIRMED:
                record.state = UpdateState.DONE
            else:
                healthy = record.trial_replies >= TRIAL_REPLIES
                record.state = UpdateState.CONFIRMING if healthy else UpdateState.ON_TRIAL
