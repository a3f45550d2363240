"""A mote's sampler and reading log on littlefs in an image file. Runs under MicroPython.

`micropython log_board.py IMAGE` reads one JSON command a line. An empty line ends the JSON lines of a reply.
"""

import gc
import json
import sys
from hashlib import sha256

import vfs

sys.path += [".", "hil/processes/device"]
# In this order, since the imports otherwise nest more deeply than a 32-bit interpreter's stack allows.
for name in ("protocol.operators", "protocol.table", "protocol.packets"):
    __import__(name)

from flash import BLOCK_BYTES, FileFlash  # noqa: E402

from node_agent.core.rounds import list_rounds  # noqa: E402
from node_agent.core.sampler import Sampler  # noqa: E402
from node_agent.storage import Storage  # noqa: E402

ADDRESS = 2
MOUNT_POINT = "/board"


class CountingFlash(FileFlash):
    """If `is_traced`, it prints the position and the data of each write, an erase included."""

    step_count, is_traced = 0, False

    def writeblocks(self, block, data, offset=0):
        super().writeblocks(block, data, offset)
        self.step_count += 1
        board.erase_counts[block] += len(data) == BLOCK_BYTES
        if self.is_traced:
            print(json.dumps([block * BLOCK_BYTES + offset, data.hex()]))


class Board:
    """Also serves as its sensors. Sensor `a` reads the round modulo 9973, and each later letter 0.25 more."""

    uplink = battery = None

    def __init__(self):
        self.sensors, self.storage = self, Storage(MOUNT_POINT + "/motewise/state")
        self.erase_counts, self._flash = [0] * 512, None

    def ticks_ms(self):
        return 0

    def read(self, name):
        return self._round % 9973 + (ord(name) - ord("a")) / 4

    def _mount(self):
        if self._flash:
            vfs.umount(MOUNT_POINT)
        self._flash = CountingFlash(sys.argv[1])
        vfs.mount(vfs.VfsLfs2(self._flash), MOUNT_POINT)

    def format(self):
        flash = FileFlash(sys.argv[1])
        vfs.VfsLfs2.mkfs(flash)
        for path in ("/motewise", "/motewise/state"):
            vfs.VfsLfs2(flash).mkdir(path)

    def write_file(self, name, digits):
        self._mount()
        return self.storage.write(name, bytes.fromhex(digits))

    def fill_file_system(self):
        """Leave no block free."""
        self._mount()
        for index in range(512):
            if not self.storage.append(f"filler/{index}", bytes(BLOCK_BYTES // 2)):
                break

    def boot(self, round):
        """Boot cold, and set the clock to the start of `round`."""
        self._mount()
        self._sampler = sampler = Sampler(self, ADDRESS, None, None)
        table = sampler.tables.activate_next()
        self._job, self._period_ms, self._round = table.jobs[0].row, table.superframe.slotframe_ms, round
        sampler.clock.synchronise(round * self._period_ms, 0)
        sampler.log.on_clock_step()

    def _sample_round(self):
        """Return the partial results that are due to be sent."""
        sampler = self._sampler
        sampler.buffers.io.clear_samples()
        for round in list_rounds(sampler.tables.current, self._round):
            round.sample(sampler.buffers, self._period_ms)
        sampler.clock.advance(self._period_ms, False)
        self._round += 1
        return sampler.buffers.close_rounds(None)

    def list_sent_rounds(self, round_count):
        return [partial.round for _ in range(round_count) for partial in self._sample_round()]

    def run_outage(self, round_count):
        """Sample without receipts, with a deep sleep after each write. Return the live heap in bytes."""
        for _ in range(round_count):
            self._sample_round()
            self._sampler.log.poll()
            if self._flash.step_count:
                saved, self._sampler = self._sampler.save(), None
                self._mount()
                self._sampler = Sampler(self, ADDRESS, None, saved)
        gc.collect()
        return gc.mem_alloc()

    def flush_rounds(self, round_count, receipt_digits=""):
        """Sample, apply the receipt, and move the rest to flash. Print the writes."""
        for _ in range(round_count):
            self._sample_round()
        self._sampler.log.on_receipt(bytes.fromhex(receipt_digits))
        self._flash.is_traced = True
        self._sampler.log.compact(0)

    def print_values(self):
        """Print each round and its value. Return the time before which rounds may have been dropped."""
        log, job = self._sampler.log, self._job
        channel = self._sampler.tables.current.jobs[0].operators[0].channel
        for round, value in log.iter_values(job.tag, channel, job.first_round, 0, self._period_ms, [0, 0]):
            print(json.dumps([round, value.hex()]))
        return log.get_dropped_until_s()

    def list_files(self):
        return {name: self.storage.get_size("log/" + name) for name in self.storage.list_files("log")}

    def hash_files(self):
        self._mount()
        names = self.storage.list_files("log")
        return {name: sha256(self.storage.read("log/" + name)).digest().hex() for name in names}

    def get_erase_counts(self):
        return self.erase_counts


board = Board()
while line := sys.stdin.readline():
    command, *arguments = json.loads(line)
    print(json.dumps(getattr(board, command)(*arguments)) + "\n")
