import time

import esp32
import machine
from machine import Pin
from scripted import Script, door_times, install_board, rounds, run_rounds


def _schedule_edges(number, *changes):
    for time_ms, level in changes:
        time.scheduled.append((time_ms, lambda level=level: machine.drive_pin(number, level)))
    time.scheduled.sort(key=lambda event: event[0])


def _run_door(name, number, deep, level=1):
    def setup(mote):
        mote.add_event("Door", pin=Pin(number, Pin.IN), level=level)
        if deep:
            mote.allow_deep_sleep()

    install_board(name, setup)
    machine.drive_pin(number, 1 - level)
    # Open for a minute; a 5 ms pulse; open within a slot and throughout the next period.
    opened = [(100_000, 160_000), (400_010, 400_015), (600_020, 1_000_000)]
    for start, end in opened:
        _schedule_edges(number, (start, level), (end, 1 - level))
    run_rounds(4)
    assert [late_ms for late_ms, *_ in rounds] == [0] * 4
    return [seen - start for seen, (start, _) in zip(door_times, opened)], [count for *_, count in rounds]


def test_pin_wakes_esp32_from_light_sleep():
    assert _run_door("mote", 33, deep=False) == ([0, 0, 0], [1, 2, 3, 3])
    assert len(machine.sleeps) < 70


def test_pin_wakes_esp32_from_deep_sleep_and_count_persists():
    assert _run_door("mote", 33, deep=True, level=0) == ([1000, 1000, 0], [1, 2, 3, 3])
    assert len(machine.deep_sleeps) == 4 + 4  # For each round, and for each change while it slept.


def test_pin_wakes_c3_from_light_sleep():
    assert _run_door("c3", 9, deep=False, level=0) == ([0, 0, 0], [1, 2, 3, 3])


def test_pin_wakes_c3_from_deep_sleep():
    assert _run_door("c3", 3, deep=True) == ([1000, 1000, 0], [1, 2, 3, 3])


def test_pin_without_deep_wake_forces_light_sleep():
    assert _run_door("c3", 9, deep=True) == ([0, 0, 0], [1, 2, 3, 3])
    assert not machine.deep_sleeps and not machine.RTC().memory()


def _assert_polled(name, number):
    delays_ms, counts = _run_door(name, number, deep=True)
    assert delays_ms[0] <= 50 and counts == [1, 1, 2, 2]  # The pulse falls between two polls.
    assert not machine.deep_sleeps and sum(ms for _, ms in machine.sleeps) > 0.98 * time.elapsed_ms


def test_non_rtc_pin_is_polled():
    _assert_polled("mote", 23)


def test_c3_without_wake_on_gpio_polls_pin():
    del esp32.wake_on_gpio
    _assert_polled("c3", 3)


def test_two_pins_are_distinguished_after_deep_sleep():
    def setup(mote):
        mote.add_event("door", pin=32)
        mote.add_event("rain", pin=33, level=0)
        mote.allow_deep_sleep()

    install_board("mote", setup)
    machine.drive_pin(33, 1)
    _schedule_edges(32, (50_000, 1), (50_010, 0))
    for time_ms in (80_000, 90_000, 400_000):
        _schedule_edges(33, (time_ms, 0), (time_ms + 10, 1))
    run_rounds(2)
    assert (Script.board.sensors.count_events("door"), Script.board.sensors.count_events("rain")) == (1, 3)


def _run_valve(deep):
    def setup(mote):
        valve = Pin(7, Pin.OUT)
        mote.hold(valve)
        mote.add_sensor("toggle", lambda: valve.value(len(rounds) % 3 != 2))
        if deep:
            mote.allow_deep_sleep()

    install_board("c3", setup)
    Script.reads = "toggle"
    run_rounds(4)
    assert not machine.floated_pins and bool(machine.deep_sleeps) == deep
    assert [(time_ms // Script.period_ms, level) for time_ms, level in Pin(7).edges] == [
        (1, 1),
        (3, 0),
        (4, 1),
    ]


def test_held_pin_keeps_level_in_light_sleep_and_can_switch():
    _run_valve(deep=False)


def test_held_pin_keeps_level_through_deep_sleep_and_boot():
    _run_valve(deep=True)


def test_edge_just_before_c3_light_sleep_fires_event():
    wake_on_gpio = esp32.wake_on_gpio

    def arm_then_drive_pin(pins, level):
        wake_on_gpio(pins, level)
        machine.drive_pin(9, 1)

    esp32.wake_on_gpio = arm_then_drive_pin
    install_board("c3", lambda mote: mote.add_event("door", pin=Pin(9, Pin.IN)))
    run_rounds(1)
    assert len(door_times) == 1 and door_times[0] <= 10_001  # The first sleep is due at 10 s.
