"""Scenario files and traces: the effect of each event on the world, and the scoring of a run."""

import dataclasses
import itertools
import json

import pytest
from typer.testing import CliRunner

import motewise
from controller.errors import InputError
from controller.network.reading import read_network
from hil.emulator import Conditions, World, emulate, read_scenario
from hil.emulator.outcome import Outcome
from hil.emulator.scenario import ConditionOverrides
from hil.emulator.testbed import KEY, START_MS
from hil.emulator.trace_replay import read_replay
from motewise.cli import app
from testing.paths import EXAMPLES, RELEASED
from testing.testbeds import COUNT_SQL, DIAMOND, PERIOD_MS, decode_sources, make_grid, make_mesh, run_scenario

STAR = make_mesh(((1, 2), (1, 3), (1, 4)))


def run_with_testbed(network, events, rounds, **kwargs):
    """Run a scenario, and return its outcome and the testbed in its final state."""
    testbeds = []
    return run_scenario(network, events, rounds, on_start=testbeds.append, **kwargs), testbeds[0]


def test_unpowered_mote_uses_no_energy_and_is_excluded_from_completeness():
    run = run_scenario(STAR, [{"round": 2.5, "do": "off", "mote": 3, "for": 4, "every": 30, "repeat": 2}], 40)
    missing = {answer.epoch for answer in run.answers if 3 not in decode_sources(answer)}
    assert missing >= {3, 4, 5, 6, 33, 34, 35, 36} and not missing & {2, 32}
    assert set(run.incomplete_rounds) == missing - {3, 4, 5, 6, 33, 34, 35, 36}
    assert run.motes[3].spent_j(3, 6) == 0 < run.motes[2].spent_j(3, 6)
    died = next(event for event in run.events if event.kind == "died")
    assert died.node == 3 and 2.5 < died.round < 20
    assert run.false_deaths == 0


def test_unidirectional_link_makes_mote_unreachable_until_restored():
    event = {"round": 1.5, "do": "link", "between": [1, 4], "pdr": 1, "back": 0, "for": 3}
    first_answers = []
    run, testbed = run_with_testbed(STAR, [event], 5, on_answer=first_answers.append)
    assert [decode_sources(answer) for answer in first_answers][1:4] == [{2, 3, 4}, {2, 3}, {2, 3}]
    assert run.delivered == 1 and {(1, 2), (1, 3)} <= run.revisions.keys()
    assert run.completeness == 1 and testbed.world.medium.pdr[4] == {1: 1.0}


def test_overlapping_faults_apply_until_the_last_ends():
    cut, off = {"do": "link", "pdr": 0}, {"do": "off", "mote": 3}
    events = [
        {**cut, "round": 1.5, "between": [1, 4], "for": 3},
        {**cut, "round": 2.5, "between": [4, 1], "for": 3},
        {**off, "round": 1.5, "for": 5},
        {**off, "round": 2.5, "for": 1},
        {**cut, "round": 1.5, "between": [1, 2], "for": 3},
        {**cut, "round": 2.5, "between": [1, 2], "pdr": 0.8},
    ]
    samples = []

    def schedule_samples(testbed):
        pdr, board = testbed.world.medium.pdr, testbed.world.get_board(3)
        for ms in range(0, 12 * PERIOD_MS, PERIOD_MS // 2):
            testbed.world.call_at(ms, lambda: samples.append((pdr[1][2], pdr[1][4], board.powered)))

    run_scenario(STAR, events, 10, on_start=schedule_samples)
    changes = [
        state for state, _ in itertools.groupby(state for state in samples if state[2] or not state[1])
    ]
    assert changes[-4:] == [(1, 1, True), (0, 0, False), (0.8, 0, False), (0.8, 1, True)]
    assert [state[1] for state in samples].count(0) == 2 * 4
    assert [state[2] for state in samples[2:]].count(False) == 2 * 5


@pytest.mark.parametrize(
    ("events", "cause"),
    [
        ([{"round": 2.5, "do": "off", "mote": 1}], "the run ended early: no gateway is powered"),
        (
            [{"round": 0, "do": "link", "between": [1, mote], "pdr": 1, "back": 0} for mote in (2, 3, 4)],
            "no mote was alive and reachable",
        ),
    ],
)
def test_a_dead_network_meets_no_expectation(events, cause):
    run = run_scenario(STAR, events, 30, expect={"completeness": 0.5})
    assert len(run.unmet) == 1 and cause in run.unmet[0]
    assert "completeness excludes unreachable mote 2, 3, 4" in run.notices


def test_run_without_a_controller_times_out_and_meets_no_expectation():
    run = run_scenario(
        STAR, [{"round": 2.5, "do": "controller", "state": "stop"}], 30, expect={"delivered": 0.05}
    )
    cause = "the run ended early: no answer arrived for 500 rounds"
    assert run.unmet == [f"delivered should be 0.05 or more, and {cause}"]


def test_a_run_in_which_no_reading_was_due_meets_no_expectation():
    expect = read_scenario({"expect": {"completeness": 0.5}}, STAR).expect
    assert "no mote was alive" in expect.list_unmet(Outcome((), rounds_completed=12))[0]
    assert not expect.list_unmet(Outcome((), rounds_completed=12, readings_due=3))


def test_conditions_on_model_radio_emit_notice():
    run = emulate(STAR, COUNT_SQL, rounds=1, scenario=read_scenario({"conditions": "harsh"}, STAR))
    assert run.notices == ["conditions are ignored: the radio 'flat' is ideal"]


def test_boards_are_moved_added_replaced_and_duplicated():
    events = [
        {"round": 1.5, "do": "move", "mote": 5, "near": [1, 2], "pdr": 0.9},
        {"round": 1.5, "do": "add", "mote": 6, "near": 3},
        {"round": 1.5, "do": "add", "mote": "shed", "near": [1]},
        {"round": 2.5, "do": "twin", "mote": 3},
        {"round": 2.5, "do": "replace", "mote": 4},
        {"round": 2.5, "do": "board", "mote": 2, "turnaround_ms": 20, "gauge": False},
    ]
    network, ids = make_mesh(DIAMOND), []
    scenario, testbeds = read_scenario({"events": events}, network), []

    def on_start(testbed):
        testbeds.append(testbed)
        ids.append(testbed.world.get_board(4).unique_id)
        testbed.world.get_board(4).storage.write("keepsake", b"")

    run = emulate(network, "SELECT nodeid SAMPLE PERIOD 30s", rounds=30, scenario=scenario, on_start=on_start)
    world = testbeds[0].world
    original, duplicate = (board for board in world.boards.values() if board.address == 3)
    assert {to: pdr for to, pdr in world.medium.pdr[5].items() if pdr} == {1: 0.9, 2: 0.9}
    assert 5 not in world.medium.pdr[4] and world.medium.pdr[duplicate.station].keys() == {1, 3, 4, 6}
    assert original.unique_id != duplicate.unique_id and duplicate.used_j > 0
    assert world.get_board(4).unique_id != ids[0] and world.get_board(4).storage.read("keepsake") is None
    assert (world.get_board(2).true_turnaround_ms, world.get_board(2).get_level()) == (20, None)
    assert run.motes[6].spent_j(0, 1) == 0 and ("shed",) in run.answers[-1].rows


def test_a_declared_mote_is_absent_until_it_is_added():
    run = run_scenario(STAR, [{"round": 3.5, "do": "add", "mote": 4}], 25)
    assert (decode_sources(run.answers[3]), decode_sources(run.answers[-1])) == ({2, 3}, {2, 3, 4})
    assert min(run.incomplete_rounds, default=4) == 4


def test_battery_change_restarts_depleted_mote():
    network = make_mesh(((1, 2), (1, 3)), energy_j=100)
    events = [
        {"round": 1.5, "do": "battery", "mote": 2, "energy_j": 1e-4},
        {"round": 20, "do": "battery", "mote": 2},
    ]
    run = run_scenario(network, events, 45)
    assert run.first_empty == 2 and [decode_sources(run.answers[i]) for i in (19, 44)] == [{3}, {2, 3}]


def test_rounds_continue_across_wipe_and_unanswered_rounds_lower_completeness():
    events = [
        {"round": 4.5, "do": "controller", "state": "stop"},
        {"round": 9.5, "do": "controller", "state": "wipe"},
    ]
    run = run_scenario(STAR, events, 40)
    numbers = [(answer.time_ms - run.answers[0].time_ms) // PERIOD_MS for answer in run.answers]
    assert numbers[-1] == 39 and run.answers[5].epoch == 0 and not {5, 6, 7, 8, 9} & set(numbers)
    assert run.completeness == pytest.approx(sum(answer.sources for answer in run.answers) / 120)


def test_a_restored_controller_has_only_the_queries_of_its_backup():
    events = [
        {"round": 1.5, "do": "controller", "state": "backup"},
        {"round": 2.5, "do": "query", "sql": "SELECT MAX(bit) SAMPLE PERIOD 30s"},
        {"round": 12.5, "do": "controller", "state": "restore"},
    ]
    run, testbed = run_with_testbed(STAR, events, 20)
    assert run.other_answers[0].rows == [(16,)] and list(testbed.controller.queries.by_id) == [1]


def test_controller_clock_steps_in_both_directions():
    def measure_offset_s(*events):
        return (run_with_testbed(STAR, list(events), 3)[1].start_ms - START_MS) / 1000

    back, start = (
        {"round": 1.5, "do": "clock", "by_s": -50},
        {"round": 1.6, "do": "controller", "state": "start"},
    )
    assert (measure_offset_s(back), measure_offset_s(back, start), measure_offset_s({**back, "by_s": 7})) == (
        -50,
        -50,
        7,
    )
    assert measure_offset_s({"at_s": 0, "do": "clock", "by_s": -3600}) == -3600


def test_an_event_fires_a_query_stops_and_the_planner_fails():
    events = [
        {"round": 2.5, "do": "event", "mote": 3, "name": "Door"},
        {"round": 6.5, "do": "planner"},
        {"round": 6.5, "do": "query", "stop": 1},
    ]
    run, testbed = run_with_testbed(STAR, events, 8, sql="ON EVENT door: SELECT nodeid SAMPLE PERIOD 30s")
    assert [(answer.epoch, answer.rows) for answer in run.answers if answer.rows] == [(3, [(3,)])]
    assert run.ended_early == "the query was stopped" and testbed.planner_failures == 0
    assert any("injected planner failure" in event.text for event in run.events)


@pytest.mark.parametrize("stop_round", [5, 5.5])
def test_rounds_after_query_stop_do_not_lower_completeness(stop_round):
    run = run_scenario(STAR, [{"round": stop_round, "do": "query", "stop": 1}], 20)
    assert (run.ended_early, run.completeness, run.incomplete_rounds) == ("the query was stopped", 1, [])


def test_foreign_network_shares_medium_without_affecting_answers():
    run, testbed = run_with_testbed(STAR, [{"round": 0.5, "do": "foreign", "pdr": 1}], 10)
    foreign = [
        board
        for station, board in testbed.world.medium.stations.items()
        if station not in testbed.world.boards
    ]
    assert [board.address for board in foreign] == [1, 2, 3, 4] and foreign[1].energy_j["data"] > 0
    assert {answer.rows[0] for answer in run.answers} == {(3, 28)} and run.motes.keys() == {2, 3, 4}


def test_run_continues_through_temporary_gateway_outage():
    run = run_scenario(STAR, [{"round": 2.5, "do": "off", "mote": 1, "for": 25}], 60)
    assert run.ended_early is None and decode_sources(run.answers[-1]) == {2, 3, 4}


def test_lifetime_is_capacity_over_drain_from_round_ten():
    run = run_scenario(make_mesh(((1, 2), (2, 3)), energy_j=2.0), [], 30, discover=False)
    assert run.life_days == pytest.approx(2.0 / (run.motes[2].spent_j(10, 30) / 20) / 2880)
    assert run.life_days == pytest.approx(2.0 / 100e-6 / 2880, rel=0.1)  # It receives and sends a packet.
    assert sum(run.motes[2].setup_j.values()) == pytest.approx(run.motes[2].by_round_j[0])


def test_every_conditions_field_is_overridable_without_scaling():
    names = {field.name for field in dataclasses.fields(Conditions)} - {"name", "scales"}
    assert names == ConditionOverrides.model_fields.keys() - {"like"}
    network = make_grid("cc2420")
    scenario = read_scenario({"conditions": {"like": "Harsh", "clock_ppm": 500}}, network)
    conditions = World(network, KEY, conditions=scenario.resolve_conditions(None, network.radio)).conditions
    assert (conditions.clock_ppm, conditions.turnaround_max_ms, conditions.blocked_s) == (500, 28 / 8, 10)


OFF = {"round": 1, "do": "off", "mote": 2}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ({"version": 3, "new": 1}, "upgrade Motewise"),
        ({"event": []}, "did you mean 'events'"),
        ({"events": [3]}, r"events\[0\]: should be an object"),
        ({"events": [{**OFF, "do": "of"}]}, "did you mean 'off'"),
        ({"events": [{**OFF, "mote": 9}]}, r"events\[0\].mote: unknown mote 9"),
        ({"events": [{**OFF, "pdr": 1}]}, "unknown key 'pdr'"),
        ({"events": [{**OFF, "round": -1}]}, r"events\[0\].round"),
        ({"events": [{"do": "off", "mote": 2}]}, "either 'round' or 'at_s'"),
        ({"events": [{**OFF, "repeat": 3}]}, "require each other"),
        ({"events": [{**OFF, "do": "reset", "for": 3}]}, "'for' is valid only for"),
        ({"events": [{**OFF, "every": 1, "repeat": 60_000}] * 2}, "limit of 100,000"),
        ({"events": [{"round": 1, "do": "link", "between": [2, "2"], "pdr": 0}]}, "two different motes"),
        ({"events": [{"round": 1, "do": "link", "between": [2, 3], "pdr": 95}]}, "less than or equal to 1"),
        ({"events": [{**OFF, "do": "add", "mote": 9}]}, "needs 'near'"),
        ({"events": [OFF, {**OFF, "round": 2, "do": "add"}]}, "before its 'add' event"),
        ({"events": [{"round": 1, "do": "controller", "state": "restore"}]}, "before any backup"),
        ({"events": [{"round": 1, "do": "query", "sql": "SELECT"}]}, "a query event"),
        ({"conditions": "stormy"}, "ideal, field, harsh"),
        ({"conditions": {"turnaround_min_ms": 50}}, "is above turnaround_max_ms"),
        ({"expect": {"completeness": 99}}, "expect.completeness"),
    ],
)
def test_invalid_scenario_error_names_the_cause(content, cause):
    with pytest.raises(InputError, match=cause):
        motewise.emulate(STAR, COUNT_SQL, rounds=5, scenario=content)


@pytest.mark.parametrize("path", sorted((EXAMPLES / "scenarios").iterdir()), ids=lambda path: path.name)
def test_example_scenarios_are_valid_for_building_network(path):
    assert read_scenario(path, read_network(EXAMPLES / "building.json")).list_occurrences()


def test_scenario_of_version_1_is_read_whole():
    scenario = read_scenario(RELEASED / "scenario_1.json", read_network(EXAMPLES / "building.json"))
    assert [fault.do for fault in scenario.faults] == ["off", "battery", "controller"]
    assert (scenario.expect.completeness, scenario.expect.delivered) == (0.95, None)


def test_command_exits_1_on_unmet_expectation(tmp_path):
    site, scenario, results = tmp_path / "site.json", tmp_path / "cut.toml", tmp_path / "out.csv"
    site.write_text(json.dumps({"base": 1, "radio": "esp32", "nodes": [{"id": 1}, {"id": 2}, {"id": 3}]}))

    def run_command(days):
        scenario.write_text(f'events = [{{round = 1.5, do = "reset", mote = 3}}]\nexpect.life_days = {days}')
        options = ["--radio", "flat", "--scenario", scenario, "--results", results, "--missing", "--json"]
        return CliRunner().invoke(
            app, map(str, ["emulate", site, "--sql", COUNT_SQL, "--rounds", 20, *options])
        )

    met, unmet = run_command(1), run_command(100)  # 1 J lasts for 20,000 packets, which is 7 days.
    assert (met.exit_code, unmet.exit_code) == (0, 1) and "life_days should be 100 or more" in unmet.stderr
    summary = json.loads(unmet.stdout)
    assert summary["life_days"] == min(mote["life_days"] for mote in summary["motes"]) < 7
    assert list(summary["motes"][0]["energy_j"]) == ["sleep", "boot", "processor", "guard", "data", "control"]
    assert results.read_text().splitlines()[0].endswith(",sources,expected,missing")


def test_trace_replays_one_channel_and_missing_row_means_zero_pdr(tmp_path):
    rows = [
        "00:00,1,2,11,0.8",
        "00:00,1,3,11,1.0",
        "10:00,1,3,11,0.5",
        "19:00,2,1,11,0.7",
        "05:00,1,2,12,0.1",
    ]
    path = tmp_path / "site.k7"
    path.write_text(
        '{"tx_length": 100}\ndatetime,src,dst,channel,pdr\n'
        + "".join(f"2018-01-11 16:{row}\n" for row in rows)
    )
    world, replay = World(STAR, KEY), read_replay(path, STAR)
    world.replay_trace(replay)

    def sample_pdrs(a, b):
        base = world.medium.pdr[a].get(b, 0)
        return [base and world.medium.fading.get_pdr(a, b, base, minute * 60_000) for minute in (9, 11, 21)]

    assert sample_pdrs(1, 2) + sample_pdrs(1, 3) == pytest.approx([0.8, 0, 0.8, 1, 0.5, 1])
    assert (sample_pdrs(3, 1), sample_pdrs(4, 1)) == ([0, 0, 0], [1, 1, 1])
    assert "channel 11 of 2" in replay.notices[0] and "lacks mote 4" in replay.notices[1]
    with pytest.raises(InputError, match="no link joins two motes"):
        read_replay(path, make_mesh(((1, 7),)))
