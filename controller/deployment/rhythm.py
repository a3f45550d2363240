"""The intervals at which jobs send. REPORT EVERY and HEARTBEAT are only their upper bounds."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from controller.query import Bundle


class Rhythm(NamedTuple):
    """Limits on the batch and heartbeat intervals of all jobs. 0 leaves the queries' own intervals."""

    max_batch_ms: int = 0
    max_heartbeat_ms: int = 0

    def apply_limits(self, bundle: Bundle, period_ms: int) -> Bundle:
        """Return `bundle` with the longest intervals within the limits that divide its own.

        A heartbeat never becomes 0, which would change what the sources log and their state keys.
        """
        batch = _find_divisor(bundle.batch, bundle.stride, self.max_batch_ms, period_ms)
        span = max(batch, bundle.stride)
        heartbeat = _find_divisor(bundle.heartbeat, span, self.max_heartbeat_ms, period_ms)
        return replace(bundle, batch=batch, heartbeat=heartbeat)


def list_rhythms(jobs: Iterable[tuple[Bundle, int]], max_uplink_ms: Iterable[int]) -> list[Rhythm]:
    """Return the distinct candidates for `jobs`, as (bundle, period), starting with the queries' own.

    The others have the intervals `max_uplink_ms`, and then a half or less of the previous, down to one round.
    """
    jobs = list(jobs)
    limits_ms = set(max_uplink_ms)
    for bundle, period_ms in jobs:
        for rounds in (bundle.batch, bundle.heartbeat):
            while rounds > bundle.stride:
                limits_ms.add(rounds * period_ms)
                rounds = _find_divisor(rounds, bundle.stride, rounds * period_ms // 2, period_ms)
            limits_ms.add(bundle.stride * period_ms)
    candidates = [Rhythm()]
    for limit_ms in sorted(limits_ms, reverse=True):
        candidates += [Rhythm(limit_ms, limit_ms), Rhythm(1, limit_ms)]
    distinct: dict[object, Rhythm] = {}
    for rhythm in candidates:
        bundles = (rhythm.apply_limits(*job) for job in jobs)
        distinct.setdefault(tuple((bundle.batch, bundle.heartbeat) for bundle in bundles), rhythm)
    return list(distinct.values())


def _find_divisor(rounds: int, unit: int, limit_ms: int, period_ms: int) -> int:
    """Return the largest divisor of `rounds` that is a multiple of `unit` within `limit_ms`, or `unit`."""
    if not limit_ms or rounds <= unit:
        return rounds
    count = rounds // unit
    small = [divisor for divisor in range(1, math.isqrt(count) + 1) if count % divisor == 0]
    divisors = (*small, *(count // divisor for divisor in small))
    return unit * max((n for n in divisors if n * unit * period_ms <= limit_ms), default=1)
