"""Functions as strategies. With the radio `flat`, sending or receiving a packet costs 50 µJ of 1 J."""

import itertools
import math
import random
from collections import Counter

import networkx as nx
import numpy as np
import pytest

import motewise
from controller.planning.costs import costs_of
from controller.planning.custom.interface import ProposalError
from controller.planning.problem import Dag, DistributedValue, Job, Problem, Vertex
from controller.planning.strategies import make_plan
from motewise import Proposal

PACKET_J = 50e-6
DIAMOND = nx.Graph([(0, 1), (0, 2), (1, 3), (2, 3)])
DEMANDS = [{"from": 3, "to": 0}]
COUNT = "SELECT COUNT(*), SUM(nodeid) FROM sensors SAMPLE PERIOD 30s"
JOIN = "SELECT a.temperature, b.temperature FROM sensors a, sensors b WHERE a.nodeid = 8 AND b.nodeid = 5"
SUBQUERY = "SELECT nodeid FROM sensors WHERE temperature > (SELECT AVG(temperature) FROM sensors)"
TREE = {3: 1, 1: 0, 2: 0}


def load_graph(graph=DIAMOND, **settings):
    return motewise.load_network(graph, **{"base": 0, "radio": "flat"} | settings)


def load_grid(**settings):
    return load_graph(nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 3)), **settings)


def make_dag(load_limit=None, **detect):
    vertices = [
        {"id": "frame", "size": 4, "hosts": [3]},
        {"id": "detect", "size": 1, "operands": ["frame"], **detect},
        {"id": "answer", "size": 0, "operands": ["detect"]},
    ]
    return {"root": "answer", "vertices": vertices, "load_limit": load_limit}


def plan_result(result, network=None, **work):
    return motewise.plan(network or load_graph(), strategy=lambda task: result, **work)


def find_parents(graph, roots, weight=None):
    paths = nx.multi_source_dijkstra_path(graph, roots, weight=weight or "send_j")
    return {node: path[-2] for node, path in paths.items() if len(path) > 1}


def propose_tree(task):
    return Proposal(trees=dict.fromkeys(task.vertices, find_parents(task.graph, task.bases)))


def make_random_strategy(seed):
    """Return a function that rotates three random placements, with random trees or unmerged paths."""

    def propose_randomly(task):
        generator, proposals = random.Random(seed), []
        for weight in (3, 2, 1):
            placement = {name: generator.choice(v.hosts) for name, v in task.vertices.items() if v.hosts}
            paths, trees = {}, {}
            for name, vertex in task.vertices.items():
                for host in {placement[consumer] for consumer in vertex.consumers}:
                    costs = {edge: generator.random() for edge in task.graph.edges}
                    nx.set_edge_attributes(task.graph, costs, "cost")
                    if generator.random() < 0.6:
                        trees[name] = find_parents(task.graph, [host], "cost")
                    else:
                        sources = vertex.sources or [placement[name]]
                        paths[name] = [nx.shortest_path(task.graph, s, host, "cost") for s in sources]
            proposals.append(Proposal(placement, paths, trees, weight))
        return proposals

    return propose_randomly


def test_input_describes_network_and_work():
    graph = nx.Graph([(0, 1, {"pdr": 0.5}), (1, 3), (7, 8)])
    graph.add_node(1, energy_j=2, round_j=1e-3, pos=(3, 4), room="lab")
    tasks = []
    motewise.plan(load_graph(graph), dag=make_dag(2), strategy=lambda task: tasks.append(task) or Proposal())
    (task,) = tasks
    assert (task.bases, task.load_limit, set(task.graph)) == ((0,), 2, {0, 1, 3})
    expected = {
        "energy_j": 2,
        "round_j": 1e-3,
        "x": 3,
        "y": 4,
        "attributes": {"room": "lab"},
        "absent": False,
    }
    assert (task.graph.nodes[1], task.graph.nodes[0]["energy_j"]) == (expected, math.inf)
    assert task.graph[1][0] == pytest.approx({"pdr": 0.5, "send_j": 4 * PACKET_J, "receive_j": 4 * PACKET_J})
    assert [(name, v.size, v.hosts, v.consumers) for name, v in task.vertices.items()] == [
        ("frame", 4, (3,), ("detect",)),
        ("detect", 1, (0, 1, 3), ("answer",)),
        ("answer", 0, (0,), ()),
    ]


@pytest.mark.parametrize(
    ("result", "relay_share"),
    [
        (Proposal(paths={0: [3, 1, 0]}), 1),
        (Proposal(paths={0: np.array([3, 1, 0])}), 1),
        (Proposal(trees={0: TREE}), 1),
        (Proposal(paths={0: [[3, 1, 0], [3, 2, 0]]}), 1 / 2),
        (Proposal(paths={0: {(3, 1, 0): 0.2, (3, 2, 0): 0.8}}), 4 / 5),
        (Proposal(paths={0: {(3, 1, 0): 0, (3, 2, 0): 1}}), 1),
        ([Proposal(paths={0: [3, relay, 0]}, weight=w) for relay, w in ((1, 1), (2, 1), (1, 3))], 4 / 5),
    ],
)
def test_demand_lifetime_follows_busiest_relay(result, relay_share):
    summary = plan_result(result, demands=DEMANDS)
    expected = round(1 / (2 * PACKET_J * relay_share))
    assert summary.fractional_rounds == pytest.approx(expected)
    # After the busiest relay is empty, one more round may be the turn of the other.
    assert expected <= summary.lifetime_rounds <= expected + (relay_share < 1)
    assert summary.bound_rounds == pytest.approx(1 / PACKET_J)


def test_demands_may_use_any_mote_of_point_and_any_base():
    network = load_graph(nx.path_graph(4), base=[0, 3], points=[{"id": "door", "motes": [1, 2]}])
    summary = plan_result(Proposal(paths={0: [[1, 0], [2, 3]]}), network, demands=[{"from": "door", "to": 0}])
    assert summary.lifetime_rounds == round(2 / PACKET_J)


def test_placement_without_paths_is_routed_and_scored_against_every_plan():
    summary = plan_result(Proposal({"detect": 1}), dag=make_dag())
    # Mote 1 receives 4 packets and sends 1. With `detect` on mote 3, no mote would average more than 1.
    assert (summary.lifetime_rounds, summary.placement["detect"]) == (round(1 / (5 * PACKET_J)), 1)
    assert summary.bound_rounds == pytest.approx(1 / PACKET_J)
    assert "for any plan; this plan reaches 20.0%" in str(summary)
    assert "strategy best chose the routes" in summary.notices[-1]


def test_placements_rotate():
    proposals = [Proposal({"detect": n}, {"frame": [3, n], "detect": [n, 0]}) for n in (1, 2)]
    summary = plan_result(proposals, dag=make_dag())
    assert (summary.placement, summary.hosts["detect"]) == (None, {1: 0.5, 2: 0.5})
    assert summary.lifetime_rounds == round(1 / (4 * PACKET_J))
    assert summary.drain_j[1] == pytest.approx(2.5 * PACKET_J)


def test_trees_merge_and_paths_do_not():
    line = load_graph(nx.path_graph(5))
    merged = plan_result(Proposal(trees={"sensors": {n: n - 1 for n in range(1, 5)}}), line, sql=COUNT)
    paths = [range(source, -1, -1) for source in range(1, 5)]
    unmerged = plan_result(Proposal(paths={"sensors": paths}), line, sql=COUNT)
    assert (merged.lifetime_rounds, unmerged.lifetime_rounds) == (10_000, int(1 / (7 * PACKET_J)))


def test_several_jobs_have_prefixed_names():
    queries = [COUNT, "SELECT MAX(temperature) FROM sensors SAMPLE PERIOD 45s"]
    trees = {"1:sensors": TREE, "2:sensors": TREE | {3: 2}}
    summary = plan_result(Proposal(trees=trees), sql=queries)
    assert {(p.vertex, p.nodes) for p in summary.paths if p.nodes[0] == 3} == {
        ("1:sensors", (3, 1)),
        ("2:sensors", (3, 2)),
    }
    assert summary.drain_j[1] == pytest.approx((2 / 2 + 1 / 3) * PACKET_J)  # In a round of 15 s.


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("sql", [JOIN, SUBQUERY], ids=["join", "subquery"])
def test_random_proposals_stay_within_bound(sql, seed):
    summary = motewise.plan(load_grid(), f"{sql} SAMPLE PERIOD 30s", strategy=make_random_strategy(seed))
    packets = Counter()
    for path in summary.paths:
        for node in itertools.chain(*itertools.pairwise(path.nodes)):
            packets[node] += path.packets_per_round * (node != 0)
    assert summary.fractional_rounds == pytest.approx(1 / (max(packets.values()) * PACKET_J))
    assert summary.lifetime_rounds <= summary.bound_rounds


def route_frame(path):
    return Proposal(paths={"frame": path})


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (None, "it must return a Proposal or a list of them, not None"),
        ([], "it must return a Proposal"),
        (Proposal([1]), r"placement must be a dict, not \[1\]"),
        (Proposal({"detcet": 1}), "placement has the unknown vertex 'detcet'; did you mean 'detect'"),
        (Proposal({"detect": 9}), "the host of vertex 'detect': the network has no node 9"),
        (Proposal({"detect": [1]}), r"the host of vertex 'detect': the network has no node \[1\]"),
        (Proposal({"frame": 1}), "vertex 'frame' cannot run on node 1: its candidate hosts are 3"),
        (Proposal({"answer": 1}), "vertex 'answer' cannot run on node 1"),
        (Proposal({"detect": 3}), "mote 3 hosts 'frame', 'detect', which exceeds the load_limit of 1"),
        (Proposal(paths={}), "vertex 'frame' has no path from 3 to 0"),
        (route_frame({(3, 1, 0): 0}), "vertex 'frame' has no path from 3 to 0"),
        (route_frame([3, 0]), "vertex 'frame', path 3 > 0: the hop 3 > 0 is not a usable link"),
        (route_frame([1, 0]), "vertex 'frame', path 1 > 0: it must start at 3"),
        (route_frame([3, 1]), "vertex 'frame', path 3 > 1: it must end at 0"),
        (route_frame([3, 9, 0]), "vertex 'frame', path 3 > 9 > 0: the network has no node 9"),
        (route_frame([3, 1, 3, 2, 0]), "vertex 'frame', path 3 > 1 > 3 > 2 > 0: node 3 occurs twice"),
        (route_frame("310"), "vertex 'frame': a path is a list of node ids, not '310'"),
        (route_frame({(3, 1, 0): math.nan}), "vertex 'frame', path 3 > 1 > 0: a weight is a finite number"),
        (Proposal(trees={"frame": {3: 1}}), "the tree of vertex 'frame': node 1 has no parent"),
        (Proposal(trees={"frame": {3: 1, 1: 3}}), "the tree of vertex 'frame' has the cycle 3 > 1 > 3"),
        (Proposal(trees={"frame": {3: 0}}), "the tree of vertex 'frame': the hop 3 > 0 is not a usable link"),
        (Proposal({}, {"frame": [3, 1, 0]}, {"frame": TREE}), "vertex 'frame' is in both paths and trees"),
        (Proposal(trees={"frame": TREE}, weight=0), "every proposal has the weight 0"),
        ([route_frame([3, 1, 0]), Proposal()], "proposal 1: each of several proposals needs paths or trees"),
        ([route_frame([3, 1, 0]), route_frame([3, 0])], "proposal 1: vertex 'frame', path 3 > 0: the hop"),
        ([route_frame([[3, 1, 0], [3, 2, 0]])] * 2, "proposal 0: vertex 'frame' has alternative paths"),
        (
            [Proposal({"detect": n}, {"frame": [3, n], "detect": [n, 0]}) for n in (1, 2)],
            "vertex 'detect' is stateful, so it cannot rotate among 1, 2",
        ),
    ],
)
def test_invalid_proposal_names_its_cause(result, message):
    with pytest.raises(motewise.InputError, match=rf"^strategy <lambda>\(\): {message}"):
        plan_result(result, dag=make_dag(1, stateful=True))


@pytest.mark.parametrize(
    ("settings", "work", "result", "message"),
    [
        ({}, {"sql": COUNT}, Proposal({"sensors": 1}), "vertex 'sensors' is distributed"),
        ({}, {"sql": COUNT}, Proposal(trees={"sensors": {1: 0, 2: 0}}), "node 3 has no parent"),
        ({}, {"sql": COUNT}, Proposal(paths={"sensors": [[1, 0], [3, 1, 0]]}), "no path from 2 to 0"),
        ({}, {"dag": make_dag(hosts=[1, 2])}, Proposal(paths={}), "'detect' needs a host, one of 1, 2"),
        ({}, {"demands": DEMANDS}, Proposal(paths={1: [3, 1, 0]}), "the key 1; the demands are 0 to 0"),
        (
            {"base_relays": False},
            {"demands": [{"from": 1, "to": 2}]},
            Proposal(paths={0: [1, 0, 2]}),
            "demand 0, path 1 > 0 > 2: it passes through base 0, but base_relays is false",
        ),
        ({"base": [0, 1]}, {"demands": DEMANDS}, Proposal(paths={0: [3, 1, 0]}), "1 > 0 is from a base to a"),
        (
            {"base": [1, 2]},
            {"demands": [{"from": 3, "to": 2}]},
            Proposal(paths={0: [3, 1, 0, 2]}),
            "it must end at the first base that it reaches, 1",
        ),
    ],
)
def test_proposal_must_respect_sources_and_bases(settings, work, result, message):
    with pytest.raises(motewise.InputError, match=message):
        plan_result(result, load_graph(**settings), **work)


def test_controller_vertex_cannot_feed_mote_with_several_bases():
    dag = make_dag()
    dag["vertices"][2]["operands"] = ["alarm"]
    dag["vertices"].append({"id": "alarm", "size": 1, "operands": ["detect"]})
    with pytest.raises(
        motewise.InputError, match="'detect' is at the base and its consumer 'alarm' on mote 3"
    ):
        plan_result(Proposal({"detect": 2, "alarm": 3}), load_graph(base=[1, 2]), dag=dag)


def test_consumers_of_distributed_vertex_need_one_host():
    vertices = (
        Vertex("rows", 1, distributed=DistributedValue(dict.fromkeys((1, 2, 3)))),
        Vertex("low", 1, ("rows",)),
        Vertex("high", 1, ("rows",)),
        Vertex("answer", 0, ("low", "high")),
    )
    problem = Problem(costs_of(load_graph()), (Job(Dag("answer", vertices)),))
    with pytest.raises(ProposalError, match="'rows' need one host: 'low' on 1, 'high' on 2"):
        make_plan(problem, lambda task: Proposal({"low": 1, "high": 2}))


@pytest.mark.parametrize("sql", [COUNT, "SELECT temperature FROM sensors WHERE nodeid = 3 SAMPLE PERIOD 1h"])
def test_function_on_boards_has_lifetime_of_same_tree_and_bound_of_best(sql):
    network = load_graph(nx.Graph([(0, 1), (1, 2), (1, 3), (0, 4)]), radio="esp32-c3")  # Its only tree.
    custom, tag, best = (motewise.plan(network, sql, strategy=s) for s in (propose_tree, "tag", "best"))
    assert custom.lifetime_days == pytest.approx(tag.lifetime_days)
    assert custom.bound_rounds == pytest.approx(best.bound_rounds)


def test_summary_calls_function_only_with_given_network():
    node_sets = set()

    def record_nodes(task):
        node_sets.add(frozenset(task.graph))
        return propose_tree(task)

    summary = motewise.plan(load_graph(radio="esp32-c3"), COUNT, strategy=record_nodes)
    assert node_sets == {frozenset(DIAMOND)}
    assert "Strategy  record_nodes()" in str(summary)


def test_emulated_motes_spend_energy_of_proposed_routes():
    proposals = [Proposal(trees={"sensors": TREE}, weight=3), Proposal(trees={"sensors": TREE | {3: 2}})]
    outcome = motewise.emulate(load_graph(), COUNT, rounds=40, strategy=lambda task: proposals, scenario={})
    assert [answer.rows for answer in outcome.answers] == [[(3, 6)]] * 40
    assert outcome.planned_rounds == pytest.approx(1 / (1.75 * PACKET_J), abs=1)
    assert outcome.bound_rounds == pytest.approx(1 / (1.5 * PACKET_J), rel=0.01)
    packets = {mote: outcome.motes[mote].spent_j(8, 28) / PACKET_J for mote in (1, 2, 3)}
    assert packets == pytest.approx({1: 20 + 15, 2: 20 + 5, 3: 20})


@pytest.mark.parametrize(("radio", "seed"), [("flat", 0), ("flat", 1), ("flat", 2), ("esp32-c3", 3)])
@pytest.mark.parametrize("sql", [JOIN, SUBQUERY], ids=["join", "subquery"])
def test_random_proposals_give_answers_of_readings(tmp_path, sql, radio, seed):
    generator = random.Random(seed)
    readings = [{mote: generator.randrange(40) + mote / 16 for mote in range(1, 9)} for _ in range(12)]
    lines = [f"{epoch},{mote},{value}" for epoch, row in enumerate(readings) for mote, value in row.items()]
    (tmp_path / "log.csv").write_text("\n".join(["epoch,nodeid,temperature", *lines]))
    outcome = motewise.emulate(
        load_grid(radio=radio),
        f"{sql} SAMPLE PERIOD 5min",
        rounds=12,
        strategy=make_random_strategy(seed),
        readings=tmp_path / "log.csv",
        lossless=True,
    )
    expected = [
        [(row[8], row[5])] if sql == JOIN else [(m,) for m in row if row[m] > sum(row.values()) / 8]
        for row in readings
    ]
    assert [sorted(answer.rows) for answer in outcome.answers] == expected


@pytest.mark.parametrize("radio", ["flat", "esp32-c3"])
def test_function_replans_after_relay_dies(radio):
    trees = []

    def prefer_mote_1(task):
        nodes = task.graph.nodes
        relay = 1 if task.graph.has_edge(3, 1) and not nodes[1]["absent"] else 2
        trees.append(find_parents(task.graph, task.bases) | {3: relay})
        return Proposal(trees={"sensors": trees[-1]})

    outcome = motewise.emulate(load_graph(radio=radio), COUNT, rounds=40, strategy=prefer_mote_1, kill={1: 5})
    assert (trees[0][3], trees[-1][3]) == (1, 2)
    assert (outcome.answers[0].rows, outcome.answers[-1].rows) == ([(3, 6)], [(2, 5)])


def test_invalid_proposal_in_replan_raises_input_error():
    answers, proposal = [], Proposal(trees={"sensors": TREE})
    with pytest.raises(motewise.InputError, match="the hop 3 > 1 is not a usable link"):
        motewise.emulate(
            load_graph(), COUNT, rounds=40, strategy=lambda _: proposal, kill={1: 5}, on_answer=answers.append
        )
    assert len(answers) >= 5


def test_exception_of_function_propagates():
    with pytest.raises(KeyError, match="missing"):
        motewise.emulate(load_graph(), COUNT, rounds=2, strategy=lambda task: task.vertices["missing"])


def test_function_survives_discovery_and_controller_restart():
    scenario = {"events": [{"round": 4.5, "do": "controller", "state": "stop", "for": 2}]}
    outcome = motewise.emulate(
        load_graph(), COUNT, rounds=20, strategy=propose_tree, discover=True, scenario=scenario
    )
    assert outcome.answers[-1].rows == [(3, 6)]
