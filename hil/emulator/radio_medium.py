"""The radio medium: frame delivery, latency, loss, collisions and their energy."""

from collections import deque
from collections.abc import Callable, Iterable
from random import Random
from typing import Protocol

from controller.network.radios import SUPPLY_V, HardwareRadio, IdealRadio, Radio
from hil.emulator.conditions import Conditions
from hil.emulator.energy import EnergyCause
from hil.emulator.event_scheduler import EventScheduler
from hil.emulator.fading_model import FadingModel
from hil.emulator.loss_bursts import LossBursts
from protocol import frames


class Station(Protocol):
    """The part of a board that the radio medium depends on."""

    station: int
    address: int
    radio_on: bool
    radio_on_since: float
    tx_busy_until: float
    rx_busy_until: float
    unicast: bool
    true_turnaround_ms: float | None

    @property
    def agent(self) -> object: ...

    def consume_energy(self, joules: float, cause: EnergyCause, counted_j: float | None = None) -> None: ...

    def receive(self, frame: bytes) -> None: ...


_Transmission = tuple[float, float, int]
"""The start and end time in ms of an interval during which a station occupies the channel, and the station.
A plain tuple, since a NamedTuple is much slower to construct.
"""


class RadioMedium:
    """The shared radio channel, which delivers frames and models loss and collisions.

    Station numbers are distinct from addresses, because two boards may have the same address.
    """

    def __init__(
        self,
        scheduler: EventScheduler,
        radio: Radio,
        conditions: Conditions,
        fading: FadingModel,
        lossless: bool,
        rng: Random,
    ) -> None:
        self.frame_count = 0
        self.tap: Callable[[int, bytes], Iterable[bytes]] | None = None
        """Called with the receiver's address and each arriving frame; returns the frames to deliver."""
        self.stations: dict[int, Station] = {}
        self.pdr: dict[int, dict[int, float]] = {}
        """Base PDR by sending and receiving station, before fading. It may be changed at any time."""
        self.fading, self.lossless = fading, lossless
        self._scheduler, self._radio, self._conditions = scheduler, radio, conditions
        self._random = rng.random
        self._loss_bursts = LossBursts(conditions.burst_ms, rng) if conditions.burst_ms else None
        self._by_address: dict[int, list[int]] = {}
        self._amplifier_j: dict[int, dict[int, float]] = {}
        self._recent: deque[_Transmission] = deque()
        self._max_transmission_ms = max(radio.get_airtime_ms(radio.frame_bytes), conditions.unanswered_ms)

    def add_station(self, station: Station) -> None:
        self.stations[station.station] = station
        self._by_address.setdefault(station.address, []).append(station.station)
        self.pdr[station.station], self._amplifier_j[station.station] = {}, {}

    def set_link(self, sender: int, receiver: int, pdr: float, distance_m: float = 0.0) -> None:
        self.pdr[sender][receiver] = float(pdr > 0) if self.lossless else pdr
        if distance_m and isinstance(self._radio, IdealRadio):
            costs_j, joules = self._amplifier_j[sender], self._radio.amplifier_j_m2 * distance_m**2
            costs_j[self.stations[receiver].address] = joules
            costs_j[frames.BROADCAST] = max(costs_j.get(frames.BROADCAST, 0.0), joules)

    def transmit(self, sender: Station, frame: bytes, to: int, cause: EnergyCause) -> None:
        self.frame_count += 1
        if isinstance(self._radio, HardwareRadio):
            self._transmit_timed(self._radio, sender, frame, to, cause)
            return
        packet_j = 0.0 if frame[0] & 15 == frames.ACK else self._radio.electronics_j
        if packet_j:
            sender.consume_energy(packet_j + self._amplifier_j[sender.station].get(to, 0.0), cause)
        for receiver in self._find_receivers(sender.station, to):
            if receiver.agent:
                received = self._is_received(sender.station, receiver.station)
                # The destination spends energy on every attempt, as in the planner's model.
                if packet_j and (received or to == receiver.address):
                    receiver.consume_energy(packet_j, cause)
                if received:
                    self._enqueue_arrival(receiver, frame)

    def _find_receivers(self, sender: int, to: int) -> list[Station]:
        in_range, receivers = self.pdr[sender], []
        for number in in_range if to == frames.BROADCAST else self._by_address.get(to, ()):
            if number in in_range:
                receivers.append(self.stations[number])
        return receivers

    def _is_received(self, sender: int, receiver: int) -> bool:
        pdr = self.pdr[sender].get(receiver, 0.0)
        if pdr and not (self.lossless or self.fading.is_static):
            pdr = self.fading.get_pdr(sender, receiver, pdr, self._scheduler.now)
        if self._loss_bursts:
            return self._loss_bursts.is_received(sender, receiver, pdr, self._scheduler.now)
        return self._random() < pdr

    def _transmit_timed(
        self, radio: HardwareRadio, sender: Station, frame: bytes, to: int, cause: EnergyCause
    ) -> None:
        now, airtime_ms, recent = self._scheduler.now, radio.get_airtime_ms(len(frame)), self._recent
        start_ms = sender.tx_busy_until if sender.tx_busy_until > now else now
        end_ms = sender.tx_busy_until = start_ms + airtime_ms
        transmission = start_ms, end_ms, sender.station
        sender.consume_energy((radio.send_w - radio.listen_w) * airtime_ms / 1000, cause)
        while recent and recent[0][1] < now - self._max_transmission_ms:
            recent.popleft()
        recent.append(transmission)
        self._scheduler.call_at(end_ms, self._on_frame_end, transmission, frame, to, cause)

    def _on_frame_end(self, transmission: _Transmission, frame: bytes, to: int, cause: EnergyCause) -> None:
        start_ms, end_ms, sender = transmission
        interferers = []
        for other_start_ms, other_end_ms, other in () if self.lossless else self._recent:
            if other != sender and other_end_ms > start_ms and other_start_ms < end_ms:
                interferers.append(other)
        acked = to == frames.BROADCAST or not self.stations[sender].unicast
        for receiver in self._find_receivers(sender, to):
            if not (receiver.radio_on and receiver.radio_on_since <= start_ms):
                continue
            station = receiver.station
            if interferers and self._has_collision(station, interferers):
                continue
            if self._is_received(sender, station):
                # Frames are handled in arrival order, whatever their random turnaround times.
                if (due_ms := end_ms + self._draw_turnaround_ms(receiver)) < receiver.rx_busy_until:
                    due_ms = receiver.rx_busy_until
                receiver.rx_busy_until = due_ms
                self._scheduler.call_at(due_ms, self._deliver_if_listening, receiver, frame, start_ms)
                acked = acked or (receiver.address == to and self._is_received(station, sender))
        if not acked:
            self._emulate_mac_retries(self.stations[sender], transmission, cause)

    def _has_collision(self, receiver: int, interferers: list[int]) -> bool:
        return any(other == receiver or self.pdr[other].get(receiver) for other in interferers)

    def _draw_turnaround_ms(self, receiver: Station) -> float:
        if receiver.true_turnaround_ms is not None:
            return receiver.true_turnaround_ms
        conditions = self._conditions
        delay_ms = conditions.turnaround_min_ms
        if conditions.turnaround_max_ms > delay_ms:
            delay_ms += (conditions.turnaround_max_ms - delay_ms) * self._random()
        if conditions.slow_share and self._random() < conditions.slow_share:
            delay_ms += conditions.slow_ms
        return delay_ms

    def _emulate_mac_retries(self, sender: Station, transmission: _Transmission, cause: EnergyCause) -> None:
        conditions, (start_ms, end_ms, station) = self._conditions, transmission
        if (until_ms := start_ms + conditions.unanswered_ms) > end_ms:
            self._recent.append((end_ms, until_ms, station))
            sender.tx_busy_until += until_ms - end_ms
        sender.consume_energy(conditions.unanswered_mc / 1000 * SUPPLY_V, cause, 0.0)

    def _deliver_if_listening(self, receiver: Station, frame: bytes, start_ms: float) -> None:
        if receiver.radio_on and receiver.radio_on_since <= start_ms:
            self._enqueue_arrival(receiver, frame)

    def _enqueue_arrival(self, receiver: Station, frame: bytes) -> None:
        if self.tap:
            self._scheduler.arrivals.extend((receiver, data) for data in self.tap(receiver.address, frame))
        else:
            self._scheduler.arrivals.append((receiver, frame))
