"""Adding or stopping a query that shares a job loses no reading of the job's other queries."""

import pytest

from hil.emulator import emulate, read_scenario
from testing.sql_oracle.emulation import ScriptedReadings
from testing.testbeds import make_mesh

ROWS = "SELECT nodeid, light FROM sensors SAMPLE PERIOD 5 min"
FUSABLE = "SELECT nodeid, temperature FROM sensors SAMPLE PERIOD 5 min"
ROUND_COUNT = 60
CHANGES = {
    "add": [{"round": 12.7, "do": "query", "sql": FUSABLE}],
    "stop": [{"round": 0, "do": "query", "sql": FUSABLE}, {"round": 12.7, "do": "query", "stop": 2}],
}
FINAL_MEMBERS = {"add": [(0, 1)], "stop": [(0,)]}


def read_sensor(round, node, _name="light"):
    return (7 * round + 3 * node) % 23 + 0.5


def check_change(change, faults):
    """Assert that query 1 has every reading, and that one job remains."""
    network, testbeds = make_mesh([(0, 1), (1, 2), (2, 3)], base=0, radio="esp32-c3"), []
    outcome = emulate(
        network,
        ROWS,
        rounds=ROUND_COUNT,
        scenario=read_scenario({"events": [*CHANGES[change], *faults]}, network),
        readings=ScriptedReadings(read_sensor),
        on_start=testbeds.append,
    )
    rows = [(answer.epoch, *row) for answer in outcome.answers for row in answer.rows]
    assert rows == [
        (epoch, node, read_sensor(epoch, node)) for epoch in range(ROUND_COUNT) for node in (1, 2, 3)
    ]
    assert [job.members for job in testbeds[0].controller.plan.deployment.jobs] == FINAL_MEMBERS[change]


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("cut_round", [12.5, 18.5], ids=["before the first plan", "before the second plan"])
def test_query_change_at_the_start_of_an_outage_loses_no_reading(change, cut_round):
    check_change(change, [{"round": cut_round, "do": "link", "between": [1, 2], "pdr": 0, "for": 15}])


def test_controller_restart_does_not_keep_a_standby_job_for_ever():
    check_change("add", [{"round": 15.5, "do": "controller", "state": "stop", "for": 0.2}])
