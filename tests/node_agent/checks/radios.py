import time

import espnow
import lora
import machine
import network
from rig import load_settings

from node_agent.runtime import Runtime


def _start_radio(name):
    radio = Runtime(load_settings(name), None, False).radio
    radio.listen(True)
    return radio


def _make_mac(number):
    return b"mac" + number.to_bytes(3, "big")


def _assert_receives(radio, address):
    espnow.link.inject_frame(_make_mac(address), b"hello")
    assert radio.receive(0) == b"hello"


def _flush_sent():
    time.sleep_ms(30)
    espnow.link.stats()
    return espnow.link.sent


def test_esp_now_broadcasts_and_drains_queue_before_power_off():
    radio = _start_radio("mote")
    _assert_receives(radio, 7)
    start_ms = time.elapsed_ms
    for _ in range(4):
        radio.send(b"b" * 250, 7)
    assert time.elapsed_ms == start_ms
    radio.set_power(False)
    assert espnow.link.sent == [(espnow.BROADCAST, b"b" * 250, 6)] * 4 and time.elapsed_ms - start_ms == 12


def test_esp_now_does_not_block_on_full_queue():
    radio = _start_radio("mote")
    espnow.link.channel_jammed = True
    for _ in range(40):
        radio.send(b"stuck", 7)
    assert radio.fault and time.elapsed_ms < 300


def test_esp_now_resets_before_peer_table_fills_heap():
    radio = _start_radio("mote")
    for address in range(400):
        _assert_receives(radio, address)
    assert radio.fault is None and radio.starts == 1
    try:
        _assert_receives(radio, 400)
    except machine.Reset:
        return
    raise AssertionError


def test_esp_now_defers_partially_written_frame():
    radio = _start_radio("mote")
    for _ in range(2):
        espnow.link.inject_frame(_make_mac(1), b"unread when the radio goes off")
        radio.set_power(False)
        radio.set_power(True)
        espnow.link.inject_frame(_make_mac(1), b"first")
        espnow.link.inject_frame(_make_mac(1), b"second", complete=False)
        assert [radio.receive(0) for _ in range(3)] == [b"first", None, None]
        espnow.link.complete_frame()
        assert radio.receive(0) == b"second"
    assert radio.starts == 3


def test_radio_restarts_immediately_then_with_backoff():
    radio = _start_radio("mote")
    for recovery_ms in (network.START_MS + 1, 1000 + network.START_MS + 1):
        espnow.link.inject_frame(_make_mac(1), b"lost")
        espnow.link.garbled, start_ms = True, time.elapsed_ms
        assert radio.receive(0) is None and "buffer error" in radio.fault
        while radio.fault:
            radio.receive(1)
        assert time.elapsed_ms - start_ms == recovery_ms
        _assert_receives(radio, 1)


def test_esp_now_restores_configuration_after_sleep():
    radio = _start_radio("mote")
    radio.set_power(False)
    assert not network.station.on
    radio.set_power(True)
    radio.send(b"b", 7)
    assert _flush_sent() == [(espnow.BROADCAST, b"b", 6)] and network.station.settings["txpower"] == 8.5


def test_radio_starts_on_a_full_heap():
    radio, ballast = _start_radio("mote"), [None] * 4000
    radio.set_power(False)
    try:
        for index in range(len(ballast)):
            ballast[index] = bytearray(2000)
    except MemoryError:
        ballast[0] = None  # Enough for small objects, but not for a new receive buffer.
    assert radio.receive(0) is None and radio.fault is None
    _assert_receives(radio, 1)


def test_burst_of_full_frames_is_buffered_intact():
    radio = _start_radio("mote")
    burst = [bytes([number]) * 250 for number in range(10)]
    for frame in burst:
        espnow.link.inject_frame(_make_mac(1), frame)
    assert [radio.receive(0) for _ in burst] == burst


def test_stalled_reception_is_restarted():
    radio = _start_radio("gateway")
    for _ in range(10):
        time.sleep_ms(100_000)
        _assert_receives(radio, 1)
        assert radio.receive(0) is None
    assert radio.starts == 1
    espnow.link.rx_stalled = True
    for _ in range(300):
        time.sleep_ms(1000)
        assert radio.receive(0) is None
    _assert_receives(radio, 1)
    assert radio.starts == 2


def test_radio_out_of_memory_drops_frame_and_recovers():
    radio = _start_radio("mote")
    espnow.link.out_of_memory = True
    radio.send(b"lost", 1)
    assert "NO_MEM" in radio.fault
    espnow.link.out_of_memory = False
    radio.receive(1000)
    radio.receive(0)
    _assert_receives(radio, 1)
    radio.send(b"sent", 1)
    assert [frame for _, frame, _ in _flush_sent()] == [b"sent"]
    assert radio.fault is None


def test_gateway_on_wifi_loses_no_esp_now_frames():
    network.access_point = ("site", "secret", 6)
    radio = _start_radio("mqtt")
    _assert_receives(radio, 1)
    time.sleep_ms(400_000)
    radio.receive(0)  # Restarts ESP-NOW, which must not drop the Wi-Fi association.
    radio.receive(0)
    _assert_receives(radio, 1)
    assert network.station.joined and radio.starts == 2 and radio.fault is None


def test_late_access_point_is_joined():
    board = Runtime(load_settings("mqtt"), None, False)
    assert network.station.joining
    network.access_point = ("site", "secret", 6)
    time.sleep_ms(31_000)
    board._wifi.poll()
    assert network.station.joined


def test_lora_resumes_receiving_after_send_on_both_chips():
    for name in ("sx1262", "sx1276"):
        radio = _start_radio(name)
        modem, start_ms = lora.modems[-1], time.elapsed_ms
        radio.send(bytes(64), 1)
        assert 122 <= time.elapsed_ms - start_ms <= 124  # As micropython-lib's driver computes it.
        modem.inject_packet(b"answer")
        assert radio.receive(5) == b"answer" and radio.receive(5) is None
        radio.set_power(False)
        assert not modem.receiving and radio.fault is None
    assert lora.modems[0].calibrated and lora.modems[1].settings["tx_ant"] == "PA_BOOST"


def test_lora_pins_do_not_float_in_c3_light_sleep():
    machine.chip = "esp32c3"
    radio = _start_radio("sx1262")
    radio.set_power(False)
    machine.lightsleep(1000)
    radio.send(bytes(32), 1)
    assert not machine.floated_pins and len(lora.modems[0].sent) == 1


def test_lora_airtime_is_bounded_by_profile():
    for name, block_ms in (("sx1262", 6), ("sx1276", 6), ("sf9", 22), ("sf12", 170)):
        radio = _start_radio(name)
        for size in range(23, 256):
            assert (
                0 <= radio.get_airtime_ms(size) - lora.modems[-1].get_time_on_air_us(size) / 1000 < block_ms
            )


def test_lora_respects_duty_cycle_in_every_hour():
    radio = _start_radio("sx1262")
    while time.elapsed_ms < 4 * 3_600_000:
        radio.send(bytes(255), 1)
        time.sleep_ms(7000)
    sent = lora.modems[0].sent
    for first, _ in sent:
        assert sum(ms for time_ms, ms in sent if first <= time_ms < first + 3_600_000) <= 36_000
    assert sum(ms for _, ms in sent) > 0.95 * 4 * 36_000


def test_hung_lora_modem_times_out_and_is_reset():
    radio = _start_radio("sx1262")
    lora.modems[0].hung = True
    radio.send(bytes(32), 1)
    assert time.elapsed_ms < 200 and radio.fault
    radio.receive(1000)
    radio.receive(0)
    radio.send(bytes(32), 1)
    assert len(lora.modems[1].sent) == 1 and radio.fault is None


def test_miswired_lora_modem_faults_without_crash():
    lora.wired = False
    radio = _start_radio("sx1262")
    radio.send(b"lost", 1)
    assert radio.receive(10) is None
    assert "Invalid initial status" in radio.fault


def test_lora_receives_intact_frames_after_crc_error_or_unread_packet():
    for name in ("sx1262", "sx1276"):
        radio = _start_radio(name)
        modem = lora.modems[-1]
        for packets in ([(b"damaged", False)], [(b"unread", True), (b"overlapping", True)]):
            for packet in packets:
                modem.inject_packet(*packet)
            radio.receive(0)
            for frame in (b"first frame", b"second frame"):
                modem.inject_packet(frame)
                assert radio.receive(0) == frame


def _receive_until_reset(radio, timeout_ms):
    """Return the time until the board resets."""
    start_ms = time.elapsed_ms
    try:
        while time.elapsed_ms - start_ms < timeout_ms:
            radio.receive(1000)
    except machine.Reset:
        return time.elapsed_ms - start_ms
    raise AssertionError("the board did not reset")


def _fail_one_allocation():
    radio = _start_radio("mote")
    radio.set_power(False)
    espnow.link.allocation_fails = True
    radio.set_power(True)
    espnow.link.allocation_fails = False
    assert "MemoryError" in radio.fault and not network.station.on
    return radio


def test_half_initialised_esp_now_resets_board():
    radio = _fail_one_allocation()
    time.sleep_ms(3_600_000)
    assert _receive_until_reset(radio, 60_000) < 10_000


def test_esp_now_that_fails_from_boot_does_not_reset_in_a_tight_loop():
    assert _receive_until_reset(_fail_one_allocation(), 400_000) > 290_000
