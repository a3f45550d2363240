"""Per-neighbour link statistics: round-trip time, clock error and losses. Times are local."""

from protocol import config, overlay
from protocol.record import Record

_SCALE = 8  # RTTs are stored in eighths of a millisecond, as in RFC 6298.


class Neighbour(Record):
    """The link statistics of one neighbour."""

    LAYOUT = "address used_ms rtt rtt_deviation error_ppm etx failures refusals absences frames first_acks"

    address: int = 0
    used_ms: int = 0  # Time of the last attempted rendezvous.
    rtt: int = 0  # Smoothed round-trip time, excluding airtime.
    rtt_deviation: int = 0
    error_ppm: int = 0  # 1 + the recent relative clock drift; 0 if it has not been measured.
    etx: int = config.ETX_DIVISOR
    failures: int = 0  # Consecutive rendezvous without an ACK.
    refusals: int = 0  # Consecutive rendezvous in which it responded but did not accept the packets.
    absences: int = 0  # Consecutive receive slots in which it sent nothing.
    frames: int = 0  # Frames sent in slots since the last report.
    first_acks: int = 0  # Frames since the last report that were acknowledged at the first attempt.

    def get_timeout_ms(self) -> int:
        """Jacobson's estimate. Three deviations suffice, since a late ACK is still accepted."""
        return (self.rtt + 3 * self.rtt_deviation) // _SCALE

    def update_rtt(self, turnarounds_ms: int) -> None:
        error = turnarounds_ms * _SCALE - self.rtt
        self.rtt += error // 4
        self.rtt_deviation += (abs(error) - self.rtt_deviation) // 4

    def update_clock_error(self, error_ms: int, span_ms: int) -> None:
        """The estimate rises immediately and decays slowly: an oversized guard time costs almost nothing."""
        drift_ms = max(0, abs(error_ms) - config.TIMESTAMP_ERROR_MS)
        ppm = 1 + min(drift_ms * 1000 // (span_ms // 1000 + 1), config.MAX_ERROR_PPM)
        self.error_ppm = max(ppm, (7 * self.error_ppm + ppm) // 8)

    def update_etx(self, attempts: int, repeated: bool) -> None:
        """Frames sent as `repeated` copies succeed in fewer attempts, which understates the link's ETX."""
        self.etx += ((attempts + (repeated and attempts > 1) * 2) * config.ETX_DIVISOR - self.etx) // 2
        if attempts > 1 or not repeated:
            self.frames += 1
            self.first_acks += attempts == 1


class NeighbourTable:
    """Neighbours by address. When it is full, the least recently used entry is evicted."""

    @overlay("startup")
    def __init__(self, turnaround_ms: int) -> None:
        self.entries: dict[int, Neighbour] = {}
        self.average = Neighbour(rtt=2 * turnaround_ms * _SCALE, rtt_deviation=turnaround_ms * _SCALE // 3)
        """Statistics over all neighbours, with which a new entry is initialised."""

    def get(self, address: int) -> Neighbour:
        entries = self.entries
        if address not in entries:
            if len(entries) >= config.MAX_NEIGHBOURS:
                del entries[min((neighbour.used_ms, key) for key, neighbour in entries.items())[1]]
            rtt, deviation = self.average.rtt, self.average.rtt_deviation
            entries[address] = Neighbour(address=address, rtt=rtt, rtt_deviation=deviation)
        return entries[address]

    @overlay("reports")
    def get_turnaround_ms(self) -> int:
        return (self.average.rtt + _SCALE) // (2 * _SCALE)

    @overlay("tables")
    def reset_failure_counts(self) -> None:
        for neighbour in self.entries.values():
            neighbour.failures = neighbour.refusals = neighbour.absences = 0

    @overlay("suspend")
    def save(self) -> list[bytes]:
        return [self.average.encode()] + [neighbour.encode() for neighbour in self.entries.values()]

    @overlay("startup")
    def load(self, saved: list[bytes]) -> None:
        self.average = Neighbour.decode(saved[0])
        for data in saved[1:]:
            neighbour = Neighbour.decode(data)
            self.entries[neighbour.address] = neighbour
