"""GreedyMCP against brute force."""

import random
from collections import Counter
from itertools import product

import pytest

from controller.errors import InputError
from controller.planning.costs import costs_of
from controller.planning.greedy_mcp import solve_greedy_mcp
from controller.planning.problem import Dag, Vertex
from testing.lp_references import make_network

STAR = costs_of(make_network("0-1 0-2 0-3 0-4"))


def compute_cut(dag, host):
    return sum(dag.by_id[u].size for v in dag.vertices for u in v.operands if host[u] != host[v.id])


def iter_placements(dag):
    options = [(0,) if vertex.id == dag.root else vertex.hosts or range(5) for vertex in dag.vertices]
    return (dict(zip(dag.by_id, hosts, strict=True)) for hosts in product(*options))


def make_dag(edges, hosts, rng, load_limit=None):
    """Vertex 0 is the root, and each edge leads from an operand to its consumer."""
    vertices = (
        Vertex(str(v), rng.randint(1, 6), tuple(str(u) for u, w in edges if w == v), hosts.get(v))
        for v in range(1 + max(u for u, _ in edges))
    )
    return Dag("0", tuple(vertices), load_limit)


def make_two_branches(rng, closed):
    """A path with the root somewhere on it, or a cycle whose branches start at one leaf."""
    left = rng.randint(2, 4)
    edges = [(u, 0 if u == left + 1 else u - 1) for u in range(1, 7)]
    return [*edges, (6, left)] if closed else edges


@pytest.mark.parametrize("shape", ["tree", "path", "cycle"])
def test_cost_is_minimal_where_lemmas_2_and_3_apply(shape):
    for seed in range(60):
        rng = random.Random(seed)
        if shape == "tree":
            edges = [(u, rng.randrange(u)) for u in range(1, 8)]
            hosts = {u: (host,) for host, u in enumerate(rng.sample(range(1, 8), 4), 1)}
        else:
            edges = make_two_branches(rng, closed=shape == "cycle")
            hosts = {u: (rng.randint(0, 2),) for u in rng.sample(range(1, 7), 3)}
        dag = make_dag(edges, hosts, rng)
        placement = solve_greedy_mcp(STAR, dag)
        assert placement in iter_placements(dag)
        assert compute_cut(dag, placement) == min(
            compute_cut(dag, other) for other in iter_placements(dag)
        ), seed


def test_host_restrictions_and_load_limit_hold_if_feasible():
    outcomes = Counter()
    for seed in range(150):
        rng = random.Random(seed)
        edges = {(u, rng.randrange(u)) for u in range(1, 7) for _ in range(2)}
        hosts = {u: tuple(rng.sample(range(1, 5), rng.randint(1, 2))) for u in rng.sample(range(1, 7), 4)}
        dag = make_dag(sorted(edges), hosts, rng, load_limit=rng.randint(1, 2))
        allowed = [
            placement
            for placement in iter_placements(dag)
            if all(load <= dag.load_limit for host, load in Counter(placement.values()).items() if host != 0)
        ]
        outcomes[bool(allowed)] += 1
        if allowed:
            assert solve_greedy_mcp(STAR, dag) in allowed, seed
        else:
            with pytest.raises(InputError, match="load limit"):
                solve_greedy_mcp(STAR, dag)
    assert min(outcomes[True], outcomes[False]) > 10


def test_tie_selects_base_and_constant_follows_consumer():
    def place_join(size_a):
        leaves = Vertex("A", size_a, hosts=(1,)), Vertex("B", 1, hosts=(2,)), Vertex("K", 9)
        return solve_greedy_mcp(
            STAR, Dag("R", (*leaves, Vertex("C", 1, ("A", "B", "K")), Vertex("R", 0, ("C",))))
        )

    assert place_join(1) == {"A": 1, "B": 2, "K": 0, "C": 0, "R": 0}
    assert place_join(5) == {"A": 1, "B": 2, "K": 1, "C": 1, "R": 0}


def test_restricted_vertex_selects_highest_energy_host():
    dag = Dag("R", (Vertex("A", 1, hosts=(1, 2, 3)), Vertex("R", 0, ("A",))))
    assert solve_greedy_mcp(costs_of(make_network("0-1 0-2 0-3", {2: 5.0})), dag)["A"] == 2
