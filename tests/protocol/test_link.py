from hashlib import sha256

from protocol import frames, link
from protocol.clock import Clock
from protocol.config import REPLAY_WINDOW_S
from protocol.link import Link, Transfer

KEY = bytes(range(32))
START_MS = 1_767_268_800_000
REPLAY_WINDOW_MS = 1000 * REPLAY_WINDOW_S


class Endpoint:
    """A link that is its own port and listener. Transmitted frames accumulate in `sent`."""

    frame_bytes = 60

    def __init__(self, address, session=1, time_ms=START_MS, key=KEY):
        self.sent, self.delivered, self.address = [], [], address
        self.clock = Clock(master=time_ms is not None)
        self.security = frames.FrameSecurity(key, address, session.to_bytes(3, "big") + b"salt")
        self.link = Link(self.security, self.clock, self, self)
        if time_ms is not None:
            self.clock.discipline(time_ms)
            self.link.check_clock_step()

    def advance_to(self, local):
        self.clock.advance(local - self.clock.local, False)
        return self.link

    def get_airtime_ms(self, size):
        return 0

    def send(self, frame, receiver):
        self.sent.append(frame)

    def on_datagram(self, frame, datagram):
        self.delivered.append(datagram)
        return link.ACCEPTED

    def on_stale_frame(self, frame):
        pass

    def on_acknowledging(self, frame):
        return 0, 1

    def on_acknowledged(self, transfer, turnarounds_ms, time_ms, age):
        self.clock.synchronise(time_ms, age)


def exchange_frame(sender, receiver, body, local=0, kind=frames.DATA):
    """Deliver one attempt and its ACK. Return the frame, for use as a replay."""
    sender.advance_to(local).send_fragment(Transfer(kind, receiver.address, body))
    frame = sender.sent.pop()
    receiver.advance_to(local).receive(frame)
    while receiver.sent:
        sender.link.receive(receiver.sent.pop())
    return frame


def test_retransmission_after_lost_ack_is_acknowledged_but_not_delivered():
    a, b = Endpoint(1), Endpoint(2)
    transfer = Transfer(frames.DATA, 2, b"once")
    for local in (0, 1, 5000):
        a.advance_to(local).send_fragment(transfer)
        b.advance_to(local).receive(a.sent.pop())
    assert b.delivered == [b"once"] and len(b.sent) == 3
    a.link.receive(b.sent[-1])
    assert transfer.status == link.ACCEPTED


def test_fragmented_datagram_arrives_once_despite_losses():
    a, b = Endpoint(1), Endpoint(2)
    datagram = bytes(39 * 20)  # Twenty identical fragments, so that their numbers wrap.
    transfer, attempts = Transfer(frames.DATA, 2, datagram), 0
    while transfer.status is None:
        attempts += 1
        a.link.send_fragment(transfer)
        if attempts % 3 != 1:
            b.link.receive(a.sent[-1])
        if attempts % 3 == 0:
            a.link.receive(b.sent[-1])
    assert b.delivered == [datagram] and attempts == 3 * 20


def test_identical_datagrams_are_both_delivered():
    a, b = Endpoint(1), Endpoint(2)
    for _ in range(2):
        exchange_frame(a, b, b"again")
    assert b.delivered == [b"again"] * 2


def test_late_ack_of_earlier_attempt_is_accepted():
    a, b = Endpoint(1), Endpoint(2)
    transfer = Transfer(frames.DATA, 2, b"slow")
    for _ in range(3):
        a.link.send_fragment(transfer)
    b.link.receive(a.sent[0])
    a.link.receive(b.sent.pop())
    assert transfer.status == link.ACCEPTED


def test_second_fragment_is_refused_after_receiver_reboot():
    a, rebooted = Endpoint(1), Endpoint(2, session=90)
    transfer = Transfer(frames.DATA, 2, bytes(50))
    for b in (Endpoint(2), rebooted):
        a.link.send_fragment(transfer)
        b.link.receive(a.sent.pop())
        a.link.receive(b.sent.pop())
    assert transfer.status == link.REFUSED and rebooted.delivered == []


def test_replay_is_rejected_after_sender_reboot():
    b = Endpoint(2)
    old = exchange_frame(Endpoint(1), b, b"before")
    exchange_frame(Endpoint(1, session=90), b, b"after", 1000)
    b.link.receive(old)
    assert b.delivered == [b"before", b"after"]


def test_replay_is_rejected_inside_and_outside_the_window():
    a, b = Endpoint(1), Endpoint(2)
    old = exchange_frame(a, b, b"first")
    exchange_frame(a, b, b"second", 10)
    for local in (20, REPLAY_WINDOW_MS, REPLAY_WINDOW_MS + 1100, 100 * REPLAY_WINDOW_MS):
        b.advance_to(local).receive(old)
    assert b.delivered == [b"first", b"second"] and b.link.rejected == 2


def test_replay_is_rejected_after_receiver_reboot():
    a = Endpoint(1)
    old = exchange_frame(a, Endpoint(2), b"order")
    b = Endpoint(2, session=2, time_ms=None)
    b.advance_to(1500).receive(old)
    b.sent.clear()
    exchange_frame(b, a, b"", 1600, frames.POLL)
    assert b.clock.now == START_MS + 1600
    b.advance_to(1700).receive(old)
    assert b.delivered == []
    exchange_frame(a, b, b"new", 1800)
    assert b.delivered == [b"new"]


def test_replayed_ack_cannot_set_the_clock():
    a, b = Endpoint(1), Endpoint(2, time_ms=None)
    b.link.send_fragment(Transfer(frames.POLL, 1, b""))
    a.link.receive(b.sent.pop())
    rebooted = Endpoint(2, session=2, time_ms=None)
    rebooted.link.send_fragment(Transfer(frames.POLL, 1, b""))
    rebooted.link.receive(a.sent[0])
    b.link.receive(a.sent[0])
    assert b.clock.is_set and not rebooted.clock.is_set


def test_frame_after_fast_reboot_is_not_a_duplicate():
    a, b = Endpoint(1), Endpoint(2)
    for number in range(3):
        exchange_frame(a, b, bytes([number]))
    exchange_frame(Endpoint(1, session=77), b, b"after")
    assert b.delivered[-1] == b"after"


def test_counter_and_session_wrap_without_nonce_reuse():
    a, b = Endpoint(1, session=0xFFFFFF), Endpoint(2)
    sent = [exchange_frame(a, b, b"\0")]
    a.security.counter = 0xFFFD
    sent += [exchange_frame(a, b, bytes([number])) for number in range(1, 6)]
    b.link.receive(sent[1])
    assert b.delivered == [bytes([number]) for number in range(6)]
    assert len({frame[:14] for frame in sent}) == 6


def test_wrong_key_or_flipped_bit_is_rejected_and_counted():
    a, b = Endpoint(1), Endpoint(2)
    exchange_frame(Endpoint(1, key=bytes(32)), b, b"forged")
    assert b.link.rejected == 1
    a.link.send_fragment(Transfer(frames.DATA, 2, b"true"))
    for bit in range(8 * len(a.sent[0])):
        corrupt = bytearray(a.sent[0])
        corrupt[bit // 8] ^= 1 << bit % 8
        b.link.receive(bytes(corrupt))
    assert b.delivered == [] and b.sent == []
    assert b.link.rejected == 1 + 8 * (len(a.sent[0]) - 2)  # Frames for another receiver are not counted.


def test_replay_is_rejected_after_sender_eviction():
    b = Endpoint(2)
    old = exchange_frame(Endpoint(1), b, b"first", 1)
    for address in range(3, 200):
        exchange_frame(Endpoint(address), b, b"", 1000 + address)
    b.link.receive(old)
    assert b.delivered.count(b"first") == 1


def test_clock_estimates_its_skew():
    for ppm in (-3300, 100):
        clock, minute_ms = Clock(), 60_000 + ppm * 60 // 1000
        for minute in range(60):
            clock.advance(minute_ms, True)
            clock.synchronise(START_MS + minute * 60_000, 0)
        clock.advance(10 * minute_ms, True)
        assert abs(clock.now - (START_MS + 69 * 60_000)) <= 4


def test_skew_estimate_averages_independent_sleep_errors():
    clock, period_ms, max_error_ms = Clock(), 300_000, 57  # 190 ppm.
    offsets_ms = []
    for index in range(2000):
        draw = int.from_bytes(sha256(str(index).encode()).digest()[:3], "big")
        clock.advance(period_ms + draw % (2 * max_error_ms + 1) - max_error_ms, True)
        offsets_ms.append(clock.now - (START_MS + index * period_ms))
        clock.synchronise(START_MS + index * period_ms, 0)
    # An exact skew gives the deviation of one sleep; the last sample alone gives 1.41 times that.
    assert (sum(offset**2 for offset in offsets_ms[10:]) / 1990) ** 0.5 < 1.15 * max_error_ms / 3**0.5


def test_clock_ignores_older_time():
    clock = Clock()
    clock.synchronise(START_MS, 5)
    clock.advance(1000, False)
    clock.synchronise(START_MS + 1300, 60)
    assert clock.now == START_MS + 1000
