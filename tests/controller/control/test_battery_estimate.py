"""The controller's estimate of a mote's remaining energy."""

import pytest

from controller.control.model.battery import BatteryEstimate


def test_implausible_gauge_never_raises_battery_estimate():
    battery = BatteryEstimate(100.0)
    battery.on_report(0, 0.0, 0.1, rebooted=True)
    battery.on_report(1, 4.0, None, rebooted=False)
    assert battery.get_remaining_j(1) == pytest.approx(6.0)


def test_harvest_offsets_the_counter_up_to_a_full_battery():
    battery = BatteryEstimate(100_000.0, harvest_w=0.5)
    battery.set_drain(0, 0.75)
    assert battery.estimate_life_ms(0) == 400_000_000
    battery.on_report(1_000_000, 900.0, None, rebooted=False)
    assert battery.get_remaining_j(1_000_000) == 100_000 - 900 + 500
    battery.set_drain(1_000_000, 0.25)
    assert [battery.get_remaining_j(now) for now in (2_000_000, 9_000_000)] == [99_850, 100_000]
    # The surplus of 1,600 J is lost, and does not offset later consumption.
    battery.on_report(9_000_000, 2900.0, None, rebooted=False)
    battery.on_report(10_000_000, 3700.0, None, rebooted=False)
    assert battery.get_remaining_j(10_000_000) == 99_700


def test_gauge_overrides_the_declared_harvest_and_a_rise_is_no_replacement():
    battery = BatteryEstimate(1000.0, harvest_w=1.0)
    for index, level in enumerate((0.6, 0.3, 0.9)):
        assert not battery.on_report(index * 1_000_000, index * 300.0, level, rebooted=False)
        assert battery.get_remaining_j(index * 1_000_000) == pytest.approx(1000 * level, abs=12.1)
    assert battery.capacity_j == 1000
