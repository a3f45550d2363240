"""Failure recovery and replanning, with link discovery and packet loss."""

import random
from dataclasses import replace

from controller.deployment import deploy_queries
from controller.network.model import Links
from controller.network.random_networks import make_random_network
from hil.emulator import emulate
from motewise.demo_network import find_busiest_relay
from testing.workloads import AVERAGE_SQL, format_verdict, load_intel_lab, make_100_node_field

KILL_ROUND = 100


def remove_links(network, victim):
    keep = (network.links.sender != network.index[victim]) & (network.links.receiver != network.index[victim])
    links = Links(network.links.sender[keep], network.links.receiver[keep], network.links.pdr[keep])
    return replace(network, links=links)


def measure_recovery(name, network):
    plans = []
    emulate(network, AVERAGE_SQL, rounds=1, discover=True, on_plan=plans.append)
    victim = find_busiest_relay(plans[0].plan, network.bases)
    connected, sources = len(remove_links(network, victim).motes), []
    run = emulate(
        network,
        AVERAGE_SQL,
        rounds=None,
        discover=True,
        kills=[(victim, KILL_ROUND)],
        on_answer=lambda answer: sources.append(answer.sources),
    )
    recovery = next(i for i in range(len(sources)) if min(sources[KILL_ROUND + i :][:5]) >= connected)
    print(
        f"{name:20}{recovery:7} {format_verdict(recovery <= 10):7}"
        f"{run.completeness:9.5f} {format_verdict(run.completeness >= 0.99):7}"
        f"{run.control_energy_share:7.1%} {format_verdict(run.control_energy_share <= 0.05):7}"
        f"{run.rounds_completed:8,}{run.plans:7}",
        flush=True,
    )


def measure_misdeclared(name, network, factors):
    true_j = {mote.id: mote.energy_j * factor for mote, factor in zip(network.motes, factors, strict=True)}
    true_network = replace(
        network, nodes=tuple(replace(n, energy_j=true_j.get(n.id, n.energy_j)) for n in network.nodes)
    )
    informed = emulate(true_network, AVERAGE_SQL, rounds=None, on_answer=lambda answer: None)
    replanned = emulate(
        network, AVERAGE_SQL, rounds=None, true_energy_j=true_j, on_answer=lambda answer: None
    )
    drain_j = deploy_queries(network, [AVERAGE_SQL]).plan.drain_j
    static_rounds = min(true_j[mote] / drain_j[mote] for mote in true_j)
    share = replanned.rounds_completed / informed.rounds_completed
    print(
        f"{name:26}{informed.rounds_completed:9,}{replanned.rounds_completed:11,}{share:8.1%} "
        f"{format_verdict(share >= 0.9):7}{replanned.plans:6}"
        f"{static_rounds / informed.rounds_completed:12.1%}",
        flush=True,
    )


def main():
    print("The busiest relay is killed; 5 J batteries, until the first is empty")
    print(f"{'':20}{'recovery':15}{'completeness':17}{'control':15}{'rounds':>8}{'plans':>7}")
    if intel := load_intel_lab(5.0):
        measure_recovery("Intel lab", intel)
    measure_recovery("100 random nodes", make_100_node_field(energy_j=5.0, pdr=(0.8, 1.0)))

    print("\nBatteries declared as 1 J; 40 motes on 80 to 100% links")
    print(f"{'':26}{'informed':>9}{'replanned':>11}{'share':>8}{'plans':>14}{'first plan':>12}")
    for seed in (1, 2):
        network, rng = make_random_network(41, 60, 20, seed, pdr=(0.8, 1.0)), random.Random(seed)
        measure_misdeclared(
            f"each 0.7 or 1.3 J, seed {seed}", network, [rng.choice((0.7, 1.3)) for _ in network.motes]
        )
    for factor in (0.7, 1.3):
        measure_misdeclared(f"all {factor} J", network, [factor] * len(network.motes))


if __name__ == "__main__":
    main()
