"""Drives `testing/log_board.py`, with a table of five sensors that the controller has built."""

import json
import subprocess
from contextlib import contextmanager
from functools import cache

from hil.emulator import Testbed
from protocol.operand import OperandMetadata
from protocol.series import decode_value
from testing.paths import ROOT
from testing.testbeds import make_mesh

ADDRESS = 2
PERIOD_MS = 300_000
FIRST_ROUND = 5_900_000
"""A round shortly after the emulator's start."""
BLOCK_BYTES = 4096

_SQL = "SELECT nodeid, a, b, c, d, e FROM sensors SAMPLE PERIOD "
_HEAP_BYTES = 260_000  # The unlinked sources take half. The log of 30 days is larger than all of it.


@cache
def build_table_file(period):
    testbed = Testbed(make_mesh([(1, ADDRESS)]), conditions="ideal")
    testbed.add_query(_SQL + period)
    while not testbed.answers:
        testbed.run_for(10_000)
    return testbed.world.get_board(ADDRESS).storage.files["table"]


def list_expected_rows(rounds):
    return [(round, [ADDRESS, *(round % 9973 + index / 4 for index in range(5))]) for round in rounds]


class LogBoard:
    """Call it with the name and the arguments of a method of the script's `Board`."""

    def __init__(self, process, image):
        self._process, self.image = process, image

    def __call__(self, *command):
        return self._request(*command)[-1]

    def _request(self, *command):
        print(json.dumps(command), file=self._process.stdin, flush=True)
        replies = []
        while (line := self._process.stdout.readline()) != "\n":
            if not line or line.startswith("Traceback"):
                self._process.stdin.close()
                raise AssertionError(line + self._process.stdout.read())
            replies.append(json.loads(line))
        return replies

    def install_table(self, period="5 min"):
        assert self("write_file", "table", build_table_file(period).hex())

    def iter_power_cuts(self, *command):
        """Run `command`. Then set the image to what a power cut in each write leaves, and yield."""
        contents = bytearray(self.image.read_bytes())
        for position, digits in self._request(*command)[:-1]:
            data = bytes.fromhex(digits)
            contents[position : position + len(data) // 2] = data[: len(data) // 2]
            self.image.write_bytes(contents)
            yield
            contents[position : position + len(data)] = data
        self.image.write_bytes(contents)

    def read_rows(self):
        """Return each round of the log with its row."""
        rows = []
        for round, digits in self._request("print_values")[:-1]:
            operand = decode_value(bytes.fromhex(digits), 0, round, 0, ADDRESS).operand
            rows += [(round, row) for row in OperandMetadata().decode([operand], 6)]
        return rows


@contextmanager
def start_log_board(interpreter, image, block_count=0):
    """With `block_count`, `image` is first created and formatted."""
    command = [interpreter, "-X", f"heapsize={_HEAP_BYTES}", "testing/log_board.py", image]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, cwd=ROOT, text=True, **pipes) as process:
        try:
            board = LogBoard(process, image)
            if block_count:
                image.write_bytes(b"\xff" * BLOCK_BYTES * block_count)
                board("format")
            yield board
        finally:
            process.kill()
