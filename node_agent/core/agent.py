"""The node agent: frames and time go in, frames come out. Boards and the emulator run this code.

It constructs and polls the layers, passes them received packets and clock steps, and saves them for a deep
sleep. A layer may read another's fields, but changes them only through its methods. From the bottom up:

    sampler: clock, tables, round buffers, log  all that needs no radio
    link, MAC, neighbour table                  one hop
    forwarder, gateway                          queues towards and from the controller
    beacons, link survey, scanner               neighbour discovery
    attachment, temporary children              a route to a gateway
    slot scheduler                              plan execution
    reporter, commands, table switch, backfill  management by the controller
"""

from node_agent.core import backfill, commands, retained_state, table_switch
from node_agent.core.attachment import DISABLED, Attachment
from node_agent.core.beacons import BeaconSender
from node_agent.core.forwarder import Forwarder
from node_agent.core.link_survey import LinkSurvey
from node_agent.core.mac import Mac
from node_agent.core.neighbour_table import NeighbourTable
from node_agent.core.reporter import Reporter
from node_agent.core.sampler import MAX_WAIT_MS, Sampler
from node_agent.core.scanner import Scanner
from node_agent.core.slot_scheduler import SlotScheduler
from node_agent.core.temporary_children import TempChildTable
from node_agent.overlays import evict_overlays
from protocol import frames, link, messages, overlay, packets
from protocol.clock import NEVER
from protocol.packets import DownPacket, PartialResult, TempChildRequest
from protocol.wire import FormatError, Reader

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from node_agent.board import Board
    from node_agent.core.gateway import Gateway
    from protocol.frames import Frame
    from protocol.groups import Narrow

_MAX_UPDATE_REQUESTS = 16  # One burst.
_MAX_UPDATE_BYTES = 3000
_BURST_INDEX = 6  # Of the burst number in a `protocol.update` request; 0 means that no reply is due.


class Agent:
    """One node's protocol stack and operators. All its I/O goes through `board`."""

    RETAINED = "_backfill"

    @overlay("startup")
    def __init__(
        self,
        board: "Board",
        address: int,
        key: bytes,
        sleeps: bool = True,
        narrow: "Narrow" = None,
        saved: bytes | None = None,
    ) -> None:
        """`saved` is the result of `suspend` before a deep sleep. `narrow` rounds an emulator's floats."""
        self.board = board
        self._sampler = sampler = Sampler(board, address, narrow, saved)
        self.clock = clock = sampler.clock
        self._security = security = frames.FrameSecurity(key, address, board.urandom(frames.SEED_BYTES))
        self.neighbours = NeighbourTable(board.radio.turnaround_ms)
        must_listen = bool(board.uplink or board.mains or not sleeps)
        self.mac = mac = Mac(board.radio, security, clock, self.neighbours, self, must_listen)
        self.tables = tables = sampler.tables
        self.gateway: Gateway | None = None
        if board.uplink:
            from node_agent.core import gateway

            self.gateway = gateway.Gateway(board.uplink, security, clock, mac, tables, self._receive_packets)
        sink = self.gateway.enqueue_packets if self.gateway else None
        self.forwarder = forwarder = Forwarder(mac, clock, sink)
        self.reporter = reporter = Reporter(board, clock, forwarder, tables, not saved)
        self.beacons = beacons = BeaconSender(mac, clock)
        self.survey = LinkSurvey(mac, clock, beacons, board.storage, reporter.send_survey)
        self.scanner = Scanner(mac, clock)
        self.attachment = Attachment(clock, mac, forwarder, beacons, self.scanner, self.survey, reporter)
        self.temp_children = TempChildTable(mac, clock)
        self.buffers, self.log = sampler.buffers, sampler.log
        self._backfill: list[Any] = []  # See `backfill.send_backlog`.
        self.scheduler = SlotScheduler(clock, mac, forwarder, self.buffers, beacons)
        self._step_count = self._radio_due_ms = 0
        self._update_requests: list[bytes] = []
        self._is_update_due = False
        self.needs_radio = True
        """False if the next poll only samples, so that the radio need not be started for it."""
        if saved:
            self._restore_state()
        else:
            self._cold_boot()

    @property
    def listening(self) -> bool:
        return self.mac.listening

    @property
    def purpose(self) -> str:
        return self.mac.purpose

    def on_radio(self, frame: bytes) -> None:
        self._sampler.update_clock(not self.mac.listening)
        if self.attachment.state != DISABLED:
            self.mac.link.receive(frame)

    def on_uplink(self, frame: bytes) -> None:
        if self.gateway:
            self._sampler.update_clock(not self.mac.listening)
            self.gateway.link.receive(frame)

    def poll(self) -> int:
        """Run due work and return the milliseconds until the next call. Also call it after each frame."""
        if self._is_update_due:
            self._flush_update_requests()
        self._sampler.update_clock(not self.mac.listening)
        clock, mac = self.clock, self.mac
        resync_ms = mac.pop_resync_ms()
        if self._step_count != clock.step_count:
            self._on_clock_step()
        elif resync_ms:
            self._on_resync(resync_ms)
        if self.tables.complete_patch:
            self.tables.install_patch()
            evict_overlays()
        mac.process_completions()
        due, sample_local_ms = NEVER if self.gateway else self.attachment.poll(), NEVER
        if clock.is_set and self.attachment.state != DISABLED:
            due = min(due, self.reporter.poll(self.attachment.temp_parent))
            due = min(due, clock.to_local(min(self.temp_children.poll(), mac.poll_listen())))
            switch_ms = table_switch.poll_switch(self)
            sample_local_ms = clock.to_local(min(switch_ms, self.scheduler.poll(self.tables.get_switch_ms())))
            if self.scheduler.is_slot_next():
                due = min(due, sample_local_ms)
            elif self.scheduler.is_idle() and mac.is_idle():
                self._poll_log()
        due = min(due, self.scanner.poll(), self.survey.poll(), self.beacons.poll(), self.forwarder.poll())
        due = min(due, mac.poll_transmit(), self.gateway.poll() if self.gateway else NEVER)
        self.needs_radio, self._radio_due_ms = due <= sample_local_ms, due
        wait_ms = min(min(due, sample_local_ms) - clock.local, MAX_WAIT_MS)
        table = self.tables.current
        mac.update_radio(table is not None and self.needs_radio and wait_ms <= table.row.radio_idle_ms)
        return max(1, wait_ms)

    def suspend(self, wait_ms: int, max_bytes: int) -> bytes | None:
        """Return the state to retain through a deep sleep of `wait_ms`, or None to request light sleep."""
        if not (self._sampler.is_deep_sleep_cheaper(wait_ms) and self.tables.persisted):
            return None
        if self.listening or self.survey.is_active() or not (self.scheduler.is_idle() and self.clock.is_set):
            return None
        self._save_state()
        state = self._sampler.suspend(wait_ms, max_bytes)
        return self.suspend(wait_ms, max_bytes) if not state and self.forwarder.drop_partials() else state

    @overlay("control")
    def queue_update_request(self, request: bytes) -> None:
        """Buffer `request` until its burst is acknowledged, since a flash erase outlasts an ACK timeout."""
        requests = self._update_requests
        requests.append(request)
        is_full = len(requests) >= _MAX_UPDATE_REQUESTS or sum(map(len, requests)) >= _MAX_UPDATE_BYTES
        if is_full or request[_BURST_INDEX : _BURST_INDEX + 1] != b"\0":
            self._is_update_due = True

    @overlay("control")
    def start_backfill(self, request: bytes) -> None:
        self._backfill = [0, request, [0, 0]]

    # MacListener interface.

    def on_datagram(self, frame: "Frame", datagram: bytes) -> int:
        if frame.kind == frames.BEACON:
            beacon = messages.Beacon.decode(datagram)
            self.beacons.on_beacon()
            if not self.gateway:
                self.attachment.on_beacon(frame.sender, beacon, True)
            self.survey.on_beacon(frame.sender, beacon)
            if beacon.rediscovery:
                self.on_rediscovery()
            return link.ACCEPTED
        if frame.kind > frames.CONTROL or frame.receiver == frames.BROADCAST:
            raise FormatError("unexpected frame kind or broadcast")
        return self._receive_packets(frame.sender, datagram, frame.kind == frames.DATA)

    def on_stale_frame(self, frame: "Frame") -> None:
        if self.gateway and self.gateway.is_polled and frame.time_s and not self.clock.is_set:
            self.attachment.request_time(frame.sender)  # The time of `frame` itself may be a replay.
        elif frame.kind == frames.POLL:
            if frame.receiver == frames.BROADCAST:
                self.beacons.on_solicited()
        elif self.gateway or frame.time_s is None:
            return
        elif frame.kind == frames.BEACON:
            self.attachment.on_beacon(frame.sender, messages.Beacon.decode(frame.body), False)
        else:
            self.attachment.request_time(frame.sender)

    def prepare_ack_flags(self, peer: int) -> int:
        flags = link.REDISCOVERY if self.beacons.is_rediscovering() else 0
        if self.forwarder.has_queued(peer, False):
            self.forwarder.send_pending(peer)
            flags |= link.PENDING
        elif self.gateway and not self.clock.is_set and self.mac.has_exchange(peer):
            flags |= link.PENDING  # It must keep listening for the request for its time.
        return flags

    def on_rediscovery(self) -> None:
        if self.beacons.start_rediscovery():
            commands.describe_node(self)

    def _receive_packets(self, sender: int, datagram: bytes, in_slot: bool = False) -> int:
        received, forwarder = packets.decode(datagram, sender), self.forwarder
        self.temp_children.on_datagram(sender)
        inputs = [p for p in received if isinstance(p, PartialResult) and self.buffers.is_expected(p)]
        down = [p for p in received if isinstance(p, DownPacket)]
        up = [p for p in received if not (p in inputs or isinstance(p, (DownPacket, TempChildRequest)))]
        if (up and forwarder.is_full(False)) or (any(p.route for p in down) and forwarder.is_full(True)):
            return link.BUSY
        # Accepting a slot tells its sender that this mote has a route, whatever is piggybacked on it.
        if (in_slot or not down) and self.attachment.should_reject_child(sender):
            return link.REFUSED
        for p in received:
            if isinstance(p, TempChildRequest) and not self.temp_children.add_child(sender, p.offset_ms):
                return link.BUSY
        for partial in inputs:
            self.buffers.add_partial(partial)
        if up:
            forwarder.send_up(up, sender)
        if down and not self.gateway:
            self.attachment.on_message_from(sender)
        for packet in down:
            if packet.route:
                forwarder.send_down(packet)
            else:
                commands.handle_command(self, packet.message[0], packet.message[1:])
        return link.ACCEPTED

    def _poll_log(self) -> None:
        log, transfer = self.log, self._backfill
        log.on_receipt(self.mac.link.receipt)
        evict_overlays()
        log.poll()
        if transfer and self._is_backlog_due():
            backfill.send_backlog(self, transfer)
            evict_overlays()

    def _is_backlog_due(self) -> bool:
        """A backlog waits for all other packets, and is abandoned when the mote loses its route."""
        if not self.beacons.has_route:
            self._backfill = []
        return bool(self._backfill) and self.clock.local >= self._backfill[0] and self.forwarder.is_drained()

    @overlay("update")
    def _flush_update_requests(self) -> None:
        requests, self._update_requests, self._is_update_due = self._update_requests, [], False
        self.log.compact(0)  # A reset may follow.
        evict_overlays()
        if reply := self.board.handle_update(requests):
            self.reporter.send(messages.Update(payload=reply))

    @overlay("clock")
    def _cold_boot(self) -> None:
        if table := self.tables.get_newest():
            table_switch.apply_table(self, table)
        evict_overlays()
        if not self.gateway:
            self.attachment.on_boot()

    @overlay("clock")
    def _on_clock_step(self) -> None:
        clock, tables = self.clock, self.tables
        self._step_count = clock.step_count
        self.mac.link.check_clock_step()
        self.log.on_clock_step()
        if clock.step_ms:
            self.temp_children.on_clock_jump(tables.current, clock.step_ms)
            self.scheduler.start(tables.current, clock.now + 1)
            self.forwarder.drop_partials(True)  # Their round numbers now denote other rounds.
            tables.on_clock_step(clock.step_ms)
            self.beacons.start_burst()
        else:
            table_switch.start_stored_table(self)
            # The restart report is sent with the first readings, which may also be the last.
            if self.gateway or tables.current:
                self.reporter.request_report()
            self.reporter.schedule_report()
        if not self.gateway:
            self.attachment.on_clock_step()

    @overlay("clock")
    def _on_resync(self, resync_ms: int) -> None:
        """The clock had drifted in an outage. Unlike after a step, the rounds continue in sequence."""
        if resync_ms < 0:
            self.mac.link.reset_replay_window()
        self.temp_children.on_clock_jump(self.tables.current, resync_ms)
        self.scheduler.on_resync()
        self.attachment.on_clock_step()

    def _get_retained_layers(self) -> "tuple[Any, ...]":
        lower = self._security, self.mac.link, self.mac, self.forwarder, self.beacons, self.scanner
        return lower + (self.attachment, self.temp_children, self.reporter, self)

    @overlay("suspend")
    def _save_state(self) -> None:
        if self._update_requests:  # The rest of their burst comes in a later wake.
            self._flush_update_requests()
        state, scheduler = bytearray(), self.scheduler
        self.mac.link.evict_senders()
        fields = [retained_state.get_retained_fields(layer) for layer in self._get_retained_layers()]
        retained_state.pack_value(state, [fields, self.neighbours.save(), self.forwarder.save()])
        is_quiet = scheduler.is_on_schedule() and self.forwarder.is_empty() and self.tables.switch_ms is None
        self._sampler.set_radio_state(
            bytes(state), scheduler.slotframe, self._radio_due_ms if is_quiet else 0
        )

    @overlay("startup")
    def _restore_state(self) -> None:
        sampler = self._sampler
        fields, neighbours, queues = retained_state.unpack_value(Reader(sampler.radio_state))
        for layer, values in zip(self._get_retained_layers(), fields):
            retained_state.set_retained_fields(layer, values)
        self.neighbours.load(neighbours)
        self.forwarder.load(queues)
        if table := self.tables.current:
            table_switch.apply_table(self, table)
            self.scheduler.resume(table, sampler.slotframe, sampler.sampled_slotframe)
