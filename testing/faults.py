"""Common faults and their expected outcomes: `python -m testing.faults [SEEDS [FIRST_SEED]]`.

All run under `field` with duty-cycled radios and link discovery. The fault is injected before round 20. In
the next 100 rounds the median unaffected mote may use 1.5 times its baseline energy.
"""

import statistics
import sys
from dataclasses import replace
from functools import cache
from typing import NamedTuple

from controller.control.plans.plan_request import get_used_links
from controller.network.model import Network
from testing.testbeds import COUNT_SQL, decode_sources, make_grid, make_mesh, run_scenario

FAULT_ROUND = 20
ROUNDS = FAULT_ROUND + 100
MAX_ENERGY_RATIO = 1.5
TWO_YEARS_S, MONTH_S = 2 * 365 * 86_400 + 7, 30 * 86_400


class Site(NamedTuple):
    network: Network
    leaf: int
    """The mote farthest from gateway 0."""
    near_leaf: list[int]
    near_gateway: list[int]
    relay: int
    link: tuple[int, int]
    """A link between two motes that both have alternative routes."""


def make_corridor():
    """Build a 2 x 6 grid, with the gateway third in one row."""
    order = (1, 2, 0, 3, 4, 5, 6, 7, 8, 9, 10, 11)
    pairs = [
        (order[a], order[b], *[0.8 if a % 6 != b % 6 and a // 6 != b // 6 else 0.92] * 2)
        for a in range(12)
        for b in range(a)
        if abs(a % 6 - b % 6) <= 1
    ]
    return make_mesh(pairs, base=0, radio="esp32")


SITES = {
    "grid": Site(make_grid(), 11, [7, 10], [1, 4], 5, (2, 3)),
    "corridor": Site(make_corridor(), 11, [5, 10], [2, 3], 9, (3, 4)),
}
FAULT_CHECKS = {}


def register_check(function):
    FAULT_CHECKS[function.__name__] = function
    return function


def make_event(do, round=FAULT_ROUND - 0.5, **keys):
    return {"round": round, "do": do, **keys}


def filter_events(run, kind, node=None):
    return [e for e in run.events if e.kind == kind and e.round > 0 and node in (None, e.node)]


def get_recovery_round(run):
    return max(run.incomplete_rounds, default=-1) + 1


def is_clock_synchronised(testbed):
    testbed.poll_controller()
    return abs(testbed.controller.now - testbed.wall_ms) < 1000


@cache
def measure_baseline_j(name, seed, sql):
    run = run_scenario(SITES[name].network, [], ROUNDS, sql=sql, seed=seed)
    return {mote.id: mote.spent_j(FAULT_ROUND, ROUNDS) for mote in run.motes.values()}


class Trial:
    """One site and seed. Calling it runs the events, and checks the energy and the source counts."""

    def __init__(self, name, seed):
        self.name, self.site, self.seed, self.energy_ratio = name, SITES[name], seed, None

    def __call__(self, *events, affected=(), sql=COUNT_SQL, max_energy_ratio=MAX_ENERGY_RATIO, **kwargs):
        run = run_scenario(self.site.network, list(events), ROUNDS, sql=sql, seed=self.seed, **kwargs)
        baseline = measure_baseline_j(self.name, self.seed, sql)
        unaffected = [mote for mote in baseline if mote not in affected]
        self.energy_ratio = statistics.median(
            run.motes[mote].spent_j(FAULT_ROUND, ROUNDS) / baseline[mote] for mote in unaffected
        )
        assert self.energy_ratio <= max_energy_ratio, (
            f"the median mote spends {self.energy_ratio:.2f} times its baseline energy"
        )
        for answer in run.answers:
            assert len(decode_sources(answer)) == answer.rows[0][0] == answer.sources, (
                f"wrong source count: {answer}"
            )
        return run


@register_check
def check_relay_death(trial):
    relay = trial.site.relay
    run = trial(make_event("off", mote=relay), affected=[relay])
    assert not run.incomplete_rounds and not run.false_deaths
    assert all(answer.missing == (relay,) for answer in run.answers[FAULT_ROUND:])
    assert all(answer.sources == answer.expected == 10 for answer in run.answers[FAULT_ROUND + 10 :])


@register_check
def check_mote_move(trial):
    leaf = trial.site.leaf
    run = trial(make_event("move", mote=leaf, near=[0, *trial.site.near_gateway], pdr=0.95), affected=[leaf])
    assert get_recovery_round(run) <= FAULT_ROUND + 10 and not filter_events(run, "died")


@register_check
def check_board_replacement(trial):
    leaf = trial.site.leaf
    run = trial(make_event("replace", mote=leaf), affected=[leaf])
    assert get_recovery_round(run) <= FAULT_ROUND + 12
    assert [event.text for event in filter_events(run, "replaced")] == [
        f"mote {leaf} was replaced by another board"
    ]


@register_check
def check_duplicate_address(trial):
    testbeds = []
    run = trial(make_event("twin", mote=trial.site.leaf), on_start=testbeds.append)
    (warning,) = filter_events(run, "warning", trial.site.leaf)
    boards = [board for board in testbeds[0].world.boards.values() if board.node.id == trial.site.leaf]
    assert len(boards) == 2 and all(board.unique_id.hex() in warning.text for board in boards)
    # Until it is disabled, the duplicate can acknowledge a frame that the original has missed.
    assert len(run.incomplete_rounds) <= 1 and not filter_events(run, "replaced")


@register_check
def check_start_with_clock_two_years_ahead(trial):
    testbeds, start = [], make_event("controller", FAULT_ROUND + 3.5, state="start")
    ahead = make_event("clock", by_s=TWO_YEARS_S), make_event("controller", FAULT_ROUND, state="start")
    run = trial(
        *ahead, make_event("clock", FAULT_ROUND + 3.5, by_s=-TWO_YEARS_S), start, on_start=testbeds.append
    )
    assert [answer.epoch for answer in run.answers] == list(range(ROUNDS)) and not run.incomplete_rounds
    assert is_clock_synchronised(testbeds[0])


@register_check
def check_late_clock_correction(trial):
    testbeds = []
    run = trial(
        make_event("clock", by_s=TWO_YEARS_S),
        make_event("clock", FAULT_ROUND + 40, by_s=-TWO_YEARS_S),
        max_energy_ratio=2,
        on_start=testbeds.append,
    )
    assert (
        len([event for event in filter_events(run, "warning") if "the clock has stepped" in event.text]) == 2
    )
    assert is_clock_synchronised(testbeds[0]) and run.answers[-1].sources == 11
    epochs = [answer.epoch for answer in run.answers]
    assert epochs == sorted(set(epochs))


@register_check
def check_wipe_with_clock_a_month_behind(trial):
    behind = (
        make_event("controller", state="stop"),
        make_event("clock", FAULT_ROUND, by_s=-MONTH_S),
        make_event("controller", FAULT_ROUND, state="wipe"),
    )
    run = trial(*behind, make_event("clock", FAULT_ROUND + 2, by_s=MONTH_S))
    assert [event.round <= FAULT_ROUND + 20 for event in filter_events(run, "joined")] == [True] * 11
    assert get_recovery_round(run) <= FAULT_ROUND + 25  # A late joiner waits for the first plan to start.


@register_check
def check_restore_of_backup_predating_mote(trial):
    added = make_event("add", 2, mote=12, near=trial.site.near_leaf, pdr=0.95)
    run = trial(
        make_event("controller", 1, state="backup"),
        added,
        make_event("controller", FAULT_ROUND + 10, state="restore"),
    )
    assert (
        get_recovery_round(run) <= FAULT_ROUND + 35
        and run.answers[-1].sources == 12
        and not filter_events(run, "link")
    )


@register_check
def check_mote_addition_under_slow_query(trial):
    run = trial(
        make_event("add", mote=12, near=trial.site.near_leaf, pdr=0.95),
        sql=COUNT_SQL.replace("30s", "10 min"),
    )
    assert get_recovery_round(run) <= FAULT_ROUND - 0.5 + 4 and not run.false_deaths


@register_check
def check_leaf_brownouts(trial):
    testbeds, leaf = [], trial.site.leaf
    brownouts = make_event("off", FAULT_ROUND, mote=leaf, every=8, repeat=12, **{"for": 6})
    run = trial(brownouts, affected=[leaf], on_start=testbeds.append)
    (warning,) = filter_events(run, "warning", leaf)
    assert not any(leaf in parents for parents in testbeds[0].controller.plan.parents.values())
    assert len([event for event in filter_events(run, "plan") if event.round > warning.round]) <= 2
    assert warning.round <= FAULT_ROUND + 5 * 8  # By its fourth start, in case one report is lost.
    # Until it stops relaying, each power loss drops the packets that it buffers for other motes.
    assert all(
        decode_sources(answer) >= set(range(1, 11)) for answer in run.answers if answer.epoch > warning.round
    )


@register_check
def check_flapping_gateway_links(trial):
    flapping = {"for": 5, "every": 10, "repeat": 10}
    run = trial(
        *(
            make_event("link", FAULT_ROUND, between=[0, mote], pdr=0, **flapping)
            for mote in trial.site.near_gateway
        )
    )
    assert (
        not run.incomplete_rounds and not filter_events(run, "died") and len(filter_events(run, "plan")) <= 2
    )


@register_check
def check_battery_change_without_gauge(trial):
    testbeds, mote = [], trial.site.relay
    run = trial(
        make_event("board", 1, mote=mote, gauge=False),
        make_event("battery", mote=mote),
        affected=[mote],
        on_start=testbeds.append,
    )
    assert f"motewise mote battery {mote}" in filter_events(run, "rebooted", mote)[0].text
    controller = testbeds[0].controller
    record = controller.topology.motes[mote]
    assert record.battery.uncertain and record.battery.get_remaining_j(controller.now) < 27_000 - 10
    controller.admin.reset_battery(record)
    assert not record.battery.uncertain and record.battery.get_remaining_j(controller.now) == 27_000


@register_check
def check_foreign_network(trial):
    run = trial(make_event("foreign", 2), max_energy_ratio=1.15)
    assert not run.incomplete_rounds and not filter_events(run, "joined")


@register_check
def check_radio_profile_detection(trial):
    testbeds = []

    def set_wrong_profile(testbed):
        testbeds.append(testbed)
        testbed.settings = replace(testbed.settings, radio=make_grid("sx1262").radio, radio_fixed=False)
        testbed.start_controller()

    run = trial(on_start=set_wrong_profile)
    assert (
        not run.incomplete_rounds and testbeds[0].controller.build_network().radio == trial.site.network.radio
    )


@register_check
def check_mote_retirement(trial):
    testbeds, leaf = [], trial.site.leaf

    def schedule_removal(testbed):
        testbeds.append(testbed)
        testbed.world.call_at(
            (FAULT_ROUND + 22) * 30_000,
            lambda: testbed.controller.admin.forget_mote(testbed.controller.topology.motes[leaf]),
        )

    run = trial(make_event("off", mote=leaf), affected=[leaf], on_start=schedule_removal)
    assert (run.answers[FAULT_ROUND + 15].missing, run.answers[-1].missing) == ((leaf,), ())
    assert leaf not in testbeds[0].controller.topology.motes and not run.incomplete_rounds


@register_check
def check_ten_minute_gateway_outage(trial):
    run = trial(make_event("off", mote=0, **{"for": 20}), max_energy_ratio=2.2)
    assert FAULT_ROUND - 0.5 < filter_events(run, "died", 0)[0].round <= FAULT_ROUND - 0.5 + 3
    assert not run.incomplete_rounds and not run.false_deaths and not filter_events(run, "link")


@register_check
def check_planner_failure(trial):
    relay = trial.site.relay
    run = trial(make_event("planner", failures=3), make_event("off", mote=relay), affected=[relay])
    assert len(filter_events(run, "warning")) == 1 and filter_events(run, "plan")[0].round < FAULT_ROUND + 12


@register_check
def check_link_cut(trial):
    testbeds, (a, b) = [], (0, trial.site.near_gateway[0])
    run = trial(
        make_event("link", between=[a, b], pdr=0),
        make_event("link", between=list(trial.site.link), pdr=0),
        on_start=testbeds.append,
    )
    assert not run.incomplete_rounds and not filter_events(run, "died")
    controller, cut = testbeds[0].controller, {(a, b), trial.site.link}
    assert {
        link for link in controller.topology.overrides if controller.topology.has_link_failed(*link)
    } <= cut
    assert (a, b) not in get_used_links(controller.plan.deployment)


def main(seeds=5, first_seed=101):
    failed = 0
    for name, check in FAULT_CHECKS.items():
        ratios = []
        for trial in (Trial(site, seed) for site in SITES for seed in range(first_seed, first_seed + seeds)):
            try:
                check(trial)
            except (AssertionError, LookupError, ValueError) as error:
                failed += 1
                line = error.__traceback__.tb_next.tb_lineno
                print(f"  {name}, {trial.name}, seed {trial.seed}, line {line}: {error!r}"[:200])
            ratios.append(trial.energy_ratio or 0)
        print(f"{name.replace('_', ' '):48} energy {min(ratios):.2f} to {max(ratios):.2f} times", flush=True)
    print(f"{2 * seeds * len(FAULT_CHECKS) - failed} passed, {failed} failed")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
