"""Network-wide timing.

Each slotframe starts at a multiple of `slotframe_ms` in network time:

    | sample | slots, each a rendezvous of two motes | asleep |

There is no shared listening window. A mote's radio is on only for the slots assigned to it.
"""

from protocol import overlay
from protocol.config import MAX_SLOTFRAME_MS, PACKET_LIFETIME_ROUNDS, REPLY_WAIT_MS
from protocol.record import Record
from protocol.wire import FormatError


@overlay("survey")
def compute_survey_gap_ms(airtime_ms: float, neighbour_count: int) -> int:
    """Return a mote's survey beacon interval. The channel load is 1/40, so one beacon in 20 collides."""
    return int(max(300, 40 * neighbour_count) * airtime_ms) + 50


class Superframe(Record):
    """The network's timing, as carried in beacons and tables."""

    LAYOUT = (
        "slotframe_ms start_ms active_ms uplink_period phase beacon_period attempts "
        "wander_ppm drift_ppm packet_lifetime_ms permit_join"
    )

    slotframe_ms: int = 20_000
    start_ms: int = 0  # Offset of the first beacon or slot in a slotframe.
    active_ms: int = 0  # Offset by which the last slot has ended.
    uplink_period: int = 1
    """Every mote has an upward rendezvous once in this many slotframes: in the uplink slotframes."""
    phase: int = 0  # The number of an uplink slotframe, modulo `uplink_period`.
    beacon_period: int = 0
    """A sleeping mote sends a beacon once in this many uplink slotframes; 0 if no radio sleeps."""
    attempts: int = 12  # Attempt limit of a rendezvous without a planned slot.
    wander_ppm: int = 0  # Relative drift of two skew-compensated clocks, until the pair has measured it.
    drift_ppm: int = 0  # Relative drift before skew compensation; 0 if clocks are exact.
    packet_lifetime_ms: int = PACKET_LIFETIME_ROUNDS * 20_000
    permit_join: int = 0  # Whether new motes should survey their links.

    def validate(self) -> None:
        valid_period = 0 < self.slotframe_ms <= MAX_SLOTFRAME_MS
        if not (valid_period and self.phase < self.uplink_period and self.attempts):
            raise FormatError("superframe's slotframe_ms, phase or attempts is out of range")

    def get_uplink_ms(self) -> int:
        return self.uplink_period * self.slotframe_ms

    def get_slot_interval_ms(self) -> int:
        """Return the time between two transmit opportunities."""
        return self.packet_lifetime_ms // PACKET_LIFETIME_ROUNDS

    def get_reply_deadline(self, now: int) -> int:
        """Return until when a mote waits for the controller's reply to a message sent at `now`."""
        return max(now, now - now % self.slotframe_ms + self.active_ms) + REPLY_WAIT_MS

    def next_uplink_slotframe(self, slotframe: int) -> int:
        """Return the first uplink slotframe at or after `slotframe`."""
        return slotframe + (self.phase - slotframe) % self.uplink_period
