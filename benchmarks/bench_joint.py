"""Strategy `best` against its bound and the baselines. Times are CPU seconds."""

import statistics
import time
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

from controller.network.importing.writing import import_network
from controller.network.random_networks import make_paper_network, make_random_network
from controller.planning.problem import Dag, Vertex
from controller.planning.strategies import make_plan
from motewise.paper.trees import TREES
from testing.datasets import DATA_DIRECTORY, explain_absence
from testing.joint_references import disconnect_mote, make_aggregation
from testing.lp_references import make_problem
from testing.workloads import format_verdict, load_intel_lab, make_100_node_field

GRENOBLE = "grenoble/links_ch26.csv.gz"


def time_plan(problem, **options):
    start_s = time.process_time()
    return make_plan(problem, **options), time.process_time() - start_s


def make_eight_leaf_problem(seed):
    network, random = make_random_network(80, 80, 22, seed), Random(seed)
    hosts = random.sample([mote.id for mote in network.motes], 8)
    vertices = [
        Vertex(str(i), random.choice((1, 2, 5)), (str(2 * i), str(2 * i + 1)))
        if i < 8
        else Vertex(str(i), random.choice((1, 2, 5)), hosts=(hosts[i - 8],))
        for i in range(1, 16)
    ]
    return make_problem(network, Dag("root", (*vertices, Vertex("root", 0, ("1",)))))


def benchmark_expression_trees():
    tree = next(tree for tree in TREES if tree.name == "T34")
    problems = [make_problem(make_paper_network(tree.topology, 30, seed), tree.dag) for seed in range(10)]
    rounds = statistics.mean(make_plan(problem).lifetime_rounds for problem in problems)
    print(f"T34, 10 fields: {rounds:,.0f} rounds; target 8,700: {format_verdict(rounds >= 8700)}")

    shares, gains, seconds = [], [], []
    for problem in map(make_eight_leaf_problem, range(20)):
        plan, cpu_s = time_plan(problem)
        shares.append(plan.lifetime_rounds / plan.bound_rounds)
        gains.append(plan.lifetime_rounds / make_plan(problem, "paper").lifetime_rounds)
        seconds.append(cpu_s)
    print(
        f"8 leaves, 20 fields: at least {min(shares):.1%} of the bound; "
        f"target 95%: {format_verdict(min(shares) >= 0.95)}\n"
        f"  {statistics.geometric_mean(gains):.2f} times paper ({min(gains):.2f} to {max(gains):.2f}), "
        f"{statistics.median(seconds):.2f} s"
    )


def load_grenoble():
    if cause := explain_absence(GRENOBLE):
        print(f"skipped: {cause}")
        return None
    with TemporaryDirectory() as directory:
        base, output = "05-43-32-ff-02-d3-13-62", Path(directory) / "grenoble.json"
        return import_network(
            DATA_DIRECTORY / GRENOBLE, output, base=base, radio="flat", energy_j=1.0, min_link_quality=0.5
        )


def benchmark_averages():
    cases = [
        ("Intel lab", load_intel_lab(), lambda plan, _: plan.lifetime_rounds >= 1900),
        *(
            (
                f"100 nodes, seed {seed}",
                make_100_node_field(seed),
                lambda plan, _: plan.lifetime_rounds >= 0.7 * plan.bound_rounds,
            )
            for seed in range(3)
        ),
        ("Grenoble", load_grenoble(), lambda plan, seconds: plan.lifetime_rounds >= 4500 and seconds <= 20),
        ("1,000 nodes", make_random_network(1000, 250, 20, 1), None),
    ]
    print(f"{'AVG':18}{'rounds':>8}{'bound':>8}{'/ tag':>7}{'trees':>7}{'cold s':>8}{'warm s':>8}  target")
    for name, network, target in cases:
        if network is None:
            continue
        problem = make_problem(network, make_aggregation(network))
        plan, cold = time_plan(problem)
        smaller = disconnect_mote(network, network.motes[7].id)
        _, warm = time_plan(make_problem(smaller, make_aggregation(smaller)), warm=plan)
        gain = plan.lifetime_rounds / make_plan(problem, "tag").lifetime_rounds
        print(
            f"{name:18}{plan.lifetime_rounds:8,}{plan.bound_rounds:8,.0f}{gain:7.1f}"
            f"{len(plan.jobs[0].choices[0].variants):7}{cold:8.2f}{warm:8.2f}  "
            f"{format_verdict(target(plan, cold)) if target else ''}",
            flush=True,
        )


if __name__ == "__main__":
    benchmark_expression_trees()
    benchmark_averages()
