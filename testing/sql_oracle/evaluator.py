"""Run a compiled DAG without radios. Partial results are merged along a random tree."""

import random
import struct
from ast import literal_eval
from types import NoneType

import numpy as np

from controller.network.model import Links, Network, Node
from controller.network.radios import RADIOS
from controller.query import compile_query
from protocol.machine import TIME
from protocol.operators import Operator, merge_partials

START_S = 1_800_000_000
"""2027-01-15 08:00:00 UTC."""


def to_float32(value):
    return struct.unpack("<f", struct.pack("<f", value))[0] if abs(value) < 3.4e38 else value


def build_network(motes, base=0, has_link=lambda a, b: True, **kwargs):
    """`motes` maps each id to its attributes. Nodes are in a line, 10 m apart, starting with the base."""
    nodes = [Node(base, 1.0, 0.0, 0.0)]
    nodes += [
        Node(id, 1.0, 10.0 * index, 0.0, attributes)
        for index, (id, attributes) in enumerate(motes.items(), 1)
    ]
    pairs = [(a, b) for a in range(len(nodes)) for b in range(len(nodes)) if a != b and has_link(a, b)]
    ends = np.array(pairs, dtype=np.int64).reshape(-1, 2)
    return Network(
        tuple(nodes), (base,), Links(ends[:, 0], ends[:, 1], np.ones(len(ends))), RADIOS["flat"], **kwargs
    )


BUILDING = build_network(
    {
        1: {"floor": 1, "room": "hall"},
        2: {"floor": 1, "room": "lab"},
        3: {"floor": 2, "room": "lab"},
        4: {"floor": 2, "room": "lab"},
        5: {"floor": 7, "room": "attic"},
        6: {},
    }
)


class FakeMote:
    """The operator I/O interface of one mote, backed by a `DagRunner`."""

    def __init__(self, id, runner):
        self.id, self.runner = id, runner

    @property
    def round(self):
        return self.runner.round

    def read(self, name):
        if name == TIME:
            return START_S + self.round * (getattr(self.runner.programs, "period_ms", 0) or 0) // 1000
        self.runner.sampled.append((self.id, name))
        return self.runner.sense(self.round, self.id, name)

    def count_events(self, name):
        return sum(round <= self.round for round, *key in self.runner.events if key == [self.id, name])

    def run_command(self, name, argument):
        self.runner.commands.append((self.round, self.id, name, argument))

    def call_operator(self, name, arguments):
        assert self.id not in self.runner.network.bases, "the controller has no custom operators"
        return self.runner.operators[name](*arguments)


def _is_plain_data(state):
    return (
        all(map(_is_plain_data, state))
        if type(state) in (list, tuple)
        else type(state) in (NoneType, int, float)
    )


class DagRunner:
    """Runs a DAG. `sense(round, mote, name)` returns readings, and `events` are (round, mote, name).

    If `sleeps` is set, only an operator's retained state survives between rounds.
    """

    def __init__(self, programs, network, sense, events=(), operators=None, sleeps=False):
        self.programs, self.network, self.sense = programs, network, sense
        self.events, self.operators, self.sleeps = events, operators, sleeps
        self.round, self.silent = -1, set()
        self.sampled, self.commands, self.running = [], [], {}
        self.random, self.merges = random.Random(1), True

    def _run_vertex(self, vertex, host, inputs):
        if (vertex.id, host) not in self.running:
            self.running[vertex.id, host] = Operator(self.programs.get_code(vertex.id, host), to_float32)
        elif self.sleeps:
            retained = literal_eval(repr(self.running[vertex.id, host].state))
            assert all(type(index) is int and _is_plain_data(state) for index, state in retained.items())
            self.running[vertex.id, host] = Operator(self.programs.get_code(vertex.id, host), to_float32)
            self.running[vertex.id, host].state.update(retained)
        return self.running[vertex.id, host].run(inputs, FakeMote(host, self))

    def _run_distributed(self, vertex):
        partials = [
            ([mote], self._run_vertex(vertex, mote, []))
            for mote in vertex.distributed.keys
            if mote not in self.silent
        ]
        for _ in range(self.random.randrange(len(partials) or 1) if self.merges else 0):
            self.random.shuffle(partials)
            (left_ids, left), (right_ids, right) = partials.pop(), partials.pop()
            partials.append(
                (
                    left_ids + right_ids,
                    merge_partials(self.programs.get_merge_rule(vertex.id), [left, right], to_float32),
                )
            )
        for sources, partial in partials:
            assert len(partial) <= vertex.distributed.count_bytes(sources), "a partial is larger than planned"
        return [partial for _, partial in partials]

    def run_round(self):
        """Run the next round. Return each vertex's partial results, or None within a stride."""
        self.round += 1
        dag, values = self.programs.dag, {}
        ends_stride = self.round % self.programs.stride == self.programs.stride - 1
        for vertex in dag.order:
            if vertex.distributed:
                values[vertex.id] = self._run_distributed(vertex)
            elif vertex.id in self.programs.programs and (
                ends_stride or (vertex.hosts and not vertex.operands)
            ):
                host = (
                    (vertex.hosts or (self.network.motes[0].id,))[0] if vertex.size else self.network.bases[0]
                )
                host = self.network.points.get(host, (host,))[0]
                value = self._run_vertex(vertex, host, [values[operand] for operand in vertex.operands])
                assert (
                    not vertex.size
                    or len(value) <= self.programs.get_size_bytes(vertex.id)
                    or host in self.network.bases
                )
                values[vertex.id] = [] if host in self.silent else [value]
        return values if ends_stride else None

    def run_rounds(self, rounds):
        """Run `rounds` rounds, and return the results of `Query.read` by round."""
        answers = {}
        for _ in range(rounds):
            if (values := self.run_round()) and self.programs.has_answer(self.round):
                answers[self.round] = self.programs.read(values[self.programs.dag.root][0])
        return answers


def evaluate_query(text, sense, rounds=1, network=BUILDING, **kwargs):
    """Return the rows of each answer by round, and assert that every answer is complete."""
    query = compile_query(text, network)
    answers = DagRunner(query, network, sense, **kwargs).run_rounds(rounds)
    assert all(answer[1:] == (query.expected, False) for answer in answers.values())
    return {round: rows for round, (rows, _, _) in answers.items()}
