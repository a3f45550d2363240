"""ALGRSM-MLCF against HiGHS on the full arc-flow LP, in CPU seconds.

`optimum` solves the same problem as the arc LP: the longest fractional lifetime, here with its paths. `plan`
adds the minimum energy among optima, integer weights and the exact lifetime. Building the LP is not timed.
"""

import math
import resource
import statistics
import time

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import block_diag, bmat, coo_array, hstack

from controller.network.random_networks import make_random_network
from controller.planning.costs import costs_of
from controller.planning.mlcf import solve_mlcf
from controller.planning.placed_jobs import PlacedJobs
from controller.planning.problem import Demand, Job, Problem
from controller.planning.strategies import make_plan

RANGE_M = 20
LINKS_PER_NODE = 18
SEEDS = range(5)


def make_field(nodes, seed, base_position=None):
    side_m = 80 if nodes == 100 else math.sqrt(nodes * math.pi * RANGE_M**2 / LINKS_PER_NODE)
    return make_random_network(nodes, side_m, RANGE_M, seed, base_position=base_position)


def make_pairs_problem(network, count, seed):
    random, ids = np.random.default_rng(seed), [mote.id for mote in network.motes]
    demands = (Demand(*random.choice(ids, 2, replace=False).tolist(), 1) for _ in range(count))
    return Problem(costs_of(network), (Job(tuple(demands)),))


def make_convergecast_problem(network):
    return Problem(costs_of(network), (Job(tuple(Demand(mote.id, 1, 1) for mote in network.motes)),))


def build_arc_lp(problem):
    """Maximise T over one flow for each destination, with energy in units of 50 µJ."""
    costs, index = problem.costs, problem.costs.network.index
    size, arcs = len(index), np.arange(len(costs.sender))
    ends = (np.concatenate((costs.sender, costs.receiver)), np.tile(arcs, 2))
    outflow = coo_array((np.repeat([1.0, -1.0], len(arcs)), ends), shape=(size, len(arcs)))
    spent = coo_array((np.concatenate((costs.send_j, costs.receive_j)) / 50e-6, ends), shape=outflow.shape)
    supplies = {}
    for demand in problem.jobs[0].work:
        supply = supplies.setdefault(demand.destination, np.zeros(size))
        supply[index[demand.source]] += demand.packets
        supply[index[demand.destination]] -= demand.packets
    supply = coo_array(-np.concatenate(list(supplies.values()))[:, None])
    batteries = np.flatnonzero(np.isfinite(costs.energy_j))
    return {
        "c": -np.eye(1, 1 + len(supplies) * len(arcs))[0],
        "A_eq": bmat([[supply, block_diag([outflow] * len(supplies))]]),
        "b_eq": np.zeros(supply.shape[0]),
        "A_ub": hstack([coo_array((size, 1)), *[spent] * len(supplies)]).tocsr()[batteries],
        "b_ub": costs.energy_j[batteries] / 50e-6,
    }


def time_call(function, *args, **kwargs):
    start_s = time.process_time()
    result = function(*args, **kwargs)
    return result, time.process_time() - start_s


def solve_optimum(problem):
    placed = PlacedJobs(problem)
    return solve_mlcf(placed.graph, placed.pairs, placed.rates, least_energy=False).rounds


def compare_solvers(title, problems, target):
    print(f"{title}\n  seed    rounds  optimum     plan  simplex  interior")
    ratios = []
    for seed, problem in zip(SEEDS, problems, strict=True):
        rounds, optimum_s = min(time_call(solve_optimum, problem) for _ in range(3))
        plan_s = min(time_call(make_plan, problem, "paper")[1] for _ in range(3))
        lp, highs_s = build_arc_lp(problem), []
        for method in ("highs-ds", "highs-ipm"):
            solution, seconds = time_call(linprog, **lp, method=method)
            assert math.isclose(-solution.fun, rounds, rel_tol=1e-6)
            highs_s.append(seconds)
        ratios.append((min(highs_s) / optimum_s, min(highs_s) / plan_s))
        times = "".join(f"{seconds:9.3f}" for seconds in (optimum_s, plan_s, *highs_s))
        print(f"  {seed:4}  {rounds:8.1f}{times}", flush=True)
    for name, values in zip(("optimum", "plan"), zip(*ratios, strict=True), strict=True):
        mean = statistics.geometric_mean(values)
        print(f"  {name}: {mean:.1f} times as fast as the faster ({min(values):.1f} to {max(values):.1f})")
    print(f"  the target for the optimum is {target} times")


def benchmark_large_network():
    print("10,000 nodes to the base, 1% gap; the target is 60 s and 2 GB")
    for position, base_position in (("centre", None), ("corner", (20, 20))):
        plan, seconds = time_call(
            make_plan, make_convergecast_problem(make_field(10_000, 0, base_position)), "paper", gap=0.01
        )
        peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(
            f"  base in the {position}: {plan.fractional_rounds:.2f} rounds, bound {plan.bound_rounds:.2f}, "
            f"{seconds:.1f} s, peak {peak_mb:.0f} MB",
            flush=True,
        )


if __name__ == "__main__":
    compare_solvers(
        "100 nodes, 20 pairs", (make_pairs_problem(make_field(100, seed), 20, seed) for seed in SEEDS), 30
    )
    compare_solvers(
        "1,000 nodes to the base", (make_convergecast_problem(make_field(1000, seed)) for seed in SEEDS), 2
    )
    benchmark_large_network()
