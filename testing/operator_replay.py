"""A MicroPython script that replays recorded operator calls and prints each output."""

import json
import struct
import sys

sys.path.insert(0, ".")

from protocol.operators import Operator, merge_partials


def to_float32(value):
    return struct.unpack("<f", struct.pack("<f", value))[0]


class ReplayedMote:
    """Returns the recorded results, and fails on any call that differs from the recording."""

    def __init__(self, round, io_calls):
        self.round, self.io_calls = round, io_calls

    def __getattr__(self, method):
        def replay_call(name, *_):
            recorded = self.io_calls.pop(0)
            assert recorded[:2] == [method, name], recorded
            return recorded[2]

        return replay_call


running = {}
with open(sys.argv[1]) as lines:
    for line in lines:
        call = json.loads(line)
        code = bytes.fromhex(call["code"])
        inputs = [[bytes.fromhex(partial) for partial in partials] for partials in call["inputs"]]
        if "host" in call:
            if call["host"] not in running:
                running[call["host"]] = Operator(code, to_float32)
            output = running[call["host"]].run(inputs, ReplayedMote(call["round"], call["asked"]))
            assert not call["asked"]
        else:
            output = merge_partials(code, inputs[0], to_float32)
        print(output.hex())
