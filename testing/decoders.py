"""Every decoder of external bytes. Each may raise FormatError, and no other exception.

The property tests call them; `python -m testing.decoders [libFuzzer flags]` fuzzes them with atheris.
"""

import sys
from contextlib import nullcontext, suppress

if __name__ == "__main__":
    import atheris

with (
    atheris.instrument_imports(["protocol", "node_agent", "controller.control"])
    if __name__ == "__main__"
    else nullcontext()
):
    from hil.benches.emulated import BitReadings
    from hil.emulator.testbed import KEY, Testbed
    from protocol import frames, messages, operators, packets, patch, serial_framing, table
    from protocol.wire import FormatError
    from testing.testbeds import DIAMOND, make_mesh, start_testbed

SQL = "SELECT AVG(bit), STDDEV(bit) FROM sensors WHERE bit > 1 GROUP BY nodeid % 2 SAMPLE PERIOD 30 s"


class StubOperatorIO:
    round = 3

    def read(self, name):
        return 1.5

    def count_events(self, name):
        return 0

    def run_command(self, name, argument):
        pass

    def call_operator(self, name, arguments):
        return None


def decode_table(data):
    decoded = table.Table(data, 4)
    decoded.verify()
    for job in decoded.jobs:
        job.get_steps(7)


def run_operator(data):
    code, _, partial = data.partition(b"\xff\xfe")
    operators.Operator(code).run([[partial] if partial else []] * 2, StubOperatorIO())


def run_merge(data):
    rule, *partials = data.split(b"\xff\xfe")
    operators.merge_partials(rule, partials)


def make_frame_security(address, session=9):
    return frames.FrameSecurity(KEY, address, bytes((session,)) * frames.SEED_BYTES)


DECODERS = {
    "frame": make_frame_security(1).open,
    "serial": lambda data: serial_framing.Decoder().feed(data),
    "datagram": lambda data: packets.decode(data, 4),
    "table": decode_table,
    "patch": lambda data: patch.apply_patch(bytes(range(100)), data, 200),
    "operator": run_operator,
    "merge": run_merge,
    "batch": messages.Batch.decode,
    "beacon": messages.Beacon.decode,
    "report": messages.Report.decode,
    "description": messages.Description.decode,
    "links": messages.SurveyResult.decode,
}


class FrameInjector:
    """Sends any frame body under the network key to a running mote or controller, like faulty firmware."""

    def __init__(self):
        self._start_testbed()

    def _start_testbed(self):
        self.testbed, self._frame_count = (
            start_testbed(make_mesh(DIAMOND, radio="esp32-c3"), SQL, discover=True),
            0,
        )

    def _seal_frame(self, kind, sender, receiver, body):
        self._frame_count += 1
        if self._frame_count > 250:
            self._start_testbed()
        return make_frame_security(sender, self._frame_count).seal(
            kind, receiver, self.testbed.wall_ms // 1000, body
        )

    def send_to_mote(self, data):
        kind = data[0] % 8 if data else 0
        frame = self._seal_frame(kind, 9, frames.BROADCAST if kind == frames.BEACON else 4, data[1:200])
        self.testbed.world.get_board(4).receive(frame)
        self.testbed.run_for(300)

    def send_to_controller(self, data):
        batch = messages.Batch(
            watermark_ms=self.testbed.wall_ms, delays_ms=[0], senders=[2], datagrams=[data[:200]]
        )
        self.testbed.send_to_controller(
            1, self._seal_frame(frames.CONTROL, 1, frames.CONTROLLER, b"\0" + batch.encode())
        )
        self.testbed.run_for(300)


def capture_valid_inputs():
    """Return valid inputs for each decoder, captured from an emulated run."""
    captured = []
    testbed = Testbed(make_mesh(DIAMOND), readings=BitReadings(), discover=True, conditions="ideal")
    testbed.world.medium.tap = lambda address, frame: captured.append(frame) or [frame]
    receive, testbed.send_to_controller = (
        testbed.send_to_controller,
        lambda gateway, frame: captured.append(frame) or receive(gateway, frame),
    )
    testbed.add_query(SQL)
    while len(testbed.answers) < 3:
        testbed.run_for(30_000)
    decoded = [make_frame_security(1).open(frame) for frame in captured]
    batches = [
        item.body[1:] for item in decoded if (item.kind, item.receiver) == (frames.CONTROL, frames.CONTROLLER)
    ]
    datagrams = [datagram for batch in batches for datagram in messages.Batch.decode(batch).datagrams]
    received = [packet for datagram in datagrams for packet in packets.decode(datagram, 2)]
    partial = max((item.operand for item in received if isinstance(item, packets.PartialResult)), key=len)

    def get_messages(kind):
        return [
            item.message[1:]
            for item in received
            if isinstance(item, packets.UpPacket) and item.message[0] == kind.KIND
        ]

    def subsample_items(items):
        return items[:: len(items) // 30 + 1]

    deployment = testbed.controller.plan.deployment
    bundle = deployment.jobs[0].bundle
    leaf, root = bundle.dag.order[0].id, bundle.dag.order[1].id
    beacons = [item for item in decoded if item.kind == frames.BEACON]
    data_frames = [
        item for item in decoded if item.kind >= frames.DATA and item.receiver != frames.CONTROLLER
    ]
    return {
        "frame": captured[:3],
        "serial": [serial_framing.encode(captured[0])],
        "datagram": datagrams,
        "table": list(deployment.tables.values()),
        "patch": [patch.create_patch(bytes(range(100)), bytes(range(40, 130)))],
        "operator": [bundle.get_code(leaf, 4), bundle.get_code(root, 1) + b"\xff\xfe" + partial],
        "merge": [b"\xff\xfe".join((bundle.get_merge_rule(leaf), partial, partial))],
        "batch": subsample_items(batches),
        "beacon": [item.body for item in subsample_items(beacons)],
        "report": get_messages(messages.Report),
        "description": get_messages(messages.Description),
        "links": get_messages(messages.SurveyResult),
        "mote": [bytes((item.kind,)) + item.body for item in subsample_items(data_frames) + beacons[-3:]],
        "controller": subsample_items(datagrams),
    }


def main():
    from pathlib import Path
    from tempfile import mkdtemp

    injector, corpus = FrameInjector(), Path(mkdtemp())
    targets = {**DECODERS, "mote": injector.send_to_mote, "controller": injector.send_to_controller}
    calls, valid_inputs = list(targets.values()), capture_valid_inputs()
    for number, name in enumerate(targets):
        for index, data in enumerate(valid_inputs[name]):
            (corpus / f"{name}-{index}").write_bytes(bytes((number,)) + data)

    def fuzz_one_input(data):
        if data:
            with suppress(FormatError) if data[0] % len(calls) < len(DECODERS) else nullcontext():
                calls[data[0] % len(calls)](data[1:])

    atheris.Setup([sys.argv[0], str(corpus), *sys.argv[1:]], fuzz_one_input)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
