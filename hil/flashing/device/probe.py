"""Measurements on a flashed board. They use its radio driver directly, and write only the boot cache."""

import sys
import time
from hashlib import sha256

import machine
from cryptolib import aes

# Imported from the files that the linker puts them into.
from node_agent.boot import load  # type: ignore[attr-defined]
from node_agent.runtime import Uptime  # type: ignore[attr-defined]

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from node_agent.drivers import RadioDriver

_PING = b"motewise ping"
_ECHO = b"motewise echo"
_ECB = 1
_PASSES = 2  # About 350,000 instructions in total, comparable to the agent's reply to a frame.
_JOIN_TIMEOUT_MS = 12_000
_ARCHIVE_TAG, _ROMFS_TAG = b"MW-A", b"MW-D"  # As in node_agent/cache/boot_cache.py.

clock: "Any" = time


def simulate_handling(frame: bytes) -> None:
    """Approximate the agent's work on `frame`: verify and decrypt it, then secure the reply."""
    for _ in range(2):
        keystream = aes(bytes(16), _ECB).encrypt(bytes(len(frame) + -len(frame) % 16))
        sha256(bytes(64) + sha256(bytes(64) + frame).digest()).digest()
        for _ in range(_PASSES):
            bytes([byte ^ key_byte for byte, key_byte in zip(frame, keystream)])


def measure_handling_us(size: int) -> int:
    start_us = clock.ticks_us()
    for _ in range(10):
        simulate_handling(bytes(size))
    return int(clock.ticks_diff(clock.ticks_us(), start_us) // 10)


def join_wifi() -> "Any":
    """Return the Wi-Fi station. Opening the port may have reset the board before it associated."""
    import network

    settings, station = load()[0], network.WLAN(network.STA_IF)
    if "wifi" in settings and not station.isconnected():
        from node_agent.radios.wifi import Wifi

        Wifi(settings["wifi"], lambda: 0).poll()
        for _ in range(_JOIN_TIMEOUT_MS // 100):
            if station.isconnected():
                break
            clock.sleep_ms(100)
    return station


def start_radio() -> "RadioDriver":
    settings = load()[0]
    if "wifi" in settings:
        join_wifi()
    module = __import__("node_agent." + settings["radio"]["module"], None, None, ["*"])
    radio: RadioDriver = module.Driver(settings, Uptime(0).now)
    radio.start(True)
    return radio


def echo_pings(radio: "RadioDriver") -> None:
    """Reply to pings until interrupted by Ctrl-C."""
    while True:
        frame = radio.receive(1)
        if frame and frame.startswith(_PING):
            simulate_handling(frame)
            radio.send(_ECHO + frame[len(_PING) :])


def time_ping_us(radio: "RadioDriver", sequence: int, size: int, timeout_ms: int) -> int | None:
    body = bytes([sequence]) * (size - len(_PING))
    start_us = clock.ticks_us()
    radio.send(_PING + body)
    while clock.ticks_diff(clock.ticks_us(), start_us) < timeout_ms * 1000:
        if radio.receive(1) == _ECHO + body:
            simulate_handling(_ECHO + body)
            return int(clock.ticks_diff(clock.ticks_us(), start_us))
    return None


def print_times(count: int) -> None:
    for _ in range(count):
        clock.sleep_ms(15)
        print(time.time_ns())


def prepare_wake() -> bytes:
    """Bring the boot cache up to date, and return the tag with which the next wake trusts it."""
    from node_agent.cache import writer

    if not writer.write_romfs():
        writer.write_archive()
        return _ARCHIVE_TAG
    try:
        writer.write_table()
    except OSError:  # The board has no table yet.
        pass
    return _ROMFS_TAG


def run_sleep_cycle(radio: "RadioDriver", light_ms: int, count: int, deep_ms: int) -> None:
    """Do `count` light sleeps and a deep sleep. Native USB disconnects, so results go to RTC memory."""
    tag, wakes_us = prepare_wake(), []
    for _ in range(count):
        radio.stop()
        start_ns = time.time_ns()
        try:
            machine.lightsleep(light_ms)
        except OSError:  # ESP-IDF rejected the sleep, so this sample times only the radio's start.
            clock.sleep_ms(light_ms)
        radio.start(False)
        wakes_us.append((time.time_ns() - start_ns) // 1000 - light_ms * 1000)
    radio.stop()
    machine.RTC().memory(tag + repr((wakes_us, time.time_ns() + deep_ms * 1_000_000)).encode())
    machine.deepsleep(deep_ms)


def take_sleep_results() -> tuple[bytes, int]:
    """Return and clear the results of `run_sleep_cycle`, with the time when the agent was ready."""
    rtc_data = machine.RTC().memory()[len(_ARCHIVE_TAG) :]
    machine.RTC().memory(b"")
    return rtc_data, sys.modules["node_agent.boot"].ready_ns
