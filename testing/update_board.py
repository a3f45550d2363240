"""A board that boots through the real main.py, on littlefs in RAM. Runs under MicroPython.

`micropython update_board.py` reads a JSON object of files, then one command a line, and replies in JSON.
"""

import json
import os
import sys
from hashlib import sha256

import vfs

BLOCK_BYTES = 4096
BLOCKS = 96
ERASED = b"\xff" * BLOCK_BYTES


class RamFlash:
    """While `cuts` is a list, each write appends the contents that a power cut in mid-write would leave."""

    def __init__(self):
        self.blocks = [ERASED] * BLOCKS
        self.cuts, self.erase_count = None, 0

    def readblocks(self, block, buffer, offset=0):
        buffer[:] = memoryview(self.blocks[block])[offset : offset + len(buffer)]

    def writeblocks(self, block, data, offset=0):
        old = self.blocks[block]
        if self.cuts is not None:
            half = len(data) // 2
            self.blocks[block] = old[:offset] + bytes(data[:half]) + old[offset + half :]
            self.cuts.append(list(self.blocks))
        self.blocks[block] = old[:offset] + bytes(data) + old[offset + len(data) :]

    def ioctl(self, operation, block):
        if operation == 6:
            self.erase_count += 1
            self.writeblocks(block, ERASED)
        return {4: BLOCKS, 5: BLOCK_BYTES}.get(operation, 0)


class Reset(BaseException):
    pass


class Board:
    """Also replaces `machine` and `time`. The images' boot.py calls `on_running` and returns."""

    PWRON_RESET, HARD_RESET, WDT_RESET, DEEPSLEEP_RESET = 1, 2, 3, 4

    def __init__(self, files):
        self.chip, self.now_s, self.history = RamFlash(), 0, []
        sys.modules["machine"] = sys.modules["time"] = self
        vfs.VfsLfs2.mkfs(self.chip)
        self._mount()
        for path, content in files.items():
            for end in range(1, len(path)):
                if path[end] == "/" and not _path_exists(path[:end]):
                    os.mkdir(path[:end])
            with open(path, "wb") as file:
                file.write(bytes.fromhex(content))
        os.mkdir("/motewise/state")

    def reset_cause(self):
        return self._cause

    def reset(self):
        raise Reset

    def WDT(self, timeout):
        return self

    def feed(self):
        pass

    def time(self):
        return self.now_s

    sleep_ms = time_ns = None  # The boot file imports them.

    def ticks_ms(self):
        return (1000 * self.now_s - 5000) % (1 << 30)

    def ticks_diff(self, later, earlier):
        return (later - earlier) % (1 << 30)

    def on_running(self, image, watch):
        self._image, self._watch = image, watch
        self._loaded = sorted(name for name in sys.modules if name.startswith("node_agent"))

    def _mount(self):
        vfs.umount("/")
        vfs.mount(vfs.VfsLfs2(self.chip), "/")
        os.chdir("/")

    def boot(self, cause):
        """Return the image that finally runs, and the modules that were loaded for it."""
        for _ in range(6):
            self._cause, self._image = cause, None
            self._mount()
            sys.path[:] = ["", "/lib"]
            for name in list(sys.modules):
                if name not in ("machine", "time"):
                    del sys.modules[name]
            try:
                with open("/main.py") as file:
                    exec(file.read(), {})
                return [self._image, self._loaded]
            except Reset:
                cause = self.HARD_RESET
        raise AssertionError("the board is in a reset loop")

    def handle_requests(self, requests):
        from node_agent.update.flash import Flash
        from node_agent.update.updater import Updater

        self.history.append(requests)
        updater = Updater(Flash(), 2, sys.implementation._mpy & 255)
        reply = updater.handle_requests([bytes.fromhex(request) for request in requests])
        if updater.restart:
            self.boot(self.HARD_RESET)
        return reply and reply.hex()

    def stay_awake(self, seconds):
        """Return the image that runs after `seconds`."""
        self.now_s += seconds
        try:
            if self._watch:
                self._watch()
        except Reset:
            self.boot(self.HARD_RESET)
        return self._image

    def sleep_deeply(self, seconds):
        self.now_s += seconds
        return self.boot(self.DEEPSLEEP_RESET)[0]

    def get_installed(self):
        with open("/motewise/settings.json") as file:
            return [self._image, _hash_files("/motewise/lib", ""), json.load(file)]

    def get_erase_count(self):
        return self.chip.erase_count

    def record_cuts(self):
        self.chip.cuts, self.history = [], []

    def replay_cuts(self, resume_every):
        """Boot each recorded cut, and resend the requests after every `resume_every`-th.

        Returns the number of cuts, and the distinct states after booting and after resuming.
        """
        cuts, history, self.chip.cuts = self.chip.cuts, list(self.history), None
        booted, resumed = [], []
        for index, blocks in enumerate(cuts):
            self.chip.blocks = list(blocks)
            self.boot(self.PWRON_RESET)
            _add_unique(booted, self.get_installed())
            if index % resume_every == 0:
                for requests in history:
                    self.handle_requests(requests)
                self.sleep_deeply(1_000_000)
                _add_unique(resumed, self.get_installed())
        return [len(cuts), booted, resumed]


def _add_unique(outcomes, outcome):
    if outcome not in outcomes:
        outcomes.append(outcome)


def _path_exists(path):
    try:
        return os.stat(path)
    except OSError:
        return None


def _hash_files(directory, prefix):
    digests = {}
    for name, kind, *_ in os.ilistdir(directory):
        if kind == 0x4000:
            digests.update(_hash_files(directory + "/" + name, prefix + name + "/"))
        else:
            with open(directory + "/" + name, "rb") as file:
                digests[prefix + name] = sha256(file.read()).digest().hex()
    return digests


board = Board(json.loads(sys.stdin.readline()))
while line := sys.stdin.readline():
    command, *arguments = json.loads(line)
    print(json.dumps(getattr(board, command)(*arguments)))
