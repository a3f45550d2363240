"""Fully connected networks: check that all motes join, and that they retain the links that matter."""

import random
from itertools import permutations
from pathlib import Path
from tempfile import TemporaryDirectory

from controller.deployment import deploy_queries
from controller.network.importing.writing import import_network
from controller.network.reading import parse_network
from hil.emulator import emulate
from testing.datasets import DATA_DIRECTORY, explain_absence
from testing.workloads import format_verdict

SQL = "SELECT COUNT(*) FROM sensors SAMPLE PERIOD 5 min"
STRASBOURG = "strasbourg/strasbourg_pdr.csv"
STRASBOURG_BASE = "05-43-32-ff-03-d2-96-87"


def make_clique(node_count, radio):
    rng = random.Random(node_count)
    links = [{"from": a, "to": b, "pdr": rng.uniform(0.9, 1)} for a, b in permutations(range(node_count), 2)]
    return parse_network(
        {"base": 0, "radio": radio, "nodes": [{"id": i} for i in range(node_count)], "links": links}
    )


def load_strasbourg(radio):
    with TemporaryDirectory() as directory:
        return import_network(
            DATA_DIRECTORY / STRASBOURG,
            Path(directory) / "site.json",
            base=STRASBOURG_BASE,
            radio=radio,
            percent=True,
        )


def main():
    sites = {
        f"{nodes} nodes, {radio}": make_clique(nodes, radio)
        for nodes, radio in ((64, "flat"), (64, "esp32-c3"), (200, "esp32-c3"))
    }
    if cause := explain_absence(STRASBOURG):
        print(f"skipped Strasbourg: {cause}")
    else:
        sites["Strasbourg, esp32-c3"] = load_strasbourg("esp32-c3")
    print(f"{'':24}{'answering':>15}{'set-up, s':>15}   planned life, against known links")
    for name, network in sites.items():
        run = emulate(network, SQL, rounds=3, discover=True)
        share = run.planned_rounds / deploy_queries(network, [SQL]).plan.lifetime_rounds
        motes, answering = len(network.motes), run.answers[-1].sources
        print(
            f"{name:24}{answering:5} of {motes:3} {format_verdict(answering == motes):7}"
            f"{run.setup_ms / 1000:10,.0f}{share:10.1%} {format_verdict(share >= 0.95)}",
            flush=True,
        )


if __name__ == "__main__":
    main()
