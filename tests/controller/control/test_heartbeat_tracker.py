"""The controller's confirmation of silences, checked against random source histories."""

import random

import pytest

from controller.control.results.heartbeat_tracker import HeartbeatTracker
from protocol.table import JobRow

ROUNDS = 48
SOURCES = [("sensors", address) for address in range(1, 5)]


def generate_history(rng, row, off_probability):
    """Return randomly merged partial results, and the true silences."""
    partials, silences, counts = [], set(), dict.fromkeys(SOURCES, 0)
    for number in range(row.first_round + row.stride - 1, row.first_round + ROUNDS, row.stride):
        senders = []
        for source in SOURCES:
            if rng.random() < off_probability:
                counts[source] = 0
            elif row.may_be_silent(number - row.first_round) and rng.random() < 0.8:
                silences.add((source, number))
                counts[source] += row.stride
            else:
                senders.append((source, counts[source]))
                counts[source] = 0
        split = rng.randint(0, len(senders))
        for merged in filter(None, (senders[:split], senders[split:])):
            partials.append(
                (tuple(source for source, _ in merged), number, sum(count for _, count in merged))
            )
    return partials, silences


def find_confirmed(row, partials):
    tracker = HeartbeatTracker(row)
    for partial in partials:
        tracker.on_partial(*partial)
    rounds = range(row.first_round + row.stride - 1, row.first_round + ROUNDS, row.stride)
    confirmed = {(source, n) for source in SOURCES for n in rounds if tracker.is_silence_confirmed(source, n)}
    return confirmed, list(tracker.iter_gaps())


@pytest.mark.parametrize(("stride", "batch", "heartbeat"), [(1, 1, 8), (2, 1, 8), (1, 3, 12), (2, 4, 12)])
def test_confirmed_silences_are_true_and_complete_without_losses(stride, batch, heartbeat):
    row = JobRow(first_round=1001, stride=stride, batch=batch, heartbeat=heartbeat)
    gap_count = 0
    for rng in map(random.Random, range(100)):
        partials, silences = generate_history(rng, row, off_probability=0)
        last = {source: number for sources, number, _ in partials for source in sources}
        rng.shuffle(partials)
        assert find_confirmed(row, partials) == (
            {silence for silence in silences if silence[1] < last[silence[0]]},
            [],
        )

        partials, silences = generate_history(rng, row, off_probability=0.03)
        confirmed, gaps = find_confirmed(row, rng.sample(partials, len(partials) * 9 // 10))
        assert confirmed and confirmed <= silences
        gap_count += len(gaps)
    assert gap_count > 100
