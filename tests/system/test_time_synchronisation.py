"""Clock drift over many hops, and the wrap of the round number."""

from hil.emulator import emulate
from testing.testbeds import (
    COUNT_SQL,
    DIAMOND,
    PERIOD_MS,
    make_mesh,
    run_scenario,
    start_testbed,
)


def test_slots_tolerate_drift_of_twelve_seconds_per_hour_over_six_hops():
    chain = [(node, node + 1) for node in range(1, 7)]
    run = emulate(make_mesh(chain, 0.9, radio="esp32-c3"), COUNT_SQL, rounds=300, conditions="ideal")
    assert run.completeness >= 0.995 and run.plans == 1


def test_16_bit_round_number_wraps():
    network = make_mesh(DIAMOND, radio={"like": "esp32-c3", "drift_ppm": 100})
    testbed = start_testbed(network, start_ms=(900 * 65536 - 5) * PERIOD_MS)
    testbed.run_for(12 * PERIOD_MS)
    assert [(answer.epoch, answer.sources) for answer in testbed.answers][:12] == [(i, 4) for i in range(12)]


def test_thirteen_duty_cycled_hops_stay_synchronised():
    run = run_scenario(
        make_mesh([(i, i + 1) for i in range(1, 14)], 0.9, radio="esp32-c3"),
        [],
        60,
        COUNT_SQL.replace("30s", "5 min"),
    )
    assert (run.completeness, run.false_deaths) == (1, 0)
