"""The body of an `ArchivedRound`."""

from collections.abc import Sequence
from zlib import crc32

from controller.control.results.result_stream import ResultStream, RoundResult
from controller.control.results.round_evaluator import OpenRound, SilenceVerdict
from protocol import packets
from protocol.packets import PartialResult
from protocol.record import Record

_NO_SENDER = -1


def compute_digest(result: RoundResult) -> int:
    """Hash what late readings can change in an answer. The result is never 0."""
    answer = result.answer
    return 1 + crc32(repr((answer.rows, answer.sources, sorted(result.missing), answer.truncated)).encode())


class RoundRecord(Record):
    """A round's partial results, with the digests of its stored answers."""

    LAYOUT = "format queries:ints digests:ints confirmed_ms missing:ints partials:bytes"

    format: int = 1
    queries: Sequence[int] = ()
    digests: Sequence[int] = ()  # One for each of `queries`.
    confirmed_ms: int = 0  # With `missing`, the round's `SilenceVerdict`; 0 if it has none.
    missing: Sequence[int] = ()
    partials: bytes = b""

    @classmethod
    def from_round(cls, open_round: OpenRound, results: Sequence[RoundResult]) -> "RoundRecord":
        partials = (partial for channel in open_round.partials.values() for partial in channel)
        record = cls(partials=packets.encode(partials, _NO_SENDER))
        record.queries = [result.answer.query for result in results]
        record.digests = list(map(compute_digest, results))
        if verdict := open_round.verdict:
            record.confirmed_ms, record.missing = verdict.confirmed_ms, sorted(verdict.missing)
        return record

    def to_round(self, stream: ResultStream, number: int) -> OpenRound:
        decoded = packets.decode(self.partials, _NO_SENDER)
        open_round = stream.reopen_round(number, [p for p in decoded if isinstance(p, PartialResult)])
        if self.confirmed_ms:
            open_round.verdict = SilenceVerdict(frozenset(self.missing), self.confirmed_ms)
        return open_round

    def has_answer(self, result: RoundResult) -> bool:
        return (result.answer.query, compute_digest(result)) in zip(self.queries, self.digests, strict=True)
