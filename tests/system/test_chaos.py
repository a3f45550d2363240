"""Seeded schedules of random faults. `make chaos` runs more seeds."""

import pytest

from testing.chaos.run import ChaosRun

CHAOS_SEEDS = {
    "plain": (20, 21, 22),
    "clock step race": (175, 298),
    "detached motes drift together": (1341,),
    "detached motes form a loop": (2430,),
    "rounds are open on both sides of a step": (2737,),
    "a restored backup treats a relay as a temporary child": (2742,),
}


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, id=label) for label in CHAOS_SEEDS for seed in CHAOS_SEEDS[label]]
)
def test_chaos(seed):
    assert ChaosRun(seed, has_outages=False).run()["answers"] > 30


def test_reachable_mote_rejoins_after_brownouts_of_another(monkeypatch):
    # The failure depends on exact timing: no flash delays, no per-sleep clock error, and matching guards.
    monkeypatch.setattr("controller.network.energy._SLEEP_ERROR", 0)
    monkeypatch.setattr("protocol.config.BASELINE_MS", 120_000)
    conditions = {"sleep_error_ppm": 0, "flash_erase_ms": 0, "flash_write_ms": 0}
    assert ChaosRun(8995, False, conditions).run()["answers"] > 30


OUTAGE_SEEDS = {
    "a restart keeps the sources that an old plan omits": 39,
    "a window at the base is revised across a clock step": 145,
    "a restart makes no false gap in a silence": 175,
    "a late table arrives in the last slot of a slotframe": 20484,
    "a late table arrives at a mote behind a relay": 20878,
    "a late table arrives at a mote that was dead": 20649,
    "a mote still runs a wiped query with the same tag": 20894,
    "a relay merges a mote that a restored plan lacks": 20735,
    "a heartbeat answer counts a mote that a restored plan lacks": 20526,
    "a restart keeps the route to a mote that has left its temporary parent": 613,
    "a join on a mote waits for a new source": 422,
    "a query is stopped between a clock step and its plan": 75,
    "a mote drops its queued partial results at a clock step": 579,
    "a log in flash is read after a clock step back": 282,
    "a step forward and back leaves no run that hides later ones": 456,
    "the history between two clock steps is released": 655,
    "a mote is missing from one leaf of a join and silent in the other": 790,
    "a request reaches a mote that has left the parent that it last reported": 735,
    "a query is stopped while the unsynchronised clock is behind": 20132,
    "a query is stopped while the unsynchronised clock is ahead": 20864,
    "a mote with the old time sends rounds that are open after a small step": 20212,
    "a mote with the old table reads a batch from before a step back": 20711,
    "a restored backup lacks an earlier clock step": 20717,
}
REJOIN_SEEDS = {
    "a dead listening mote has no query and is not in the plan": 20064,
    "a dead listening mote has missed a plan, and its restart report is lost": 20974,
    "a listening relay is the temporary child of its own child": 20457,
    "a listening mote is cut off during a rediscovery": 20170,
    "a listening relay is off during a rediscovery": 20810,
    "a duplicate board joins through the original": 20714,
}


@pytest.mark.parametrize("seed", OUTAGE_SEEDS.values(), ids=OUTAGE_SEEDS)
def test_chaos_with_long_outages(seed):
    counts = ChaosRun(seed).run()
    assert counts["readings stored"] > 30 and counts["revisions"]


@pytest.mark.parametrize("seed", REJOIN_SEEDS.values(), ids=REJOIN_SEEDS)
def test_reachable_mote_rejoins_after_outage(seed):
    assert ChaosRun(seed).run()["answers"] > 20


@pytest.mark.parametrize(
    ("method", "fault"),
    [
        ("gap_reporter.GapReporter.report_gap", lambda *_: None),
        ("reviser.Reviser.revise_rounds", lambda *_: None),
        ("hole_tracker.HoleTracker._release_rounds", lambda *_, has_last: None),
    ],
)
def test_chaos_detects_a_broken_backfill(monkeypatch, method, fault):
    monkeypatch.setattr(f"controller.control.backfill.{method}", fault)
    with pytest.raises(AssertionError, match=r"gaps|archived round remains"):
        ChaosRun(613).run()
