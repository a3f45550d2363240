"""Test the models behind `Conditions` through what a scripted agent observes on its board."""

import math
import statistics
from dataclasses import replace
from itertools import groupby, pairwise
from random import Random

import numpy as np
import pytest

from controller.network.radios import RADIOS
from hil.emulator import Conditions, Testbed, emulate, read_scenario
from hil.emulator.fading_model import FadingModel
from hil.emulator.loss_bursts import LossBursts
from protocol import frames
from testing.scripted_agents import (
    DAY_MS,
    EXACT_CLOCKS,
    HOUR_MS,
    NO_FADES,
    listen_forever,
    make_scripted_world,
    make_sender,
    make_sleeper,
)
from testing.testbeds import COUNT_SQL, DIAMOND, PERIOD_MS, make_mesh

SLOW_BOOT_C3 = {"like": "esp32-c3", "boot_ms": 1000, "boot_j": 0.165}


def measure_errors_ppm(world, span_ms, span_count):
    """Return the tick rate error of each mote in each of `span_count` intervals of `span_ms`."""
    boards, ticks = [world.get_board(mote.id) for mote in world.network.motes], []
    for _ in range(span_count + 1):
        ticks.append([board.ticks_ms() for board in boards])
        world.run_until(world.now + span_ms)
    return (np.diff(ticks, axis=0) % 2**30 / span_ms - 1) * 1e6


STAR = [(1, leaf) for leaf in range(2, 202)]


@pytest.mark.parametrize(
    ("conditions", "radio", "limit"),
    [
        ("field", "esp32", 3300),
        ("harsh", "sx1262", 10_000),
        ("field", {"like": "esp32", "drift_ppm": 100}, 100),
    ],
)
def test_sleep_clock_errors_are_uniform(conditions, radio, limit):
    no_wander = replace(getattr(Conditions, conditions), wander_ppm=0, step_ppm=0, sleep_error_ppm=0)
    (errors,) = measure_errors_ppm(make_scripted_world({}, no_wander, STAR, radio), HOUR_MS, 1)
    assert 0.95 * limit < min(-errors.min(), errors.max()) and abs(errors).max() <= limit + 1
    assert errors.std() == pytest.approx(limit / math.sqrt(3), rel=0.1)


@pytest.mark.parametrize(("conditions", "sigma"), [(Conditions.field, 150), (Conditions.harsh, 600)])
def test_sleep_clock_wander_has_one_hour_time_constant(conditions, sigma):
    errors = measure_errors_ppm(
        make_scripted_world({}, replace(conditions, step_ppm=0, sleep_error_ppm=0), STAR[:8]), 300_000, 1500
    )
    wander = errors - errors.mean(axis=0)
    assert wander.std() == pytest.approx(sigma, rel=0.08)
    assert (wander[12:] * wander[:-12]).mean() / wander.var() == pytest.approx(1 / math.e, abs=0.07)


def test_harsh_clocks_step_twice_a_day():
    errors = measure_errors_ppm(
        make_scripted_world({}, replace(Conditions.harsh, wander_ppm=0, sleep_error_ppm=0)), 60_000, 3 * 1440
    )[:, 0]
    steps = [after - before for before, after in pairwise(errors[::3]) if abs(after - before) > 500]
    assert len(steps) == 6 and np.ptp(errors) == pytest.approx(1000, abs=35)


def test_the_crystal_runs_while_the_radio_is_on():
    world = make_scripted_world(dict.fromkeys(range(202), listen_forever), "harsh", STAR)
    assert 25 < abs(measure_errors_ppm(world, HOUR_MS, 1)).max() <= 30.3


def test_wait_ends_at_exact_tick_on_either_oscillator():
    lateness = []

    def run_script(agent):
        for step in range(300):
            agent.listen("data" if step % 3 == 0 else None)
            wait_ms, before = 1 + step**3 % 900_000, agent.board.ticks_ms()
            yield wait_ms
            lateness.append((agent.board.ticks_ms() - before) % 2**30 - wait_ms)

    make_scripted_world({2: run_script}, "harsh", energy_j=1e9).run_until(2 * DAY_MS)
    assert lateness == [0] * 300


@pytest.mark.parametrize(
    ("conditions", "low", "high"), [(Conditions.field, 6, 14), (Conditions.harsh, 10, 28)]
)
def test_turnaround_is_random_per_frame(conditions, low, high):
    exact = replace(conditions, fade_s=0, blocked_s=0, crystal_ppm=0)
    world = make_scripted_world({1: make_sender(2, 3000), 2: listen_forever}, exact)
    offset_ms = world.get_board(2).clock.get_local_ms(world.now) - world.now
    world.run_until(310_000)
    airtime_ms = RADIOS["esp32-c3"].get_airtime_ms(40)
    delays = [(time_ms - offset_ms - airtime_ms) % 100 for time_ms, _ in world.get_board(2).agent.received]
    assert len(delays) == 3000 and low <= min(delays) < low + 0.1 and high + 5 < max(delays) <= high + 6
    assert statistics.mean(delays) == pytest.approx((low + high) / 2 + 6 / 20, rel=0.02)


def test_frames_sent_back_to_back_queue_and_keep_their_order():
    def send_burst(agent):
        yield 100
        for size in range(200, 230):
            agent.send(2, size=size)

    world = make_scripted_world({1: send_burst, 2: listen_forever}, EXACT_CLOCKS)
    world.run_until(1000)
    times, received = zip(*world.get_board(2).agent.received, strict=True)
    assert [len(frame) for frame in received] == list(range(200, 230))
    assert times[-1] >= 100 + 30 * (0.54 + 214.5 * 0.008) + 6


def test_frame_is_delivered_only_to_its_destination():
    world = make_scripted_world(
        {1: make_sender(2, 5), 2: listen_forever, 3: listen_forever, 4: listen_forever}, NO_FADES, STAR[:3]
    )
    world.get_board(4).poll()
    world.run_until(1000)
    assert [len(world.get_board(node).agent.received) for node in (2, 3, 4)] == [5, 0, 0]


def test_only_unacknowledged_unicast_costs_retry_energy():
    def measure_send_j(unicast, scripts):
        world = make_scripted_world({2: make_sender(1, 10), **scripts}, EXACT_CLOCKS)
        world.get_board(2).unicast = unicast
        world.run_until(2000)
        world.get_board(2).update_ledger()
        return world.get_board(2).energy_j["data"]

    plain_j = measure_send_j(False, {})
    assert measure_send_j(True, {}) - plain_j == pytest.approx(10 * 7.7e-3 * 3.3)
    assert measure_send_j(True, {1: listen_forever}) == pytest.approx(plain_j)


@pytest.mark.parametrize(
    ("conditions", "step_s", "good_s", "bad_s", "bad_pdr"),
    [
        (Conditions.field, 300, 47 * 3600, 67 * 60, 0.2),
        (replace(Conditions.harsh, blocked_s=0), 120, 3.3 * 3600, 67 * 60, 0.2),
        (replace(Conditions.harsh, fade_s=0), 0.5, 90, 10, 0),
    ],
)
def test_link_dwell_times_match_conditions(conditions, step_s, good_s, bad_s, bad_pdr):
    fading = FadingModel(conditions, seed=1)
    pdrs = (fading.get_pdr(1, 2, 0.8, step * step_s * 1000) for step in range(250_000))
    intervals = [(pdr, len(list(run)) * step_s) for pdr, run in groupby(pdrs)]
    for expected, mean_s in ((0.8, good_s), (bad_pdr, bad_s)):
        lengths = [length for pdr, length in intervals if pdr == expected]
        assert statistics.mean(lengths) == pytest.approx(mean_s, rel=0.12)
        assert statistics.stdev(lengths) == pytest.approx(mean_s, rel=0.2)


def test_fades_are_stationary_symmetric_and_independent_of_traffic():
    busy, quiet = FadingModel(Conditions.harsh, seed=2), FadingModel(Conditions.harsh, seed=2)
    initial = [busy.get_pdr(0, other, 1.0, 0) for other in range(1, 2001)]
    assert initial.count(0) == pytest.approx(2000 * 0.1, rel=0.2)
    assert initial.count(0.25) == pytest.approx(2000 * 0.9 * 67 / (67 + 198), rel=0.1)
    observed = [busy.get_pdr(0, 7, 1.0, minute * 60_000) for minute in range(2000)]
    assert [quiet.get_pdr(7, 0, 1.0, minute * 60_000) for minute in range(0, 2000, 50)] == observed[::50]


@pytest.mark.parametrize(("radio", "amperes"), [("esp32-c3", 0.017), ("esp32", 0.030)])
@pytest.mark.parametrize(("conditions", "factor"), [(Conditions.field, 1), (Conditions.harsh, 2)])
def test_round_energy_matches_manual_calculation(radio, amperes, conditions, factor):
    def run_leaf(agent):
        yield 1000
        while True:
            agent.board.sensors.read("temperature")
            agent.listen("data")
            agent.send(2)
            yield 30
            agent.listen(None)
            yield 29_970

    def run_relay(agent):
        yield 900
        while True:
            agent.listen("guard")
            yield 200
            agent.listen("control")
            agent.send(1, frames.CONTROL, size=100)
            yield 10
            agent.listen(None)
            yield 29_790

    exact = replace(
        conditions,
        clock_ppm=0,
        wander_ppm=0,
        step_ppm=0,
        sleep_error_ppm=0,
        crystal_ppm=0,
        fade_s=0,
        blocked_s=0,
    )
    world, p = make_scripted_world({3: run_leaf, 2: run_relay}, exact, ((1, 2), (2, 3)), radio), RADIOS[radio]

    def read_ledger(node):
        world.get_board(node).update_ledger()
        return np.array(list(world.get_board(node).energy_j.values()))

    before = read_ledger(3), read_ledger(2)
    world.run_until(world.now + 10 * 30_000)
    tx_extra_w, cpu_w = p.send_w - p.listen_w, factor * amperes * 3.3
    # Sleep, boot, processor, guard, data and control.
    assert (read_ledger(3) - before[0]) / 10 == pytest.approx(
        [p.sleep_w * 29.97, 0, cpu_w * 0.030, 0, p.wake_j + p.listen_w * 0.03 + tx_extra_w * 0.86e-3, 0]
    )
    assert (read_ledger(2) - before[1]) / 10 == pytest.approx(
        [
            p.sleep_w * 29.79,
            0,
            cpu_w * 0.045,
            p.wake_j + p.listen_w * 0.2,
            0,
            p.listen_w * 0.01 + tx_extra_w * 1.34e-3,
        ]
    )


@pytest.mark.parametrize(
    ("conditions", "amperes"),
    [
        (EXACT_CLOCKS, 15e-6),
        (replace(Conditions.harsh, clock_ppm=0, wander_ppm=0, step_ppm=0, sleep_error_ppm=0), 45e-6),
    ],
)
def test_deep_sleep_retains_state_and_hides_boot_jitter(conditions, amperes):
    wakes = []
    world = make_scripted_world({2: make_sleeper(wakes)}, conditions, radio=SLOW_BOOT_C3)
    world.run_until(200.5 * 300_000)
    board = world.get_board(2)
    times, ticks, saved, spent = zip(*wakes[1:], strict=True)
    assert board.powered and board.agent is None and board.max_bytes == 1984
    assert saved == tuple(b"%d" % count for count in range(1, 201))
    assert set(np.diff(ticks) % 2**30) == {300_000}
    assert 18 < abs(np.diff(times) - 300_000).max() <= 20.01
    light_j = 0.06 * RADIOS["esp32-c3"].sleep_w
    # The board's ledger uses its profile's 15 µA, whatever the true current.
    assert np.diff(spent) == pytest.approx([0.05 * 3.3 + 15e-6 * 3.3 * 298.94 + light_j] * 199)
    assert board.energy_j["sleep"] == pytest.approx(200 * (amperes * 3.3 * 298.94 + light_j), rel=1e-3)
    assert board.energy_j["boot"] == pytest.approx(200 * 0.165)


def test_event_ends_deep_sleep_and_reset_clears_rtc_memory():
    wakes = []
    world = make_scripted_world({2: make_sleeper(wakes)}, NO_FADES, radio=SLOW_BOOT_C3)
    world.call_at(100_000, world.get_board(2).fire_event, "door")
    world.run_until(200_000)
    assert wakes[1][0] == pytest.approx(101_000, abs=21) and wakes[1][2] == b"1"
    assert world.get_board(2).sensors.count_events("door") == 1
    world.set_power(2, True)
    assert wakes[2][2:] == (None, 0.0)
    world.set_power(2, False)
    world.run_until(HOUR_MS)
    assert len(wakes) == 3 and not world.get_board(2).powered


def test_battery_depletes_in_deep_sleep_and_some_boards_never_deep_sleep():
    wakes = []
    world = make_scripted_world({2: make_sleeper(wakes)}, NO_FADES, radio=SLOW_BOOT_C3, energy_j=1.0)
    world.run_until(HOUR_MS)
    assert len(wakes) == 6 and not world.get_board(2).powered  # 180 mJ for each of five sleeps.
    for world in (
        make_scripted_world({2: make_sleeper([])}, NO_FADES, radio="cc2420"),
        make_scripted_world({1: make_sleeper([])}, NO_FADES),
    ):
        world.run_until(100_000)
        assert all(board.agent for board in world.boards.values())


def test_energy_by_cause_sums_to_capacity_of_depleted_battery():
    network = make_mesh(DIAMOND, 0.9, radio="esp32-c3", energy_j=40.0)
    run = emulate(network, COUNT_SQL, rounds=None, conditions="harsh", discover=True, seed=5)
    spent_j = {node: sum(mote.energy_j.values()) for node, mote in run.motes.items()}
    assert run.rounds_completed > 10 and 40 <= spent_j.pop(run.first_empty) < 41
    assert all(20 < joules < 40 for joules in spent_j.values())


def test_board_ledger_uses_profile_not_conditions():
    def measure_counted_and_true_j(conditions):
        def run_script(agent):
            agent.board.sensors.read("temperature")
            agent.retained = b"kept"
            yield 300_000

        world = make_scripted_world({2: run_script}, conditions)
        world.run_until(HOUR_MS + 100_000)
        return world.get_board(2).get_spent_j(), world.get_board(2).used_j

    counted_j, true_j = measure_counted_and_true_j(EXACT_CLOCKS)
    high_draw = measure_counted_and_true_j(
        replace(EXACT_CLOCKS, deep_sleep_ua=450, boot_mc=90, processor_ma=60)
    )
    assert counted_j == pytest.approx(true_j) == pytest.approx(high_draw[0]) and high_draw[1] > 3 * true_j


def make_timed_sender(tick_ms, to):
    def run_script(agent):
        yield tick_ms - round(agent.board._scheduler.now)
        agent.listen("data")
        agent.send(to, size=250)

    return run_script


@pytest.mark.parametrize(
    ("offset_ms", "unacked", "expected_count"), [(0, False, 0), (5, False, 1), (22, True, 0), (29, True, 1)]
)
def test_frames_collide_with_frames_and_unicast_retries(offset_ms, unacked, expected_count):
    scripts = {1: listen_forever, 2: make_timed_sender(100, 4), 3: make_timed_sender(100 + offset_ms, 1)}
    world = make_scripted_world(scripts, EXACT_CLOCKS, STAR[:3])
    world.get_board(2).unicast = unacked
    world.run_until(1000)
    assert len(world.get_board(1).agent.received) == expected_count


@pytest.mark.parametrize("turnarounds", [(2, 30, 9, 16, 23), (30, 2, 30, 8, 2)])
def test_answers_are_complete_when_turnaround_differs_from_profile(turnarounds):
    testbed = Testbed(make_mesh(DIAMOND, radio="esp32-c3"), conditions=NO_FADES, discover=True)
    for board, turnaround_ms in zip(testbed.world.boards.values(), turnarounds, strict=True):
        board.true_turnaround_ms = turnaround_ms
    testbed.add_query(COUNT_SQL)
    testbed.run_for(60 * PERIOD_MS)
    assert len(testbed.answers) >= 30 and {answer.sources for answer in testbed.answers} == {4}


@pytest.mark.parametrize(("pdr", "burst_ms"), [(0.9, 300), (0.5, 1000)])
def test_loss_bursts_have_their_mean_length_and_keep_the_ratio(pdr, burst_ms):
    bursts, step_ms = LossBursts(burst_ms, Random(1)), burst_ms / 30
    received = [bursts.is_received(1, 2, pdr, index * step_ms) for index in range(400_000)]
    lengths_ms = [step_ms * len(list(run)) for is_received, run in groupby(received) if not is_received]
    assert statistics.fmean(received) == pytest.approx(pdr, abs=0.012)
    assert statistics.fmean(lengths_ms) == pytest.approx(burst_ms, rel=0.1)
    assert statistics.stdev(lengths_ms) == pytest.approx(burst_ms, rel=0.15)  # As for any exponential.


@pytest.mark.parametrize(("burst_ms", "expected"), [(0, 0.2), (300, 0.2 + 0.8 * math.exp(-50 / 240))])
def test_burst_ms_of_a_scenario_correlates_consecutive_losses(burst_ms, expected):
    network, frame_count = make_mesh(((1, 2),), radio="esp32-c3"), 12_000
    scenario = read_scenario({"version": 2, "conditions": {"burst_ms": burst_ms}}, network)
    conditions = scenario.resolve_conditions(EXACT_CLOCKS, network.radio)
    world = make_scripted_world({1: listen_forever, 2: make_sender(1, frame_count, 50)}, conditions, pdr=0.8)
    world.run_until(50 * frame_count + 1000)
    times_ms = [time_ms for time_ms, _ in world.get_board(1).agent.received]
    burst_count = sum(later - earlier > 75 for earlier, later in pairwise(times_ms))
    assert len(times_ms) / frame_count == pytest.approx(0.8, abs=0.035)
    assert 1 - burst_count / (frame_count - len(times_ms)) == pytest.approx(expected, abs=0.03)
