"""Strategies `paper`, `shortest` and `tag` on networks small enough to solve by hand."""

import math

import pytest

from controller.errors import InputError
from controller.planning.problem import Dag, DistributedValue, Job, Vertex
from controller.planning.strategies import make_plan
from testing.lp_references import list_routes, make_network, make_problem

BASELINES = ["paper", "shortest", "tag"]


def make_aggregation(sources, **sizes):
    value = DistributedValue(sources if isinstance(sources, dict) else dict.fromkeys(sources), **sizes)
    return Dag("R", (Vertex("S", 1, distributed=value), Vertex("R", 0, ("S",))))


def make_join(a, b, **options):
    leaves = Vertex("A", 5, hosts=(a,)), Vertex("B", 2, hosts=(b,))
    return Dag("R", (*leaves, Vertex("C", 1, ("A", "B"), **options), Vertex("R", 0, ("C",))))


def summarise_routes(plan):
    return {(route.vertex, route.nodes, route.packets) for route in list_routes(plan)}


def test_tag_merges_at_each_hop_and_sizes_edges_by_keys():
    network = make_network("0-1 1-2 1-3 3-4 0-5")
    plan = make_plan(make_problem(network, make_aggregation({2: "a", 3: "b", 4: "b"})), "tag")
    assert summarise_routes(plan) == {("S", (4, 3), 1), ("S", (3, 1), 1), ("S", (2, 1), 1), ("S", (1, 0), 2)}
    assert all(route.merged for route in list_routes(plan))
    assert plan.lifetime_rounds == 20_000 // 4


@pytest.mark.parametrize("strategy", ["paper", "shortest"])
def test_partials_are_unmerged_and_unreachable_motes_skipped(strategy):
    plan = make_plan(make_problem(make_network("0-1 1-2 3-4"), make_aggregation([1, 2, 4])), strategy)
    assert summarise_routes(plan) == {("S", (1, 0), 1), ("S", (2, 1, 0), 1)}
    assert (len(plan.jobs[0].choices), plan.lifetime_rounds) == (2, 20_000 // 3)


def test_tag_joins_at_base_and_paper_at_largest_operand():
    problem = make_problem(make_network("0-1 1-2 1-3"), make_join(2, 3))
    assert summarise_routes(make_plan(problem, "tag")) == {("A", (2, 1, 0), 5), ("B", (3, 1, 0), 2)}
    assert summarise_routes(make_plan(problem, "paper")) == {("B", (3, 1, 2), 2), ("C", (2, 1, 0), 1)}


def test_shortest_bound_is_optimal_routing_of_placement():
    plan = make_plan(make_problem(make_network("0-1 0-2 1-3 2-3"), make_aggregation([3])), "shortest")
    assert (plan.lifetime_rounds, plan.bound_rounds) == (10_000, pytest.approx(20_000))
    assert list(plan.prices.values()) == [pytest.approx(10_000)]


@pytest.mark.parametrize("strategy", BASELINES)
def test_value_is_sent_once_to_host_with_two_consumers(strategy):
    consumers = (Vertex(name, 1, ("A",), hosts=(1,)) for name in "XY")
    dag = Dag("R", (Vertex("A", 3, hosts=(2,)), *consumers, Vertex("R", 0, ("X", "Y"))))
    assert [
        route.vertex for route in list_routes(make_plan(make_problem(make_network("0-1 1-2"), dag), strategy))
    ].count("A") == 1


@pytest.mark.parametrize("strategy", BASELINES)
def test_no_traffic_gives_infinite_lifetime(strategy):
    plan = make_plan(make_problem(make_network("0-1"), make_aggregation([])), strategy)
    assert (plan.lifetime_rounds, plan.bound_rounds, plan.jobs[0].choices) == (math.inf, math.inf, ())


@pytest.mark.parametrize("strategy", BASELINES)
def test_unreachable_pinned_vertex_is_reported(strategy):
    with pytest.raises(InputError, match="vertex 'B' cannot be routed"):
        make_plan(make_problem(make_network("0-1 2-3"), make_join(1, 3)), strategy)


@pytest.mark.parametrize(
    "network",
    [make_network("0-2 0-3 0-1", base_relays=False), make_network("0-2 1-3", bases=(0, 1))],
    ids=["no relay", "two bases"],
)
def test_join_of_disconnected_hosts_falls_back_to_base(network):
    plan = make_plan(make_problem(network, make_join(2, 3)), "paper")
    assert plan.jobs[0].placement["C"] == 0
    assert plan.lifetime_rounds == 20_000 // 5
    assert "cannot reach each other" in plan.notices[0]


def test_controller_cannot_feed_motes_with_several_bases():
    def make_dag(hosts):
        consumers = Vertex("D", 1, ("C",), hosts=(2,)), Vertex("R", 0, ("D",))
        return Dag("R", (Vertex("A", 1, hosts=(3,)), Vertex("C", 1, ("A",), hosts), *consumers))

    network = make_network("0-2 1-3 2-3", bases=(0, 1))
    assert make_plan(make_problem(network, make_dag(None)), "tag").jobs[0].placement["C"] in (2, 3)
    with pytest.raises(InputError, match="vertex 'C' is pinned to the base but has a consumer on a mote"):
        make_plan(make_problem(network, make_dag((1,))), "paper")


@pytest.mark.parametrize(("stateful", "rounds", "hosts"), [(False, 40_000, {1, 2}), (True, 20_000, {1})])
def test_point_rotates_leaf_and_filter_unless_stateful(stateful, rounds, hosts):
    dag = Dag(
        "R", (Vertex("A", 5, hosts=("p",)), Vertex("F", 1, ("A",), stateful=stateful), Vertex("R", 0, ("F",)))
    )
    plan = make_plan(make_problem(make_network("0-1 0-2", points={"p": (1, 2)}), dag), "paper")
    (choice,) = plan.jobs[0].choices
    for variant in choice.variants:
        placement = {**plan.jobs[0].placement, **variant.placement}
        assert placement["A"] == placement["F"] == variant.routes[0].nodes[0]
    assert ({variant.routes[0].nodes[0] for variant in choice.variants}, plan.lifetime_rounds) == (
        hosts,
        rounds,
    )


def test_jobs_with_different_periods_share_batteries():
    problem = make_problem(make_network("0-1"), make_aggregation([1]), Job(make_aggregation([1]), every=4))
    assert make_plan(problem, "paper").lifetime_rounds == 16_000


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"strategy": "fast"}, "unknown strategy"),
        ({"gap": math.nan}, "gap"),
        ({"time_limit_s": -1}, "time limit"),
    ],
)
def test_invalid_options_are_rejected(options, cause):
    with pytest.raises(InputError, match=cause):
        make_plan(make_problem(make_network("0-1"), make_aggregation([1])), **options)
