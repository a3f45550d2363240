import time

import machine
from rig import load_settings

from node_agent.runtime import Runtime


def _make_battery(volts):
    machine.pin_volts[35] = volts / 2
    return Runtime(load_settings("gauge"), None, False).battery


def _sample_level(battery, volts):
    time.sleep_ms(10_000)
    machine.pin_volts[35] = None if volts is None else volts / 2
    battery.gauge.sample(False)
    return battery.get_level()


def test_level_follows_discharge_curve():
    for volts, level in ((4.25, 1), (4.2, 1), (4.1, 0.9), (3.8, 0.45), (3.45, 0.04)):
        assert abs(_make_battery(volts).get_level() - level) < 0.002


def test_depleted_battery_is_not_reported_as_mains():
    for volts in (3.3, 3.0, 2.6):
        assert _make_battery(volts).get_level() < 0.001


def test_implausible_voltage_gives_no_level():
    for volts in (0, 0.4, 5.0):
        assert _make_battery(volts).get_level() is None
    battery = _make_battery(3.8)
    assert [_sample_level(battery, None) for _ in range(8)][-1] is None
    assert Runtime(load_settings("mote"), None, False).battery.get_level() is None


def test_voltage_sag_does_not_change_level():
    battery = _make_battery(3.8)
    for volts in (3.8, 3.8) + (3.45, 3.5, 3.8, 3.4) * 6:
        assert abs(_sample_level(battery, volts) - 0.45) < 0.002
    assert abs(_sample_level(battery, 4.2) - 0.45) < 0.002  # A single spike is filtered too.
    assert abs([_sample_level(battery, 3.7) for _ in range(8)][-1] - 0.2) < 0.002
