import time

import dht
import espnow
import lora
import machine
import network
from rig import load_settings
from scripted import Script, install_board, rounds, run_rounds, state_limits

from node_agent import boot, rtc_memory
from node_agent.runtime import Runtime
from node_agent.storage import Storage


def _get_late_ms():
    return [late_ms for late_ms, *_ in rounds]


def test_mote_boots_on_time_without_flash_writes_or_output():
    flash, printed = install_board("mote"), []
    boot.print = lambda *_: printed.append(time.elapsed_ms)
    written = flash.steps
    machine.BOOT_MS = 700
    run_rounds(12)
    assert _get_late_ms() == [0] * 12 and len(machine.deep_sleeps) == 12 and len(espnow.link.sent) >= 11
    assert flash.steps == written and max(printed[:-1]) < 10_000
    assert machine.deep_sleeps[0][0] >= 10_000 and state_limits == {2048 - 64}
    # The boot time has been learnt, so the remaining slack is under 100 ms.
    assert machine.sleeps[-1][1] < 100


def test_boot_slower_than_profile_is_late_once():
    install_board("mote")
    machine.BOOT_MS = 3000
    run_rounds(5)
    assert _get_late_ms()[0] > 900 and _get_late_ms()[1:] == [0] * 4


def test_energy_estimate_matches_measurement_in_deep_sleep():
    install_board("mote")
    run_rounds(40)
    profile = load_settings("mote")["profile"]
    deep_ms, boots = sum(ms for _, ms in machine.deep_sleeps), len(machine.deep_sleeps)
    starts = network.station.starts
    asleep_ms = sum(ms for _, ms in machine.sleeps) + starts * network.START_MS
    listening_ms = time.elapsed_ms - deep_ms - boots * machine.BOOT_MS - asleep_ms
    metered_j = (
        deep_ms * profile["deep_sleep_w"]
        + asleep_ms * profile["sleep_w"]
        + listening_ms * profile["listen_w"]
        + 40 * (0.192 + (43 + 40) * 0.008) * (profile["send_w"] - profile["listen_w"])
    ) / 1000 + (boots * profile["boot_j"] + starts * profile["wake_j"])
    assert abs(Script.board.battery.get_spent_j() / metered_j - 1) < 0.001


def test_clock_survives_weeks_of_deep_sleep():
    install_board("mote")
    Script.period_ms = 86_400_000
    run_rounds(30)  # The agent compares its ticks with the true time at every poll.
    assert _get_late_ms() == [0] * 30 and Script.board.now() == time.elapsed_ms


def test_dht22_is_prefetched_with_one_boot_per_round():
    install_board("dht")
    dht.reading = lambda time_ms: (20.0, time_ms % 300_000 / 3000)  # Encodes the measurement's phase.
    Script.reads = "humidity"
    run_rounds(10)
    assert _get_late_ms()[2:] == [0] * 8
    assert all(296_500 < value * 3000 < 300_000 for _, value, _, _ in rounds[2:])
    assert len(machine.deep_sleeps) == 10 and dht.requests == 20 and network.station.starts == 11


def test_unused_sensor_is_not_prefetched():
    install_board("dht")
    Script.reads = "humidity"
    time.scheduled.append((1_300_000, lambda: setattr(Script, "reads", None)))
    run_rounds(12)
    assert dht.requests == 2 * 5 and len(machine.deep_sleeps) == 12


def test_maximum_agent_state_fits_with_three_slow_sensors():
    install_board("sensors")
    Script.reads, Script.state_bytes = "temperature", 2048 - 64
    run_rounds(6)
    assert len(machine.deep_sleeps) == 6


def _assert_light_sleep(state_bytes):
    install_board("mote")
    Script.state_bytes = state_bytes
    run_rounds(2)
    assert _get_late_ms() == [0, 0] and not machine.deep_sleeps
    assert sum(ms for _, ms in machine.sleeps) > 0.98 * time.elapsed_ms


def test_declined_suspend_uses_light_sleep():
    _assert_light_sleep(0)


def test_oversized_state_uses_light_sleep():
    _assert_light_sleep(2040)


def test_mains_mote_never_sleeps():
    install_board("mains")
    Script.period_ms = 30_000
    run_rounds(2)
    assert Script.board.mains and not machine.sleeps and not machine.deep_sleeps


def test_profile_without_deep_sleep_uses_light_sleep():
    install_board("mote", profile=dict(load_settings("mote")["profile"], boot_j=None))
    run_rounds(2)
    assert machine.sleeps and not machine.deep_sleeps


def test_extension_prevents_deep_sleep_unless_it_opts_in():
    setups = []
    machine.RTC().memory(b"the extension's own")
    install_board("mote", setups.append)
    run_rounds(3)
    assert len(setups) == 1 and not machine.deep_sleeps and machine.RTC().memory() == b"the extension's own"
    install_board("mote", lambda mote: setups.append(mote.allow_deep_sleep()))
    machine.wdt_due_ms = None
    run_rounds(6)
    assert len(setups) == 2 + len(machine.deep_sleeps) > 3


def _enter_deep_sleep():
    install_board("mote")
    Script.end_ms = 10 * Script.period_ms
    try:
        boot.main()
    except machine.DeepSleep:
        return machine.RTC().memory()
    raise AssertionError


def test_state_is_resumed_once_and_only_after_deep_sleep():
    memory = _enter_deep_sleep()
    assert [Runtime(load_settings("mote"), None, False).resumed for _ in range(2)] == [True, False]
    for cause in (machine.HARD_RESET, machine.WDT_RESET, machine.PWRON_RESET):
        machine.cause = cause
        machine.RTC().memory(memory)
        board = Runtime(load_settings("mote"), None, False)
        assert not board.resumed and board.wait_for_radio_work(None, None) is None and board.now() == 0


def test_corrupt_rtc_memory_causes_cold_boot():
    memory = _enter_deep_sleep()
    assert rtc_memory.pop_snapshot()
    for i in range(len(memory)):
        for corrupt in (memory[:i], memory[:i] + bytes([memory[i] ^ 3]) + memory[i + 1 :]):
            machine.RTC().memory(corrupt)
            assert rtc_memory.pop_snapshot() is None


def test_crash_count_is_cleared_before_deep_sleep():
    install_board("mote")
    storage = Storage("/motewise/state")
    storage.write("crashes", b"\1\1cause")
    run_rounds(5)
    assert machine.deep_sleeps[0][0] > 600_000 and storage.read("crashes") == b"\1\0cause"


def test_lora_duty_cycle_and_modem_sleep_survive_deep_sleep():
    install_board("sx1262")
    Script.period_ms, Script.sends, Script.frame = 300_000, 12, bytes(255)
    run_rounds(30)
    sent = [transmission for modem in lora.modems for transmission in modem.sent]
    for first, _ in sent:
        assert sum(ms for time_ms, ms in sent if first <= time_ms < first + 3_600_000) <= 36_000
    assert sum(ms for _, ms in sent) > 0.75 * 2.5 * 36_000
    assert len(machine.deep_sleeps) == 30 and not machine.floated_pins
