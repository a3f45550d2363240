"""Flashed boards on the process bench, with a controller that runs no query."""

import asyncio
import queue
import socket
import subprocess
import sys
import threading
import time
from contextlib import closing
from dataclasses import replace

import pytest
import serial

from controller.control import Controller, Settings
from controller.keyfile import read_key
from controller.network.radios import RADIOS
from controller.store.round_archive import SqliteRoundArchive
from hil.flashing.image import compile_extension
from hil.flashing.install import flash_board
from hil.processes.bench import ProcessBench
from hil.processes.medium import UdpMedium
from protocol.serial_framing import Decoder, encode
from testing.daemon import reserve_port


def start_controller(key):
    archive = SqliteRoundArchive.create_in_memory()
    controller = Controller(Settings(RADIOS["udp"]), key, time.time_ns() // 10**6, archive)
    controller.open_connection("line", controller.now)
    return controller


def wait_for_boots(controller, send, receive, boots):
    """Drive `controller` until each node in `boots` has reported that boot count."""
    motes, deadline = controller.topology.motes, time.monotonic() + 90
    while any(
        address not in motes or motes[address].report.boot_count != boot for address, boot in boots.items()
    ):
        assert time.monotonic() < deadline, {address: mote.boot_count for address, mote in motes.items()}
        for frame in receive():
            controller.receive("line", frame, time.time_ns() // 10**6)
        controller.poll(time.time_ns() // 10**6)
        effects = controller.drain_effects()
        for _, frame in effects.frames:
            send(frame)
        if effects.plan_request:
            controller.on_plan_result(effects.plan_request(), time.time_ns() // 10**6)


def test_gateway_and_mote_communicate_and_resume_after_power_cut(micropython, tmp_path):
    with ProcessBench(tmp_path, [0, 300]) as bench:
        bench.flash_all()
        with serial.Serial(bench.get_port(0), timeout=0.02) as port:
            controller, decoder = start_controller(read_key(bench.key_file)), Decoder()
            callbacks = lambda frame: port.write(encode(frame)), lambda: decoder.feed(port.read(2048))
            wait_for_boots(controller, *callbacks, {0: 1, 300: 1})
            bench.boards[300].power_off()
            bench.boards[300].power_on()
            bench.boards[0].reset()
            wait_for_boots(controller, *callbacks, {0: 2, 300: 2})
        assert not any("crashed" in board.get_log() for board in bench.boards.values())


def test_link_loss_is_per_direction():
    with closing(UdpMedium([1, 2, 3])) as medium:
        radios = {address: socket.socket(type=socket.SOCK_DGRAM) for address in (1, 2, 3)}
        for address, radio in radios.items():
            radio.settimeout(30)
            radio.connect(("127.0.0.1", int(medium.get_endpoint(address).partition(":")[2])))
            radio.send(b"hello")
        while len(medium.sent) < 3:
            time.sleep(0.01)
        medium.set_loss(1, 2, 0)
        medium.set_loss(1, 3, 0.75)
        radios[2].send(b"unheard")
        for number in range(200):
            radios[1].send(bytes([number]))
            while (frame := radios[2].recv(9)) == b"hello":
                pass
            assert frame == bytes([number])
        assert 30 < medium.delivered[1, 3] < 70 and not medium.delivered[2, 1]
        for radio in radios.values():
            radio.close()


def test_mpremote_connects_and_sees_no_host_files(mote):
    command = [
        sys.executable,
        "-m",
        "mpremote",
        "connect",
        mote.port,
        "exec",
        "import os; print(os.listdir('/'))",
    ]
    result = subprocess.run([*command, "reset"], capture_output=True, text=True, timeout=60)
    assert result.stdout.strip() == "['main.py', 'motewise']"
    mote.wait_for_log("mote 5 is running", after=mote.get_log().index("soft reboot"))


def test_hanging_extension_triggers_watchdog_and_safe_mode(mote, job, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import machine, time\ndef setup(mote):\n"
        "    while machine.reset_cause() != machine.HARD_RESET:\n        time.sleep(1)\n"
    )
    extension = compile_extension(tmp_path / "mine.py")
    flash_board(
        mote.port,
        None,
        replace(job, options=replace(job.options, extension=True), extension=extension),
        print,
    )
    mote.power_off()
    mote.watchdog_scale = 0.02
    mote.power_on()
    mote.wait_for_log("mote 5 is in safe mode")
    assert mote.get_log().count("rst:0x3") >= 3


@pytest.fixture
def broker_port():
    amqtt = pytest.importorskip("amqtt.broker")
    reserved = reserve_port()
    port = reserved.getsockname()[1]
    config = {
        "listeners": {"default": {"type": "tcp", "bind": f"127.0.0.1:{port}"}},
        "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
    }

    async def start():
        broker = amqtt.Broker(config)
        await broker.start()
        return broker

    loop = asyncio.new_event_loop()
    with reserved:
        broker = loop.run_until_complete(start())
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    yield port
    asyncio.run_coroutine_threadsafe(broker.shutdown(), loop).result(30)
    loop.call_soon_threadsafe(loop.stop)
    thread.join()


def test_gateway_uses_real_broker_and_sets_last_will(mote, job, broker_port):
    from paho.mqtt.client import CallbackAPIVersion, Client

    options = replace(job.options, gateway=True, mqtt=f"127.0.0.1:{broker_port}", mqtt_prefix="site/ä")
    flash_board(mote.port, None, replace(job, options=options), print)
    inbox = {"up": queue.Queue(), "status": queue.Queue()}
    client = Client(CallbackAPIVersion.VERSION2)
    client.on_message = lambda _, __, message: inbox[message.topic.rpartition("/")[2]].put(message.payload)
    mote.wait_for_log("MQTT is online")
    client.connect("127.0.0.1", broker_port)
    client.subscribe([(f"site/ä/gateway/5/{name}", 0) for name in inbox])
    client.loop_start()

    def receive():
        time.sleep(0.02)
        return [inbox["up"].get() for _ in range(inbox["up"].qsize())]

    try:
        assert inbox["status"].get(timeout=30) == b"online"
        wait_for_boots(
            start_controller(job.key),
            lambda frame: client.publish("site/ä/gateway/5/down", frame),
            receive,
            {5: 1},
        )
        mote.power_off()
        assert b"offline" in iter(lambda: inbox["status"].get(timeout=30), None)
    finally:
        client.disconnect()
        client.loop_stop()
