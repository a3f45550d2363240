"""Takes a mote's state from the emulator, and continues from it on the chip."""

import json
from functools import cache
from hashlib import sha256
from itertools import count
from struct import pack
from types import SimpleNamespace
from unittest.mock import patch

from controller.updates.package import build_package
from controller.updates.session import UpdateState
from controller.updates.signing_key import encode_public_key
from hil.emulator import Testbed
from hil.emulator.testbed import KEY
from hil.flashing import image
from hil.flashing.inspection import MAIN, MAIN_FILE
from hil.flashing.settings import FlashOptions, make_settings
from node_agent.core.agent import Agent
from node_agent.core.sampler import Sampler
from node_agent.settings import FIRMWARE, HOME, KEY_FILE, SETTINGS_FILE, STATE_DIRECTORY
from node_agent.update.updater import PUBLIC_KEY_FILE
from protocol import config, frames, link, packets
from testing.chip.machine import ESP32_FREE_HEAP, Chip
from testing.paths import ROOT
from testing.testbeds import make_mesh
from testing.update_motes import UpdatableMote, get_signing_key, run_until, start_transfer, survey_mote

RELAY, PARENT, CHILD = 2, 1, 6
RELAY_SQL = """SELECT nodeid % 3 AS zone, AVG(temperature), MAX(light), COUNT(*) FROM sensors
               GROUP BY nodeid % 3 SAMPLE PERIOD 5 min"""
BATCH_SQL = "SELECT nodeid, temperature, light FROM sensors SAMPLE PERIOD 2 min REPORT EVERY 20 min"
SECOND_SQL = "SELECT nodeid, temperature FROM sensors SAMPLE PERIOD 5 min"
PERIOD_MS = 300_000
TRIAL_S = 5
OPTIONS = FlashOptions(sensors=("temperature=adc:3", "light=adc:4"))
_MAX_ROUNDS = 300
_LINKS = ((1, 2), (1, 3), (2, 4), (2, 5), (2, 6), (3, 4), (3, 5))


def list_board_files(options=OPTIONS, address=RELAY):
    """Return the files that `motewise flash` writes, by path."""
    settings = make_settings(options, address, "esp32c3")
    return image.build_image(settings) | {
        SETTINGS_FILE: json.dumps(settings).encode(),
        KEY_FILE: KEY,
        f"{HOME}/{PUBLIC_KEY_FILE}": encode_public_key(get_signing_key()),
        MAIN_FILE: MAIN,
    }


def run_until_retained(testbed, address, is_expected):
    """Return what mote `address` retains in the first deep sleep whose saved state `is_expected`."""
    board, sleeps, suspend = testbed.world.get_board(address), [], Sampler.suspend

    def suspend_and_record(sampler, wait_ms, max_bytes):
        state = suspend(sampler, wait_ms, max_bytes)
        if state and sampler._board is board and not sleeps and is_expected(state):
            request = {"state": state.hex(), "wait_ms": wait_ms, "ticks_ms": board.ticks_ms()}
            sleeps.append(SimpleNamespace(request=request, files=dict(board.storage.files), address=address))
            testbed.world.scheduler.halt()
        return state

    with patch.object(Sampler, "suspend", suspend_and_record):
        for _ in range(_MAX_ROUNDS):
            testbed.run_for(PERIOD_MS)
            if sleeps:
                return sleeps[0]
    raise AssertionError(f"mote {address} did not enter the expected sleep in {_MAX_ROUNDS} rounds")


def start_query(sql, links=_LINKS, readings=None):
    testbed = Testbed(make_mesh(links, 0.9, radio="esp32"), conditions="ideal", readings=readings)
    testbed.add_query(sql)
    return testbed


def run_until_asleep(sql, address=RELAY, sample_only=False, readings=None):
    """Return a testbed in which mote `address` has just entered deep sleep, and what that mote retains."""
    testbed = start_query(sql, readings=readings)

    def is_expected(state):
        is_agent = testbed.world.get_board(address).agent
        return is_agent and (state[0] == config.SAMPLE_ONLY) == sample_only and len(testbed.answers) >= 12

    return testbed, run_until_retained(testbed, address, is_expected)


def power_on(chip, task="power_on", inputs=None, limit_ms=3 * PERIOD_MS, cause="PWRON_RESET", **kwargs):
    return chip.run(task, inputs, cause=cause, rtc_memory="", time_ms=0, limit_ms=limit_ms, **kwargs)


def put_to_sleep(chip, retained, options=OPTIONS, **kwargs):
    """Flash `chip`, boot it, and return the run that ends in a deep sleep with the `retained` state."""
    state_files = {f"{STATE_DIRECTORY}/{name}": data for name, data in retained.files.items()}
    chip.write_files(list_board_files(options, retained.address) | state_files)
    run = power_on(chip, "suspend", limit_ms=1 << 33, **retained.request, **kwargs)
    assert run.power_cut or run.ending == "DeepSleep", run.output
    return run


def wake(chip, previous, task="power_on", inputs=None, free_heap=ESP32_FREE_HEAP, **kwargs):
    """Boot `chip` at the end of the deep sleep with which the run `previous` ended."""
    state = {"rtc_memory": previous.rtc_memory, "time_ms": previous.time_ms, "limit_ms": 3 * PERIOD_MS}
    return chip.run(task, inputs, free_heap=free_heap, cause="DEEPSLEEP_RESET", **state, **kwargs)


@cache
def _compile_unlinked_modules():
    files = [file for package in ("node_agent", "protocol") for file in (ROOT / package).rglob("*.py")]
    return {
        str(file.relative_to(ROOT).with_suffix(".mpy")): image.run_mpy_cross(
            file.read_bytes(), file.name, "-O0"
        )
        for file in files
    }


def run_check(module, function, settings):
    """Run a function of tests/node_agent/checks. `settings` is the JSON that `rig.load_settings` reads."""
    inputs = {**_compile_unlinked_modules(), "settings.json": settings}
    with Chip() as chip:
        return chip.run("check", inputs, heap_bytes=0x100000, module=module, function=function)


def record_update(files, new_image):
    """Return the requests that bring a board with `files` to the trial of `new_image`, and those that end it.

    Each is in the form that device/update.py reads.
    """
    mote = UpdatableMote({path.removeprefix(HOME + "/"): data for path, data in files.items()}, FIRMWARE)
    handle_request, requests = mote.handle_request, []
    mote.handle_request = lambda data: requests.append(bytes((len(data),)) + data) or handle_request(data)
    package = build_package(survey_mote(mote).inventory, new_image, get_signing_key(), TRIAL_S)
    requests.clear()
    session = run_until(UpdateState.ON_TRIAL, start_transfer(package.data, mote), mote)
    transfer = b"".join(requests)
    requests.clear()
    run_until(UpdateState.DONE, session, mote)
    return transfer, b"".join(requests)


class InputRecorder:
    """Records the inputs of the next agent on `board` for device/replay.py, and keeps it from deep sleep."""

    def __init__(self, world, board):
        self.trace, self.sent, self.last_frame = bytearray(), sha256(), b""
        self.frame_count = 0
        self._board, self._make_agent = board, world.make_agent
        world.make_agent = self._create_agent

    def write_record(self, kind, data=b""):
        self.trace += kind + bytes((len(data),)) + data

    def get_recording(self, retained):
        return SimpleNamespace(retained=retained, trace=bytes(self.trace), digest=self.sent.hexdigest())

    def _wrap_input(self, kind, encode, function):
        def call_and_record(*args):
            value = function(*args)
            self.write_record(kind, encode(value))
            return value

        return call_and_record

    def _create_agent(self, board, *args, **kwargs):
        if board is not self._board:
            return self._make_agent(board, *args, **kwargs)
        send, get_spent_j = board.send, board.get_spent_j

        def record_frame(frame, receiver):
            self.sent.update(frame)
            self.last_frame, self.frame_count = frame, self.frame_count + 1
            send(frame, receiver)

        # The board itself reads its ticks only through its clock.
        board.ticks_ms = self._wrap_input(b"t", lambda ticks: pack("<I", ticks), board.ticks_ms)
        board.urandom = self._wrap_input(b"r", bytes, board.urandom)
        board.sensors.read = self._wrap_input(b"v", lambda value: pack("<f", value), board.sensors.read)
        board.get_spent_j = self._wrap_input(
            b"v", lambda value: pack("<f", value), lambda: get_spent_j() // 1
        )
        board.send, board.gauge = record_frame, False
        agent = Agent(board, *args, **kwargs)
        poll, on_radio = agent.poll, agent.on_radio
        agent.poll = lambda: self.write_record(b"p") or poll()
        agent.on_radio = lambda frame: self.write_record(b"f", frame) or on_radio(frame)
        agent.suspend = lambda *_: None
        return agent


def _fill_queue(board, recorder, sender, make_packets):
    """Send frames to `board` as `sender`, until it answers that it is busy."""
    security = frames.FrameSecurity(KEY, sender, bytes(frames.SEED_BYTES))
    board.poll()  # Brings its clock up to date.
    for index in count():
        body = b"\0" + packets.encode(make_packets(index), sender)
        board.receive(security.seal(frames.DATA, board.address, board.agent.clock.now // 1000, body))
        answer = security.open(recorder.last_frame)
        assert answer.kind == frames.ACK and answer.body[0] & 3 in (link.ACCEPTED, link.BUSY)
        if answer.body[0] & 3 == link.BUSY:
            return


@cache
def record_relay(round_count):
    """Emulate a relay that wakes, runs `round_count` rounds, takes a new table, and has both queues filled.

    The trace asks for a sample of the heap after each of those rounds, after the table, and when full.
    """
    testbed, retained = run_until_asleep(RELAY_SQL)
    world, board = testbed.world, testbed.world.get_board(RELAY)
    recorder = InputRecorder(world, board)
    testbed.run_for(PERIOD_MS // 2)
    for _ in range(round_count):
        testbed.run_for(PERIOD_MS)
        recorder.write_record(b"m")
    second_query = testbed.add_query(SECOND_SQL)
    while sum(answer.query == second_query for answer in testbed.answers) < 2:
        testbed.run_for(PERIOD_MS)
    recorder.write_record(b"m")
    world.set_link(PARENT, RELAY, 0, 0)
    # The smallest partial results and the largest messages take the most heap for what they are counted as.
    _fill_queue(
        board,
        recorder,
        CHILD,
        lambda index: [
            packets.PartialResult(1, index, channel, CHILD, [CHILD], bytes(7), 1) for channel in range(8)
        ],
    )
    _fill_queue(
        board, recorder, PARENT, lambda index: [packets.DownPacket([2 * 99], bytes([index + 1]) * 200)]
    )
    recorder.write_record(b"m")
    testbed.run_for(2 * PERIOD_MS)
    return recorder.get_recording(retained)


def replay_relay(chip, asleep, recording, free_heap):
    """Return the run of `recording` after the deep sleep `asleep`. Its `digest` is None after a crash."""
    run = wake(chip, asleep, "replay", {"trace": recording.trace}, free_heap)
    run.digest = getattr(run, "digest", None)
    return run
