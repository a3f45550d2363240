"""The energy and the time that motes need to get through an outage."""

import json
from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

import pytest

from controller.network.reading import parse_network
from hil.emulator import emulate
from node_agent.core.rounds import Round
from node_agent.core.scanner import Scanner
from testing.field_outages import HOUR_S, compute_budget_j
from testing.paths import EXAMPLES
from testing.testbeds import COUNT_SQL, make_mesh, run_scenario

DAY_S = 24 * HOUR_S
FIVE_MINUTE_SQL = COUNT_SQL.replace("30s", "5 min")
SETTLED_INTERVAL, OUTAGE_INTERVAL = 10, 20
"""The usual energy is measured between these two, which count the intervals between transmissions."""
OUTAGE_EVENTS = {
    "gateway off": [{"do": "off", "mote": 0}],
    "host off": [{"do": "controller", "state": "stop"}],
    "relay off": [{"do": "off", "mote": 1}],
    "links cut": [{"do": "link", "between": [2, peer], "pdr": 0} for peer in (1, 3)],
    "deaf mote": [{"do": "link", "between": [2, peer], "pdr": 0.9, "back": 0} for peer in (1, 3)],
}


class OutageResult(NamedTuple):
    budget_share: float
    """The worst mote's energy until all have rejoined, as a fraction of its budget."""
    rejoin_share: float
    """The time until an unrevised answer has all motes again, as a fraction of the limit."""


def make_chain(mote_count, radio="esp32-c3"):
    return make_mesh(list(pairwise(range(mote_count + 1))), 0.9, base=0, radio=radio)


def run_outage(kind, outage_s, period_s, radio="esp32-c3", sql=COUNT_SQL, interval_rounds=1, **kwargs):
    """Run an outage in a chain of three motes that transmit every `interval_rounds`."""
    first_round, outage_rounds = OUTAGE_INTERVAL * interval_rounds, outage_s / period_s
    end_round = first_round - 0.5 + outage_rounds
    limit_rounds = (10 if outage_s <= HOUR_S else outage_rounds / 5) + interval_rounds - 1
    events = [{**event, "round": first_round - 0.5, "for": outage_rounds} for event in OUTAGE_EVENTS[kind]]
    network, answers, round_count = make_chain(3, radio), [], int(end_round + limit_rounds) + 2
    sql = sql.replace("30s", f"{period_s}s")
    run = run_scenario(network, events, round_count, sql, on_answer=answers.append, **kwargs)
    rejoin_round = next((a.epoch for a in answers if a.epoch > end_round and a.sources == 3), round_count)
    baseline = (SETTLED_INTERVAL - 1) * interval_rounds, first_round - interval_rounds
    scale = (rejoin_round - first_round) / (baseline[1] - baseline[0])
    budget_share = max(
        mote.spent_j(first_round, rejoin_round)
        / compute_budget_j(scale * mote.spent_j(*baseline), network.radio.battery_j)
        for mote in run.motes.values()
    )
    return OutageResult(budget_share, (rejoin_round - end_round) / limit_rounds)


def record_scans(monkeypatch):
    """Return the durations of each mote's scans, by address, as a run fills them in."""
    scans_ms, try_scan = defaultdict(list), Scanner._try_scan

    def record_scan(scanner, duration_ms):
        debt_ms = scanner._mac.get_search_debt_ms()
        try_scan(scanner, duration_ms)
        scans_ms[scanner._mac.address].append(scanner._mac.get_search_debt_ms() - debt_ms)

    monkeypatch.setattr(Scanner, "_try_scan", record_scan)
    return scans_ms


@pytest.mark.parametrize("kind", OUTAGE_EVENTS)
@pytest.mark.parametrize("period_s", [30, 300])
def test_motes_rejoin_within_ten_rounds_of_an_outage_of_an_hour(kind, period_s):
    assert max(run_outage(kind, HOUR_S, period_s)) <= 1


@pytest.mark.parametrize(
    ("kind", "radio"),
    [
        ("gateway off", "esp32"),
        ("relay off", "esp32-c3"),
        pytest.param("links cut", "esp32", marks=pytest.mark.slow),
        pytest.param("deaf mote", "esp32-c3", marks=pytest.mark.slow),
    ],
)
def test_outage_of_three_days_does_not_drain_motes_or_delay_their_return(kind, radio):
    assert max(run_outage(kind, 3 * DAY_S, 600, radio)) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["gateway off", "links cut"])
def test_outage_of_thirty_days_does_not_drain_motes_or_delay_their_return(kind):
    assert max(run_outage(kind, 30 * DAY_S, HOUR_S, "esp32")) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("clause", ["REPORT EVERY 1 h", "HEARTBEAT 1 h"])
def test_late_operands_do_not_keep_detached_motes_out_of_deep_sleep(clause):
    condition = "WHERE bit < 0" * clause.startswith("HEARTBEAT")
    sql = f"SELECT nodeid, bit FROM sensors {condition} SAMPLE PERIOD 30s {clause}"
    assert run_outage("gateway off", 3 * DAY_S, 300, "esp32", sql, interval_rounds=12).budget_share <= 1


def test_gateway_without_the_time_does_not_drain_its_children():
    events = [{"round": 19, "do": "controller", "state": "stop"}, {"round": 19.5, "do": "reset", "mote": 0}]
    mote = run_scenario(make_chain(1), events, 1200, FIVE_MINUTE_SQL).motes[1]
    assert mote.spent_j(1000, 1200) / 200 <= 1.5 * mote.spent_j(5, 19) / 14


def test_descendants_of_a_detached_root_scan_little(monkeypatch):
    scans_ms = record_scans(monkeypatch)
    run_outage("gateway off", DAY_S, 300)
    assert sum(scans_ms[1]) > 3 * max(sum(scans_ms[2]), sum(scans_ms[3])) > 0


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize(
    ("period_s", "outage_s", "drift_ppm"),
    [(30, 4 * HOUR_S, 5000), pytest.param(300, 7 * DAY_S, 1000, marks=pytest.mark.slow)],
)
def test_resynchronisation_neither_skips_nor_repeats_a_sample(
    monkeypatch, period_s, outage_s, drift_ppm, sign
):
    """The subtree drifts by about two periods. The longer outage also saturates the age in an ACK."""
    sampled_rounds, sample, offsets_ms = defaultdict(list), Round.sample, []

    def record_sample(round, buffers, slotframe_ms):
        sampled_rounds[buffers._address].append(round.number)
        sample(round, buffers, slotframe_ms)

    def schedule_drift(testbed):
        def add_drift():
            clocks = [testbed.world.get_board(mote).agent.clock for mote in (1, 2, 3)]
            if clocks[0].get_age() > 2 * period_s:
                offsets_ms.append(abs(clocks[0].now - testbed.wall_ms))
                for clock in clocks * (len(offsets_ms) == 1):
                    clock._skew_ppm += sign * drift_ppm
            testbed.world.call_at(testbed.world.now + 1000 * period_s, add_drift)

        testbed.world.call_at(10_500 * period_s, add_drift)

    monkeypatch.setattr(Round, "sample", record_sample)
    result = run_outage("gateway off", outage_s, period_s, on_start=schedule_drift)
    assert result.rejoin_share <= 0.2 and len(sampled_rounds) >= 3 and max(offsets_ms) > 1000 * period_s
    for rounds in sampled_rounds.values():
        assert rounds == list(range(rounds[0], rounds[-1] + 1))


def test_mote_that_missed_a_clock_step_finds_its_neighbours_windows():
    events = [
        {"round": 19.5, "do": "link", "between": [1, 2], "pdr": 0, "for": 60},
        {"round": 25, "do": "clock", "by_s": 30 * DAY_S + 130},
    ]
    answers = []
    run_scenario(make_chain(2), events, 100, FIVE_MINUTE_SQL, on_answer=answers.append)
    assert [answers[index].sources for index in (50, -1)] == [1, 2]


def test_neighbour_stops_listening_when_the_absent_mote_returns():
    events = [{"round": 19.5, "do": "link", "between": [1, 2], "pdr": 0, "for": 100}]
    relay = run_scenario(make_chain(2), events, 240).motes[1]
    usual_j = relay.spent_j(9, 19) / 10
    assert relay.spent_j(60, 110) / 50 > 1.5 * usual_j and relay.spent_j(170, 240) / 70 < 1.25 * usual_j


@pytest.mark.parametrize(
    ("cut", "new_link", "seed"),
    [([5, 6], [2, 6], 1), ([4, 5], [2, 5], 2), ([3, 4], [1, 6], 1)],
    ids=["temporary child", "member behind one", "reversed branch"],
)
def test_backfill_reaches_motes_that_have_no_slots(cut, new_link, seed):
    events = [
        {"round": 15, "do": "planner", "failures": 1000},
        {"round": 19.5, "do": "link", "between": cut, "pdr": 0},
        {"round": 40, "do": "link", "between": new_link, "pdr": 0.9},
    ]
    run = run_scenario(make_chain(6), events, 130, seed=seed)
    assert run.plans == 1 and run.delivered == 1


@pytest.mark.slow
def test_lora_strobes_do_not_jam_a_dense_mesh_with_a_long_period():
    site = {**json.loads((EXAMPLES / "building.json").read_text()), "radio": "sx1262"}
    sql = "SELECT nodeid, temperature FROM sensors SAMPLE PERIOD 30 min"
    run = emulate(parse_network(site), sql, rounds=24, discover=True)
    assert run.delivered == 1 and not run.false_deaths


def test_a_mote_with_two_detached_parents_does_not_alternate_between_their_clocks():
    pairs = [(0, 1), (0, 2), (3, 4), *((parent, child) for parent in (1, 2) for child in (3, 5, 6))]
    network, outage = make_mesh(pairs, 0.9, base=0, radio="esp32-c3"), {"do": "off", "mote": 0, "for": 400}
    run = run_scenario(network, [{**outage, "round": 19.5}], 420, FIVE_MINUTE_SQL, seed=1, discover=False)
    for mote in (run.motes[child] for child in (3, 5, 6)):  # Their parents search, so they need little more.
        usual_j = 40 * mote.spent_j(9, 19)
        assert mote.spent_j(20, 420) < compute_budget_j(usual_j, network.radio.battery_j / 4)
