"""Check the properties of planned lifetimes on random sites, board profiles and queries."""

import argparse
import sys

from testing.plan_properties import find_violations


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=500)
    parser.add_argument("--first-seed", type=int, default=1000)
    arguments = parser.parse_args()
    failure_count = 0
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.cases):
        if violations := find_violations(seed):
            failure_count += 1
            print(*violations, sep="\n", flush=True)
    print(f"{failure_count} of {arguments.cases} cases violate a property")
    sys.exit(failure_count > 0)


if __name__ == "__main__":
    main()
