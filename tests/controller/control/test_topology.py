"""The controller's handling of mote names and batteries."""

from dataclasses import replace

import pytest

from controller.control.model.battery import BatteryEstimate
from controller.control.model.events import EventBus
from controller.control.model.settings import Settings
from controller.control.model.topology import Topology
from controller.control.tuning import FORECAST_TOLERANCE
from controller.deployment import DeployOptions, Statement, deploy_queries, scheduled_plan
from controller.network.model import Node
from controller.network.radios import RADIOS
from testing.testbeds import COUNT_SQL, DIAMOND, PERIOD_MS, make_mesh, start_testbed

FULL_J = 27_000


@pytest.mark.parametrize("order", [(2, 4), (4, 2)])
def test_edited_name_overrides_same_name_in_settings(order):
    topology = Topology(Settings(RADIOS["esp32"], declared={2: Node("kitchen", FULL_J)}), EventBus())
    for address in order:
        mote = topology.ensure_mote(address)
        mote.edits |= {"name": "kitchen"} if address == 4 else {}
        topology.refresh_node(mote)
    assert topology.addresses == {"kitchen": 4, "#2": 2}
    assert {node.id for node in topology.build_network(0).nodes} == {"kitchen", "#2"}


def test_implausible_gauge_is_capped_at_median_level():
    topology = Topology(Settings(RADIOS["esp32"]), EventBus())
    for address, level in ((1, 0.3), (2, 0.3), (3, None)):
        mote = topology.ensure_mote(address)
        mote.liveness.last_heard_ms = 1
        mote.battery.on_report(1, 0.0, level, rebooted=False)
    assert [node.energy_j for node in topology.build_network(1).nodes] == pytest.approx([0.3 * FULL_J] * 3)


def test_transient_voltage_sag_leaves_battery_estimate_unchanged():
    battery, reference = BatteryEstimate(FULL_J), BatteryEstimate(FULL_J)
    for hour, level in enumerate((0.9, 0.89, 0.88 - 2 * FORECAST_TOLERANCE, 0.87)):
        assert not battery.on_report(hour, hour * 0.01 * FULL_J, level, rebooted=False)
        reference.on_report(hour, hour * 0.01 * FULL_J, 0.9 - 0.01 * hour, rebooted=False)
    assert battery.get_remaining_j(3) == reference.get_remaining_j(3) == pytest.approx(0.87 * FULL_J)


def test_plan_exceeding_relay_heap_reports_limit_violation(monkeypatch):
    network, options = make_mesh([(1, 2), *((2, leaf) for leaf in range(3, 9))]), DeployOptions("tag")
    assert deploy_queries(network, [Statement(COUNT_SQL)], options).limit_violation is None
    monkeypatch.setattr(scheduled_plan, "MAX_BUFFERED_BYTES", 50)
    assert "node 2 would buffer" in deploy_queries(network, [Statement(COUNT_SQL)], options).limit_violation


def test_deselected_mote_is_not_reported_missing():
    network = make_mesh(DIAMOND)
    network = replace(network, nodes=tuple(replace(node, attributes={"floor": 2}) for node in network.nodes))
    testbed = start_testbed(network, COUNT_SQL.replace(" SAMPLE", " WHERE floor > 1 SAMPLE"))
    testbed.controller.admin.edit_mote(testbed.controller.topology.motes[5], attributes={"floor": 1})
    testbed.poll_controller()
    testbed.run_for(10 * PERIOD_MS)
    assert (testbed.answers[-1].sources, testbed.answers[-1].missing) == (3, ())


def test_name_binding_survives_name_swap():
    testbed = start_testbed(make_mesh(DIAMOND), durable=True)

    def rename_mote(address, name):
        testbed.controller.admin.edit_mote(testbed.controller.topology.motes[address], name)
        testbed.poll_controller()

    rename_mote(3, "kitchen")
    query = testbed.add_query("SELECT bit FROM sensors WHERE nodeid = 'Kitchen' SAMPLE PERIOD 30s")
    testbed.run_for(5 * PERIOD_MS)
    rename_mote(3, "pantry")
    rename_mote(4, "kitchen")
    testbed.start_controller()
    testbed.run_for(10 * PERIOD_MS)
    rows = [answer.rows for answer in testbed.answers if answer.query == query]
    assert len(rows) > 12 and rows == [[(1 << 3,)]] * len(rows)


def test_star_expands_to_sensors_at_submission():
    testbed = start_testbed(make_mesh(DIAMOND), discover=True)
    for mote in testbed.controller.topology.motes.values():
        mote.board.sensors = ["bit"]
    query = testbed.add_query("SELECT * FROM sensors WHERE nodeid = 2 SAMPLE PERIOD 30s")
    testbed.controller.topology.motes[3].board.sensors.append("added")
    testbed.run_for(5 * PERIOD_MS)
    assert testbed.controller.queries.by_id[query].columns == ("nodeid", "x", "y", "bit")
    assert [answer for answer in testbed.answers if answer.query == query][-1].rows == [
        (2, None, None, 1 << 2)
    ]
