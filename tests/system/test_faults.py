"""One seed of each fault, alternating between the two sites. `make chaos` runs more seeds on both."""

from itertools import cycle, pairwise

import pytest

from testing.faults import (
    FAULT_CHECKS,
    FAULT_ROUND,
    SITES,
    Trial,
    filter_events,
    make_event,
)
from testing.testbeds import PERIOD_MS, make_grid, make_mesh, run_scenario

CHAIN = make_mesh([(0, 1), (1, 2), (2, 3)], base=0, radio="esp32-c3")
HALF_BATTERY_J = 13_500


@pytest.mark.parametrize(("name", "site"), list(zip(FAULT_CHECKS, cycle(SITES))))
def test_fault(name, site):
    FAULT_CHECKS[name](Trial(site, seed=101))


def test_flapping_gateway_links_stay_within_energy_limit():
    FAULT_CHECKS["check_flapping_gateway_links"](Trial("grid", seed=902))


def test_gateway_outage_stays_within_energy_limit():
    FAULT_CHECKS["check_ten_minute_gateway_outage"](Trial("grid", seed=903))


def test_motes_switch_from_newer_plan_together_after_restore():
    FAULT_CHECKS["check_restore_of_backup_predating_mote"](Trial("grid", seed=302))


def test_mote_powered_for_one_rendezvous_reports_each_restart():
    run = run_scenario(
        make_grid(),
        [make_event("off", FAULT_ROUND, mote=11, every=8, repeat=2, **{"for": 6})],
        FAULT_ROUND + 16,
        seed=402,
    )
    assert len(filter_events(run, "rebooted", 11)) == 2


@pytest.mark.parametrize(
    ("round", "restarts", "later_events", "warnings"),
    [
        (FAULT_ROUND, 2, [], 0),
        (FAULT_ROUND, 3, [], 1),
        (300, 3, [], 1),
        (FAULT_ROUND, 2, [make_event("battery", FAULT_ROUND + 0.6, mote=3)], 0),
    ],
)
def test_unreported_restarts_are_counted(round, restarts, later_events, warnings):
    power_cycles = make_event("off", round + 0.3, mote=3, every=0.1, repeat=restarts, **{"for": 0.05})
    run = run_scenario(
        CHAIN,
        [power_cycles, *later_events],
        round + 16,
        on_start=lambda testbed: testbed.world.boards[3].consume_energy(HALF_BATTERY_J, "sleep"),
    )
    assert len(filter_events(run, "rebooted", 3)) == 1 and len(filter_events(run, "warning", 3)) == warnings


def test_battery_change_clears_flapping_state():
    testbeds = []
    run_scenario(
        CHAIN,
        [make_event("reset", FAULT_ROUND, mote=3, every=4, repeat=3)],
        FAULT_ROUND + 14,
        on_start=testbeds.append,
    )
    controller = testbeds[0].controller
    mote = controller.topology.motes[3]
    assert mote.flaps.damped
    controller.admin.reset_battery(mote)
    testbeds[0].run_for(2 * PERIOD_MS)
    assert not mote.flaps.damped


def test_duplicate_gateway_is_reported_once_and_ignored():
    line = make_mesh(list(pairwise(range(6))), 0.9, base=0, radio="esp32-c3")
    run = run_scenario(line, [make_event("twin", 5, mote=0, near=[4], pdr=0.9)], 20)
    assert [event.text.partition(":")[0] for event in run.events if event.round > 0] == [
        "two gateways have the id 0"
    ]
    assert not run.incomplete_rounds
