"""20 ESP32-C3 motes at 5 minutes under `field`, with a fault each week. A year takes 40 CPU minutes."""

import argparse
import gc
import sys
from itertools import cycle

from hil.emulator import emulate, read_scenario
from testing.field_sites import SEEDS, FieldCase, make_site
from testing.workloads import format_verdict

WEEK_ROUNDS = 7 * 288
DAY_ROUNDS = 288
SQL = "SELECT AVG(temperature) FROM sensors SAMPLE PERIOD 5 min"


def generate_faults(network, weeks):
    """Yield one fault in the middle of each week, cycling through the motes."""
    for week, mote in zip(range(weeks), cycle(mote.id for mote in network.motes)):
        start = week * WEEK_ROUNDS + WEEK_ROUNDS // 2
        yield from (
            [
                {"round": start, "do": "off", "mote": mote},
                {"round": start + DAY_ROUNDS, "do": "on", "mote": mote},
            ],
            [{"round": start, "do": "replace", "mote": mote}],
            [
                {"round": start, "do": "controller", "state": "stop"},
                {"round": start + 12, "do": "controller", "state": "start"},
            ],
            [{"round": start, "do": "battery", "mote": mote}],
        )[week % 4]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks year", description=__doc__)
    parser.add_argument("--weeks", type=int, default=52)
    weeks = parser.parse_args().weeks
    network, _ = make_site(FieldCase("mesh", "esp32-c3", 300), SEEDS[0])
    testbeds, sizes = [], []

    def record_size(answer):
        if answer.epoch % WEEK_ROUNDS == WEEK_ROUNDS - 1:
            sizes.append(measure_deep_size(testbeds[0].controller))

    run = emulate(
        network,
        SQL,
        rounds=weeks * WEEK_ROUNDS,
        seed=SEEDS[0],
        discover=True,
        scenario=read_scenario({"events": list(generate_faults(network, weeks))}, network),
        on_start=testbeds.append,
        on_answer=record_size,
    )
    print(f"completeness {run.completeness:.5f}: {format_verdict(run.completeness >= 0.999)}")
    print(f"{run.life_days:,.0f} days of life, {run.plans} plans, {run.false_deaths} false deaths")
    print("the controller's KiB after each week:", *(f"{size // 1024:,}" for size in sizes))


def measure_deep_size(root):
    """Return the size in bytes of all objects reachable from `root`, except callables and modules."""
    seen, stack, total = set(), [root], 0
    while stack:
        item = stack.pop()
        if id(item) not in seen and not callable(item) and type(item).__name__ != "module":
            seen.add(id(item))
            total += sys.getsizeof(item)
            stack += gc.get_referents(item)
    return total


if __name__ == "__main__":
    main()
