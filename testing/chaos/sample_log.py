"""The ground truth of a run: when each board was powered, and in which ticks it sampled for which job."""

from collections import defaultdict
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple
from unittest.mock import patch

from node_agent.core.round_buffers import RoundBuffers
from testing.chaos.queries import EVENT_NAME, PERIOD_MS


class Sample(NamedTuple):
    """One round of one job's sources on one mote."""

    tag: int
    first_round: int
    epoch: int
    """As the mote has computed it, from its clock and its table."""
    boot: int
    event_count: int


class SampleLog:
    """Observes the boards that `world` has now, and so not a duplicate that starts later."""

    def __init__(self, world):
        self.samples = defaultdict(dict)
        """By mote and job tag, then by tick."""
        self.power_changes = defaultdict(list)
        """By mote, the ticks at which it lost or gained power, or was reset. They number its boots."""
        self._world = world
        self._motes = {id(board.sensors): board.node.id for board in world.boards.values()}
        for board in world.boards.values():
            board.set_power = partial(self._set_power, board.node.id, board.set_power)

    @contextmanager
    def record_samples(self):
        run_operator = RoundBuffers.run_operator

        def run_and_record(buffers, job, row, number, time_ms):
            sensors = buffers.io._sensors
            if row.is_source and (mote := self._motes.get(id(sensors))) is not None:
                tag, first_round, boot = job.row.tag, job.row.first_round, len(self.power_changes[mote])
                sample = Sample(
                    tag, first_round, number - first_round, boot, sensors.count_events(EVENT_NAME)
                )
                self.samples[mote, tag].setdefault(round(self._world.now / PERIOD_MS), sample)
            run_operator(buffers, job, row, number, time_ms)

        with patch.object(RoundBuffers, "run_operator", run_and_record):
            yield

    def _set_power(self, mote, set_power, is_on):
        self.power_changes[mote].append(self._world.now / PERIOD_MS)
        set_power(is_on)
