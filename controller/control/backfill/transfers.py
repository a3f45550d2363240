"""Request the holes from their motes, at a rate that leaves the slots to fresh readings."""

from collections import Counter
from dataclasses import dataclass
from functools import partial

from controller.control import tuning
from controller.control.backfill.hole_tracker import HoleTracker
from controller.control.backfill.job_history import JobHistory
from controller.control.context import ControlContext
from controller.control.messaging.requests import Request, RequestProgress
from controller.control.model import events
from controller.control.model.mote import Mote
from controller.control.results.round_evaluator import SeriesId
from controller.network import energy
from controller.network.radios import HardwareRadio
from protocol import frames
from protocol.clock import NEVER
from protocol.messages import Backfill, Backlog, Message

_BACKLOG_HEADER_BYTES = 32  # Of the link, the upward packet and the `Backlog` record.
_SPAN_BYTES = 10
_REQUEST_HEADER_BYTES = 100  # Of the frame, a long route and the `Backfill` record.


class BackfillRequest(Request):
    """Starts a transfer. Its first `Backlog` is the reply."""

    max_attempts = tuning.FAST_RETRIES + 1 + tuning.MAX_DETOURS

    def on_reply(self, message: Message) -> RequestProgress:
        return RequestProgress.DONE if isinstance(message, Backlog) else RequestProgress.IGNORED


@dataclass
class _Transfer:
    """One mote's share of the backfill rate."""

    branch: int
    """The mote next to a gateway through which it sends."""
    frame_count: int
    timeout_ms: int
    deadline_local_ms: int


class BackfillScheduler:
    """Runs at most one transfer for each mote, and applies a slotframe's `Backlog` messages together."""

    def __init__(self, context: ControlContext, tracker: HoleTracker) -> None:
        self._context, self._tracker, self._clock = context, tracker, context.clock
        self._transfers: dict[int, _Transfer] = {}
        self._backoffs: dict[int, tuple[int, int]] = {}  # By address: failures, and the local retry time.
        self._received: list[tuple[int, Backlog]] = []  # Their holes remain, so a crash loses nothing.
        self._due_local_ms = 0
        context.bus.subscribe(events.MoteReturned, self._reset_transfer)
        context.bus.subscribe(events.MoteRestarted, self._reset_transfer)

    def on_backlog(self, address: int, backlog: Backlog) -> None:
        local_ms = self._clock.local
        if not self._received:
            self._due_local_ms = local_ms + self._context.superframe.active_ms
        self._received.append((address, backlog))
        self._backoffs.pop(address, None)
        if transfer := self._transfers.get(address):
            transfer.deadline_local_ms = local_ms + transfer.timeout_ms

    def poll(self) -> int:
        """Return the local time of the next call. All effects of earlier calls must have been stored."""
        local_ms = self._clock.local
        if local_ms >= self._due_local_ms:
            received, self._received = self._received, []
            self._tracker.apply_backlogs(received)
            self._tracker.expire_holes()
            for address in (address for address, backlog in received if backlog.last):
                self._transfers.pop(address, None)
            self._start_transfers()
            self._due_local_ms = local_ms + self._context.superframe.slotframe_ms // 2
        return self._due_local_ms if self._tracker.histories or self._received else NEVER

    def _reset_transfer(self, event: events.MoteReturned | events.MoteRestarted) -> None:
        self._transfers.pop(event.mote.address, None)
        self._backoffs.pop(event.mote.address, None)

    def _start_transfers(self) -> None:
        waiting = self._find_waiting()
        for address, transfer in list(self._transfers.items()):
            is_pending = self._context.dispatcher.get_request(address, BackfillRequest)
            if address not in waiting:
                del self._transfers[address]
                self._context.dispatcher.cancel_requests(address, BackfillRequest)
            elif self._clock.local >= transfer.deadline_local_ms and not is_pending:
                self._on_failure(address)
        if not waiting:
            return
        frame_bytes, branch_frames = self._compute_branch_rate()
        routes = {address: self._get_route(self._context.topology.motes[address]) for address in waiting}
        branch_sizes = Counter(route[0] for route in routes.values())
        total_frames = tuning.BACKFILL_BRANCHES * branch_frames
        used = Counter[int]()
        for transfer in self._transfers.values():
            used[transfer.branch] += transfer.frame_count
        for address, (history, series) in waiting.items():
            branch = routes[address][0]
            count = max(1, min(branch_frames // branch_sizes[branch], total_frames // len(waiting)))
            is_ready = self._clock.local >= self._backoffs.get(address, (0, 0))[1]
            fits = used[branch] + count <= branch_frames and used.total() + count <= total_frames
            if is_ready and fits and address not in self._transfers:
                used[branch] += count
                self._send_request(history, series, routes[address], frame_bytes, count)

    def _find_waiting(self) -> dict[int, tuple[JobHistory, SeriesId]]:
        """Return each reachable mote's series with the oldest hole, oldest first."""
        candidates = [
            (rounds.bounds[0] * history.job.period_ms, series, index, history)
            for index, history in enumerate(self._tracker.histories)
            for series, rounds in history.holes.items()
            if history.streams
        ]
        waiting: dict[int, tuple[JobHistory, SeriesId]] = {}
        for _, series, _, history in sorted(candidates):
            mote = self._context.topology.motes.get(series.address)
            if mote and 0 < mote.board.firmware < tuning.FIRST_FIRMWARE_WITH_LOG:
                self._tracker.abandon_mote(mote, "firmware")
            elif mote and mote.alive and (mote.address in self._transfers or not self._is_silent(mote)):
                waiting.setdefault(mote.address, (history, series))
        return waiting

    def _is_silent(self, mote: Mote) -> bool:
        """A mote behind a temporary child may be suspected in every round, since its readings are late."""
        silence_ms = self._context.now - mote.liveness.suspected_ms
        return mote.suspected and silence_ms > self._context.superframe.get_uplink_ms()

    def _get_route(self, mote: Mote) -> list[int]:
        """Return the addresses from a gateway's neighbour to `mote`, as far as the plan has them."""
        if plan := self._context.plan:
            route = plan.deployment.workload.control_tree.get_route(mote.node.id)[1:]
            return [plan.deployment.addresses[node] for node in route] or [mote.address]
        return [mote.address]

    def _compute_branch_rate(self) -> tuple[int, int]:
        """Return the series bytes of a frame, and the frames that one branch sends per uplink slotframe."""
        radio, superframe = self._context.topology.radio, self._context.superframe
        share = tuning.BACKFILL_TIME_SHARE
        if isinstance(radio, HardwareRadio):
            share = min(share, tuning.BACKFILL_DUTY_CYCLE_SHARE * radio.duty_cycle)
        budget_ms = min(tuning.MAX_BACKFILL_MS, share * superframe.get_uplink_ms())
        overhead_bytes = frames.OVERHEAD_BYTES + _BACKLOG_HEADER_BYTES
        sizes = range(radio.frame_bytes, overhead_bytes + tuning.MIN_BACKLOG_BYTES, -1)
        shortest_ms = energy.get_attempt_ms(radio, overhead_bytes + tuning.MIN_BACKLOG_BYTES)
        limit_ms = max(budget_ms, tuning.BACKLOG_FRAME_STRETCH * shortest_ms)
        fitting = (size for size in sizes if energy.get_attempt_ms(radio, size) <= limit_ms)
        size = next(fitting, overhead_bytes + tuning.MIN_BACKLOG_BYTES)
        count = int(budget_ms // energy.get_attempt_ms(radio, size))
        return size - overhead_bytes, min(max(count, 1), tuning.MAX_BRANCH_FRAMES)

    def _send_request(
        self, history: JobHistory, series: SeriesId, route: list[int], frame_bytes: int, frame_count: int
    ) -> None:
        job, context = history.job, self._context
        span_count = max(1, (context.topology.radio.frame_bytes - _REQUEST_HEADER_BYTES) // _SPAN_BYTES)
        renumbering = history.get_renumbering(series)
        request = Backfill(
            tag=job.tag,
            channel=series.channel,
            first_round=job.first_round - renumbering,
            period_ms=job.period_ms,
            stride=job.stride,
            frame_bytes=frame_bytes,
            frame_count=frame_count,
            slotframes=tuning.TRANSFER_SLOTFRAMES,
            spans=[bound - renumbering for bound in history.holes[series].bounds[: 2 * span_count]],
        )
        timeout_ms = (len(route) + tuning.TRANSFER_TIMEOUT_SLOTFRAMES) * context.superframe.get_uplink_ms()
        transfer = _Transfer(route[0], frame_count, timeout_ms, self._clock.local + timeout_ms)
        self._transfers[series.address] = transfer
        on_failure = partial(self._on_failure, series.address)
        context.dispatcher.send(series.address, BackfillRequest(request, on_failure))

    def _on_failure(self, address: int) -> None:
        if transfer := self._transfers.pop(address, None):
            failures = min(self._backoffs.get(address, (0, 0))[0] + 1, tuning.MAX_TRANSFER_DOUBLINGS)
            delay_ms = (2 ** (failures - 1) - 1) * transfer.timeout_ms
            self._backoffs[address] = failures, self._clock.local + delay_ms
