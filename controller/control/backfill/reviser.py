"""Evaluate archived rounds again with the outputs that backfill has delivered."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from controller.control import tuning
from controller.control.backfill.job_history import JobHistory
from controller.control.backfill.round_record import RoundRecord
from controller.control.model.events import EventBus, RoundRevised
from controller.control.model.records import ArchivedRound, RoundArchive
from controller.control.results.operator_state import OperatorState
from protocol.packets import PartialResult


@dataclass
class LateInputs:
    """What backfill has established about one round."""

    partials: list[PartialResult] = field(default_factory=list)
    lost: set[int] = field(default_factory=set)
    """Under HEARTBEAT, the addresses that have no reading, and so were not silent."""


LateRounds = Mapping[int, LateInputs]
"""By the epoch under which the round is archived."""


class Reviser:
    """Publishes `RoundRevised` for each answer that changes, and an `ArchivedRound` for each round."""

    def __init__(self, archive: RoundArchive, bus: EventBus) -> None:
        self.last_revision = 0
        self._archive, self._bus = archive, bus

    def restore_revision(self, last_revision: int) -> None:
        self.last_revision = last_revision

    def revise_rounds(self, histories: Sequence[JobHistory], late: LateRounds) -> None:
        """`histories` are those of one archive query, in order. Their archived rounds must be stored."""
        pending = sorted(late, reverse=True)
        while pending:
            index = next(i for i, history in enumerate(histories) if pending[-1] in history.epochs)
            history = histories[index]
            number = history.job.get_round_number(pending[-1])
            if history.get_stream(number).is_stateful:
                self._replay_rounds(histories[index:], late, pending)
            else:
                archived = self._read_rounds(history, range(number, number + 1)).get(number)
                self._revise_round(history, number, archived, late[pending.pop()], OperatorState(), None)

    def rebuild_state(self, history: JobHistory) -> None:
        """Bring the operators' state, which is stored only periodically, up to the last answered round."""
        state, last = OperatorState(), history.end - history.job.stride
        for _, number, archived in self._iter_rounds([history], {}, self.find_checkpoint(history, last)):
            assert archived
            if archived.checkpoint:
                state.load_json(json.loads(archived.checkpoint))
            if archived.body:
                stream = history.get_stream(number)
                open_round = RoundRecord.decode(archived.body).to_round(stream, number)
                list(stream.build_results(number, open_round, state))
        history.get_stream(last).replace_state(state)

    def find_checkpoint(self, history: JobHistory, number: int) -> int:
        """Return the last round up to `number` that has a checkpoint, or else the first that is archived."""
        query, epoch = history.job.get_archive_key(number)
        found = self._archive.find_checkpoint(query, epoch)
        return history.start if found is None else max(history.start, number - epoch + found)

    def _replay_rounds(self, histories: Sequence[JobHistory], late: LateRounds, pending: list[int]) -> None:
        """Replay from the checkpoint before the last of `pending`, until the state equals a later one."""
        state, has_changed, since_checkpoint = OperatorState(), False, 0
        start = self.find_checkpoint(histories[0], histories[0].job.get_round_number(pending[-1]))
        for history, number, archived in self._iter_rounds(histories, late, start):
            checkpoint, inputs = archived and archived.checkpoint, LateInputs()
            if checkpoint and not has_changed:
                state.load_json(json.loads(checkpoint))
            elif checkpoint or since_checkpoint >= tuning.CHECKPOINT_ROUNDS:
                previous, checkpoint = checkpoint, state.encode_checkpoint()
                if checkpoint == previous:
                    return
            since_checkpoint = 1 if checkpoint else since_checkpoint + 1
            if pending and history.job.get_round_number(pending[-1]) == number:
                has_changed, inputs = True, late[pending.pop()]
            self._revise_round(history, number, archived, inputs, state, checkpoint)
        pending.clear()
        histories[-1].get_stream(histories[-1].end).replace_state(state)

    def _iter_rounds(
        self, histories: Sequence[JobHistory], late: LateRounds, start: int
    ) -> Iterator[tuple[JobHistory, int, ArchivedRound | None]]:
        """Yield the archived and the `late` rounds, from round `start` of the first history on."""
        for history in histories:
            start = start if history is histories[0] else history.start
            for first in range(start, history.end, tuning.ARCHIVE_READ_ROUNDS):
                rounds = range(first, min(first + tuning.ARCHIVE_READ_ROUNDS, history.end))
                archived = self._read_rounds(history, rounds)
                for number in rounds:
                    if number in archived or history.job.get_archive_key(number)[1] in late:
                        yield history, number, archived.get(number)

    def _read_rounds(self, history: JobHistory, rounds: range) -> dict[int, ArchivedRound]:
        query, epoch = history.job.get_archive_key(rounds.start)
        stored = self._archive.read_rounds(query, range(epoch, epoch + len(rounds)))
        return {rounds.start + archived.epoch - epoch: archived for archived in stored}

    def _revise_round(
        self,
        history: JobHistory,
        number: int,
        archived: ArchivedRound | None,
        inputs: LateInputs,
        state: OperatorState,
        checkpoint: str | None,
    ) -> None:
        stream, body = history.get_stream(number), archived.body if archived else b""
        if inputs.partials or body:  # Otherwise the round was skipped, and has at most a checkpoint.
            record = RoundRecord.decode(body)
            open_round = record.to_round(stream, number)
            for partial in inputs.partials:
                open_round.add_partial(partial)
            if verdict := open_round.verdict:
                open_round.verdict = verdict._replace(missing=verdict.missing | inputs.lost)
            results = list(stream.build_results(number, open_round, state))
            for result in results:
                if not record.has_answer(result):
                    self.last_revision += 1
                    answer = replace(result.answer, revision=self.last_revision)
                    self._bus.publish(RoundRevised(answer, history.shift_ms))
            body = RoundRecord.from_round(open_round, results).encode()
        revised = ArchivedRound(*history.job.get_archive_key(number), body, checkpoint)
        if (body or checkpoint) and revised != archived:
            self._bus.publish(revised)
