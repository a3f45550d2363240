"""Fake agents that operate an emulated board from a script."""

from dataclasses import replace

from hil.emulator import Conditions, World
from hil.emulator.testbed import KEY
from protocol import frames
from testing.testbeds import make_mesh

HOUR_MS, DAY_MS = 3_600_000, 86_400_000
NO_FADES = replace(Conditions.field, fade_s=0)
EXACT_CLOCKS = replace(NO_FADES, clock_ppm=0, wander_ppm=0, sleep_error_ppm=0, crystal_ppm=0)


class ScriptedAgent:
    """A fake agent that runs a generator, which operates the board and yields wait times in ms."""

    purpose, listening = "control", False

    def __init__(self, board, script, saved):
        self.board, self.saved, self.received, self.retained = board, saved, [], None
        self._steps, self._due = script(self), board.ticks_ms()

    def listen(self, purpose):
        self.listening, self.purpose = bool(purpose), purpose or self.purpose
        self.board.radio.listen(self.listening)

    def send(self, receiver, kind=frames.DATA, size=40):
        ends = self.board.address.to_bytes(2, "big") + receiver.to_bytes(2, "big")
        self.board.radio.send((bytes([kind]) + ends).ljust(size, b"\0"), receiver)

    def poll(self):
        now = self.board.ticks_ms()
        if not 0 < (self._due - now) % 2**30 < 2**29:
            self._due = now + next(self._steps, 100 * HOUR_MS)
        return (self._due - now) % 2**30

    def on_radio(self, frame):
        self.received.append((self.board.clock.get_local_ms(self.board._scheduler.now), frame))

    def suspend(self, wait_ms, max_bytes):
        self.board.max_bytes = max_bytes
        return self.retained


def make_scripted_world(scripts, conditions, pairs=((1, 2),), radio="esp32-c3", seed=0, **kwargs):
    def make_agent(board, address, key, sleeps, narrow, saved=None):
        return ScriptedAgent(board, scripts.get(address, lambda agent: iter(())), saved)

    world = World(
        make_mesh(pairs, radio=radio, **kwargs), KEY, conditions=conditions, make_agent=make_agent, seed=seed
    )
    world.run_until(50)
    return world


def listen_forever(agent):
    agent.listen("guard")
    yield from ()


def make_sender(to, count, gap_ms=100):
    def run_script(agent):
        agent.listen("data")
        yield 100
        for _ in range(count):
            agent.send(to)
            yield gap_ms

    return run_script


def make_sleeper(wakes):
    def run_script(agent):
        board = agent.board
        wakes.append((board._scheduler.now, board.ticks_ms(), agent.saved, board.battery.get_spent_j()))
        agent.retained = b"%d" % len(wakes)
        yield 300_000

    return run_script
