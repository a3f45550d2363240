"""Three real agents in a chain, with hand-encoded tables. These bytes also pin format version 2."""

from binascii import unhexlify

from node_agent.core.agent import Agent
from protocol import frames, link, packets, update
from protocol.clock import Clock
from protocol.link import Link, Transfer
from protocol.messages import Batch, Update
from protocol.operand import OperandMetadata
from protocol.table import AWAKE, MERGED, RECEIVE, RUN, SEND, UPWARD, compute_digest
from protocol.wire import encode_blob, encode_varints

KEY = bytes(range(32))
START_MS = 1_767_268_800_000
SLOTFRAME_MS = 10_000
SCAN = unhexlify("200100010401017601010002010402000100")  # SUM(v), COUNT(*) of one mote.
RULE = unhexlify("2200010101")
SUPERFRAME = encode_varints(SLOTFRAME_MS, 100, 600, 1, 0, 0, 8, 0, 0, 12 * SLOTFRAME_MS, 0)
TABLE_CHUNK = b"\1"


def encode_table(parent, *variants, weights=(1,)):
    """Encode a table with one job, whose scan runs at offset 0. Each of `variants` is its encoded steps."""
    operator = encode_varints(0, 1, 0, 0, 0) + encode_blob(SCAN)
    always = encode_varints(1, 1, 1) + encode_blob(encode_varints(RUN, 0, 0))
    choice = (
        encode_varints(len(weights), *weights)
        + encode_varints(len(variants))
        + b"".join(map(encode_blob, variants))
    )
    job = (
        encode_varints(7, 1, 0, 0, 1, 1, 0, 1, 0, 1)
        + encode_blob(RULE)
        + encode_varints(1)
        + encode_blob(operator)
    )
    job += encode_varints(2) + encode_blob(always) + encode_blob(choice)
    head = encode_varints(2, 100, parent + 1, parent, 2, 8 * parent, 1, 0, 0) + encode_blob(SUPERFRAME)
    return head + encode_varints(2, parent, 8) + encode_blob(b"") + encode_varints(1) + encode_blob(job)


def encode_send(delay_ms, peer):
    return encode_varints(SEND | MERGED | UPWARD | AWAKE, delay_ms, 0, peer, 8)


def encode_receive(delay_ms, peer):
    return encode_varints(RECEIVE, delay_ms, 0, peer, 8)


GATEWAY = encode_varints(2, 100, 0, 0, 2, 0, 1, 0, 0) + encode_blob(SUPERFRAME)
LEAF = encode_table(2, encode_send(100, 2))
RELAY = encode_table(1, encode_receive(100, 3) + encode_send(200, 1))


class FakeBoard:
    frame_bytes, turnaround_ms = 125, 0
    firmware, profile, mains, unique_id = 2, "flat", False, b"board"

    def __init__(self, mesh, address):
        self.mesh, self.address, self.files, self.random_calls = mesh, address, {}, 0
        self.radio = self.battery = self
        self.storage, self.sensors = FakeStorage(self.files), FakeSensors(10**address)
        self.uplink = FakeUplink(mesh) if address == 1 else None
        self.boot()

    def boot(self):
        self.agent, self.due = Agent(self, self.address, KEY, False), 0

    def ticks_ms(self):
        return (self.mesh.now + (1 << 30) - 45_000) % (1 << 30)  # It wraps in the third round.

    def urandom(self, size):
        self.random_calls += 1
        return bytes([16 * self.address + self.random_calls]) * size

    def get_airtime_ms(self, size):
        return 0

    def listen(self, on):
        pass

    def send(self, frame, receiver):
        for other in self.mesh.boards.values():
            if other is not self and receiver in (other.address, frames.BROADCAST):
                self.mesh.log.append((self.address, receiver, frame[0] & 7))
                if not self.mesh.should_drop(self.address, other.address, frame[0] & 7):
                    self.mesh.in_flight.append((other, other.agent.on_radio, frame))

    def get_spent_j(self):
        return 0

    def get_level(self):
        return None


class FakeStorage:
    def __init__(self, files):
        self.read = files.get
        self.files = files

    def write(self, name, data):
        self.files[name] = data
        return True

    def list_files(self, directory):
        return []


class FakeSensors:
    def __init__(self, value):
        self.read, self.list_sensors = lambda name: value, lambda: (["v"], [])


class FakeUplink:
    def __init__(self, mesh):
        self.send = mesh.link.receive


class FakeNetwork:
    """The boards, and a minimal controller that acknowledges, sends messages and records partial results."""

    frame_bytes = frames.UPLINK_DOWN_BYTES

    def __init__(self):
        self.now, self.in_flight, self.log, self.partials = 0, [], [], []
        self.should_drop = lambda sender, receiver, kind: False
        self.clock = Clock(master=True)
        self.clock.discipline(START_MS - 2 * SLOTFRAME_MS)
        self.link = Link(frames.FrameSecurity(KEY, frames.CONTROLLER, bytes(7)), self.clock, self, self)
        self.boards = {address: FakeBoard(self, address) for address in (1, 2, 3)}
        self.run(100)

    def run(self, duration_ms):
        end = self.now + duration_ms
        while self.now < end:
            for board in self.boards.values():
                if board.due <= self.now:
                    board.due = self.now + board.agent.poll()
            while self.in_flight:
                board, deliver, frame = self.in_flight.pop(0)
                deliver(frame)
                board.due = self.now + board.agent.poll()
            self.now = min([end] + [board.due for board in self.boards.values()])
            self.clock.advance(self.now - self.clock.local, False)

    def send_message(self, address, message):
        route = [2 * step + 1 for step in range(2, address + 1)]
        self.link.send_fragment(
            Transfer(frames.CONTROL, 1, b"\2" + encode_blob(encode_varints(len(route), *route) + message))
        )
        self.run(100)

    def install_tables(self, switch_ms, tables):
        for address, data in tables.items():
            patch = encode_blob(data) + encode_varints(0, 0)
            for offset in range(0, len(patch), 40):
                head = encode_varints(compute_digest(data), 0, START_MS + switch_ms, len(patch), offset, 0)
                self.send_message(address, TABLE_CHUNK + head + encode_blob(patch[offset : offset + 40]))

    def get_sums(self):
        """Return the sum and the sources of each round, ignoring partial results that another contains."""
        totals = {}
        for partial in sorted(self.partials, key=lambda partial: -len(partial.sources)):
            key = (partial.round - START_MS // SLOTFRAME_MS) & 0xFFFF
            total, sources = totals.get(key, (0, []))
            if not set(sources) >= set(partial.sources):
                totals[key] = (
                    total + OperandMetadata().decode([partial.operand], 2)[0][0],
                    sorted(sources + partial.sources),
                )
        return totals

    def get_airtime_ms(self, size):
        return 0

    def send(self, frame, receiver):
        self.in_flight.append((self.boards[1], self.boards[1].agent.on_uplink, frame))

    def on_datagram(self, frame, datagram):
        batch = Batch.decode(datagram)
        for sender, entry in zip(batch.senders, batch.datagrams):
            self.partials += [
                packet
                for packet in packets.decode(entry, sender)
                if isinstance(packet, packets.PartialResult)
            ]
        return link.ACCEPTED

    def on_stale_frame(self, frame):
        pass

    def on_acknowledging(self, frame):
        return 0, 1

    def on_acknowledged(self, transfer, turnarounds_ms, time_ms, age):
        pass


def start_network(relay=RELAY, leaf=LEAF):
    """Return a network at one second after START_MS, so that the next round is number 1."""
    mesh = FakeNetwork()
    mesh.install_tables(-SLOTFRAME_MS, {1: GATEWAY})
    mesh.run(2 * SLOTFRAME_MS - 2000 - mesh.now)
    mesh.install_tables(SLOTFRAME_MS, {2: relay, 3: leaf})
    mesh.run(2 * SLOTFRAME_MS + 1000 - mesh.now)
    return mesh


def build_complete_sums(last):
    return {round: (1100, [2, 3]) for round in range(1, last + 1)}


def test_relay_merges_every_round_across_ticks_wraparound():
    mesh = start_network()
    mesh.run(5 * SLOTFRAME_MS)
    assert mesh.get_sums() == build_complete_sums(5) and len(mesh.partials) == 5


def test_lost_frames_and_acks_are_retried_and_counted_once():
    mesh = start_network()
    mesh.should_drop = lambda sender, receiver, kind: len(mesh.log) % 5 in (0, 2)
    mesh.run(5 * SLOTFRAME_MS)
    assert mesh.get_sums() == build_complete_sums(5) and mesh.log.count((3, 2, frames.DATA)) > 5


def test_relay_sends_at_deadline_and_leaf_operand_arrives_late():
    mesh = start_network()
    mesh.should_drop = lambda sender, receiver, kind: sender == 3
    mesh.run(SLOTFRAME_MS)
    assert mesh.get_sums() == {1: (100, [2])}
    mesh.should_drop = lambda sender, receiver, kind: False
    mesh.run(2 * SLOTFRAME_MS)
    assert mesh.get_sums() == build_complete_sums(3)


def test_unacknowledged_operand_is_distinguishable_from_its_late_copy():
    mesh = start_network()
    mesh.should_drop = lambda sender, receiver, kind: (receiver, kind) == (3, frames.ACK)
    mesh.run(SLOTFRAME_MS)
    mesh.should_drop = lambda sender, receiver, kind: False
    mesh.run(2 * SLOTFRAME_MS)
    assert mesh.get_sums() == build_complete_sums(3) and any(partial.hops for partial in mesh.partials)


def test_variants_are_selected_by_weight():
    relay = encode_table(1, encode_receive(100, 3) + encode_send(200, 1), encode_send(300, 1), weights=(3, 1))
    mesh = start_network(relay, encode_table(2, encode_send(100, 2), encode_send(100, 1), weights=(3, 1)))
    mesh.log.clear()
    mesh.run(12 * SLOTFRAME_MS)
    assert (mesh.log.count((3, 2, frames.DATA)), mesh.log.count((3, 1, frames.DATA))) == (9, 3)
    assert mesh.get_sums() == build_complete_sums(12)


def test_reboot_before_switch_retains_both_tables():
    mesh = start_network()
    mesh.run(SLOTFRAME_MS)
    mesh.install_tables(
        4 * SLOTFRAME_MS, {2: encode_table(1, encode_send(300, 1)), 3: encode_table(1, encode_send(100, 1))}
    )
    for address in (2, 3):
        mesh.boards[address].boot()
    mesh.run(4 * SLOTFRAME_MS)
    assert mesh.get_sums() == build_complete_sums(5)
    assert [len(partial.sources) for partial in mesh.partials] == [2, 2, 2, 1, 1, 1, 1]


def test_invalid_table_is_refused_and_old_table_stays_active():
    mesh = start_network()
    for invalid in (LEAF[:-3], LEAF.replace(SCAN, bytes(len(SCAN))), b"\3" + LEAF[1:]):
        mesh.install_tables(2 * SLOTFRAME_MS, {3: invalid})
        assert mesh.boards[3].agent.tables.refused
    mesh.run(3 * SLOTFRAME_MS)
    assert mesh.get_sums() == build_complete_sums(3)


def test_release_1_boot_count_is_retained_and_its_table_ignored():
    board = FakeNetwork().boards[3]
    board.files["table"] = encode_varints(1, 7, START_MS, 1, 0) + encode_blob(
        encode_varints(1, SLOTFRAME_MS, 0, 0, 0, 0, 64, 1, 1, 2, 0, 4)
    )
    board.files["boots"] = b"\1\x29"
    board.boot()
    assert (board.agent.reporter.boot_count, board.agent.tables.get_newest()) == (42, None)


def test_version_2_files_are_loaded_at_boot():
    mesh = FakeNetwork()
    for address, data in ((1, GATEWAY), (2, RELAY), (3, LEAF)):
        board = mesh.boards[address]
        board.files["table"] = encode_varints(2, START_MS - 2 * SLOTFRAME_MS, 1) + encode_blob(data)
        board.files["boots"] = b"\2\x29\x55"
        board.boot()
    mesh.run(5 * SLOTFRAME_MS)
    assert [mesh.get_sums()[round] for round in (1, 2)] == [(1100, [2, 3])] * 2
    assert board.files["boots"] == b"\2\x2a\x55"


def test_frame_replayed_after_early_wake_is_rejected():
    """A pin ends a deep sleep after 2 s, while the frame's timestamp is still in the replay window."""
    mesh = start_network()
    relay, leaf, recorded = mesh.boards[2], mesh.boards[3], []
    send = leaf.send
    leaf.send = lambda frame, receiver: (recorded.append(frame), send(frame, receiver))
    mesh.run(SLOTFRAME_MS)
    [frame] = [frame for frame in recorded if frame[0] & 7 == frames.DATA]
    relay.agent._save_state()
    saved = relay.agent._sampler.save()
    mesh.now += 2000
    relay.agent, delivered = Agent(relay, 2, KEY, False, saved=saved), []
    relay.agent.on_datagram = lambda frame, datagram: delivered.append(frame.time_s) or link.ACCEPTED
    relay.agent.poll()
    relay.agent.on_radio(frame)
    assert delivered == []
    fresh_s = relay.agent.clock.now // 1000
    relay.agent.on_radio(leaf.agent._security.seal(frames.DATA, 2, fresh_s, b"\0"))
    assert delivered == [fresh_s]


def _send_update_chunks(mesh, burst_numbers):
    """Send chunks to the relay. Return a log of its ACKs, and of the size of each batch that it writes."""
    relay, events = mesh.boards[2], []
    send = relay.send
    relay.send = lambda frame, receiver: (frame[0] & 7 or events.append("ack"), send(frame, receiver))
    relay.handle_update = lambda requests: events.append(len(requests))
    for burst in burst_numbers:
        payload = update.encode(update.CHUNK, b"tag!", [burst, 0], bytes(50))
        mesh.send_message(2, Update(payload=payload).pack())
    return events


def test_update_burst_is_written_once_after_its_last_ack():
    assert _send_update_chunks(start_network(), [0, 0, 0, 128]) == ["ack"] * 4 + [4]


def test_update_buffer_is_bounded_and_written_before_deep_sleep():
    mesh = start_network()
    events = _send_update_chunks(mesh, [0] * 18)
    assert events == ["ack"] * 16 + [16] + ["ack"] * 2
    mesh.boards[2].agent._save_state()
    assert events[-1] == 2
