"""Run chaos schedules on all cores, and print the failures and the totals."""

import argparse
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from testing.chaos.run import ChaosRun

_PHASES = ("recovery rounds", "backfill rounds")


def run_schedule(seed, has_outages):
    """Return the counts of a run that passes, or else a description of its failure."""
    run = ChaosRun(seed, has_outages)
    try:
        return run.run()
    except Exception as error:
        return f"seed {seed}, {run.schedule.radio}: {type(error).__name__}: {error}"


def main():
    parser = argparse.ArgumentParser("python -m testing.chaos", description=__doc__)
    parser.add_argument("schedules", type=int, nargs="?", default=200)
    parser.add_argument("first_seed", type=int, nargs="?", default=0)
    parser.add_argument("--short", action="store_true", help="larger networks, without long outages")
    parser.add_argument("--jobs", type=int, help="the number of processes; one for each core by default")
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.schedules)
    total, durations, failed = Counter(), {phase: [] for phase in _PHASES}, []
    with ProcessPoolExecutor(arguments.jobs) as pool:
        results = pool.map(partial(run_schedule, has_outages=not arguments.short), seeds)
        for seed, result in zip(seeds, results, strict=True):
            if isinstance(result, str):
                failed.append(seed)
                print(result, flush=True)
                continue
            for phase in _PHASES:
                durations[phase].append(result.pop(phase, 0))
            total.update(result)
    for name, count in sorted(total.items()):
        print(f"{name:72} {count:11,}")
    for phase, rounds in durations.items():
        if rounds:
            quantiles = (sorted(rounds)[int(share * (len(rounds) - 1))] for share in (0.5, 0.9, 1))
            print("{}: median {}, 90th percentile {}, max {}".format(phase, *quantiles))
    print(f"{len(seeds) - len(failed)} passed, {len(failed)} failed", *failed)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
