"""`python -m benchmarks.differential [COUNT [FIRST_SEED [PART]]]`: random queries on emulated motes.

The answers are compared with SQLite's. In part `calm`, each query runs under every strategy on its own small
network. In part `troubled`, a query runs with losses, an outage, a mote death and deep sleep. In part
`restarted`, a stateful query runs with those faults, and a mote or the controller also restarts.
"""

import sys
import time
import traceback
from collections import Counter

from controller.planning.strategies import STRATEGIES
from testing.sql_oracle.emulation import compare_with_sqlite
from testing.sql_oracle.fault_injection import compare_with_faults, compare_with_restarts
from testing.sql_oracle.oracle import TOLERANCE


def _compare_without_faults(seed):
    return Counter(rows=sum(compare_with_sqlite(seed, strategy) for strategy in STRATEGIES))


PARTS = {"calm": _compare_without_faults, "troubled": compare_with_faults, "restarted": compare_with_restarts}


def main(count=300, first_seed=0, parts=tuple(PARTS)):
    failures = 0
    for part in parts:
        counts = Counter()
        for seed in range(first_seed, first_seed + count):
            try:
                counts.update(PARTS[part](seed))
            except Exception:
                failures += 1
                print(f"seed {seed}, {part}: {traceback.format_exc(limit=-3)}", flush=True)
        print(f"{count:,} {part} queries, with numbers equal to within {TOLERANCE:g}")
        for name, number in sorted(counts.items()):
            print(f"{number:11,} {name}")
    print(f"{failures} failures, {time.process_time():.0f} CPU s")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:3]), parts=sys.argv[3:] or tuple(PARTS)))
