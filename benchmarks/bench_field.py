"""Lifetime and delivery in the field, on 27 kJ, with link discovery and all energy costs.

Each row runs on several seeds, each with its own mesh, and shows the worst seed. Lifetime is that of the
first mote to deplete. The forecast is that of `motewise plan` on the true links, and "ratio" is the lifetime
over the forecast, for the seed where they differ most. "deaths" counts false deaths. "script" wakes, sends
once and sleeps, with no mesh, retry or query: on stock MicroPython, and beside the ROMFS rows also on a
"custom" image.

--outages selects rows named SITE/WORKLOAD/TARGET/DURATION[/burst] instead. They show the energy from the
outage's start until recovery, of the mote that comes closest to its budget, and the rounds until every source
is back.
"""

import argparse
import math
from dataclasses import replace
from fnmatch import fnmatch
from itertools import product
from multiprocessing import Pool
from statistics import median
from typing import NamedTuple

from controller.deployment import DeployOptions, deploy_queries
from controller.errors import InputError
from controller.network.radios import RADIOS, SUPPLY_V
from hil.emulator.outcome import STEADY_STATE_ROUND
from testing.datasets import explain_absence
from testing.field_outages import OUTAGE_DURATIONS_S, OUTAGE_TARGETS, OutageCase, measure_outage
from testing.field_sites import CONDITIONS, DAY_S, SEEDS, FieldCase, emulate_case, make_site
from testing.field_workloads import WORKLOAD_PERIODS_S, list_queries
from testing.workloads import format_verdict

SCRIPT_WAKE_C = 31.3e-3
"""Charge to boot MicroPython and send one ESP-NOW frame, from glenn20/upy-esp32-experiments."""
CUSTOM_SCRIPT_WAKE_C = 7.7e-3
"""The same on a custom image, from the same source."""
SITES = ("one-hop", "mesh", "chain", "grenoble_7")
MIN_ROUNDS = STEADY_STATE_ROUND + 7
"""The daily workload runs for a week after the rounds that its lifetime excludes."""
MIN_OUTAGE_DELIVERED = 0.9999
QUICK_DAYS = 1.0
QUICK_ROWS = ("mesh/esp32-c3/300s/field/best", "mesh/*/rows", "mesh/*/mixed", "chain/*/batch", "chain/*/join")
QUICK_OUTAGES = ("mesh/rows/*/1h", "chain/average/*/1h/burst", "chain/rows/gateway/3d")


class Target(NamedTuple):
    days: float
    completeness: float = 0.0
    forecast_tolerance: float = math.inf
    false_deaths: float = math.inf


TARGETS = {
    "one-hop/esp32/30s/field/best": Target(80, forecast_tolerance=0.1),
    "one-hop/esp32-c3/30s/field/best": Target(250, forecast_tolerance=0.1),
    "one-hop/esp32/300s/field/best": Target(390, forecast_tolerance=0.1),
    "one-hop/esp32-c3/300s/field/best": Target(540, forecast_tolerance=0.1),
    "one-hop/esp32/900s/field/best": Target(1000, forecast_tolerance=0.1),
    "mesh/esp32-c3/300s/field/best": Target(365, 0.9999, forecast_tolerance=0.1),
    "mesh/esp32/300s/field/best": Target(430, forecast_tolerance=0.1),
    "mesh/esp32/900s/field/best": Target(1000, forecast_tolerance=0.1),
    "one-hop/esp32-c3-romfs/300s/field/best": Target(1300, forecast_tolerance=0.1),
    "mesh/esp32-c3-romfs/300s/field/best": Target(950, forecast_tolerance=0.1),
    "mesh/esp32-c3/300s/blocked/best": Target(250, 0.999),
    "mesh/esp32-c3/300s/harsh/best": Target(230, 0.99, false_deaths=0),
    "grenoble_7/esp32-c3/300s/field/best": Target(300),
}


class Result(NamedTuple):
    days: float
    delivered: float
    completeness: float
    false_deaths: int
    forecast_days: float
    error: str | None = None


def list_workload_cases(sites):
    return [
        FieldCase(site, "esp32-c3", period_s, workload=workload)
        for site in sites
        for workload, period_s in WORKLOAD_PERIODS_S.items()
    ]


def list_outage_cases():
    axes = list_workload_cases(("mesh", "chain")), OUTAGE_TARGETS, OUTAGE_DURATIONS_S, (False, True)
    return [OutageCase(*values) for values in product(*axes)]


def list_cases():
    boards = (("esp32", 30), ("esp32-c3", 30), ("esp32", 300), ("esp32-c3", 300), ("esp32", 900))
    cases = list_workload_cases(SITES)
    cases += [
        FieldCase(site, *board, conditions)
        for conditions in ("field", "harsh")
        for site in ("one-hop", "mesh")
        for board in boards
    ]
    cases += [FieldCase("mesh", "esp32-c3", 300, conditions) for conditions in ("blocked", "dht22")]
    romfs_boards = (("esp32-romfs", 300), ("esp32-c3-romfs", 300), ("esp32-romfs", 900))
    cases += [FieldCase(site, *board) for site in ("one-hop", "mesh") for board in romfs_boards]
    compared = (
        FieldCase("mesh", "esp32", 900),
        *(FieldCase(site, "esp32-c3", 300) for site in ("mesh", "100", "grenoble_7")),
    )
    cases += [replace(case, strategy=strategy) for case in compared for strategy in ("best", "paper", "tag")]
    return list(dict.fromkeys(cases))


def estimate_script_days(case, wake_c=SCRIPT_WAKE_C):
    amperes = wake_c / case.period_s + CONDITIONS[case.conditions].deep_sleep_ua * 1e-6
    return RADIOS[case.radio].battery_j / SUPPLY_V / amperes / DAY_S


def measure_case(job):
    """Emulate `job`, a tuple (case, seed, days). If days is None, run until a battery is empty."""
    case, seed, days = job
    network, _ = make_site(case, seed)
    queries = list_queries(case.workload, network, case.period_s)
    try:
        deployment = deploy_queries(network, queries, DeployOptions(case.strategy))
        forecast_days = deployment.plan.lifetime_rounds * deployment.round_ms / 1000 / DAY_S
        run = emulate_case(case, seed, days and max(MIN_ROUNDS, math.ceil(days * DAY_S / case.period_s)))
    except InputError as error:
        return Result(0.0, 0.0, 0.0, 0, math.inf, f"seed {seed}: {error}")
    life_days = (
        run.life_days if days and run.rounds_completed else run.rounds_completed * case.period_s / DAY_S
    )
    failure = run.ended_early and f"seed {seed}: {run.ended_early}"
    return Result(life_days, run.delivered, run.completeness, run.false_deaths, forecast_days, failure)


def format_results(case, results):
    worst, completeness = min(r.days for r in results), min(r.completeness for r in results)
    forecast_ratio = max((r.days / r.forecast_days for r in results), key=lambda share: abs(share - 1))
    false_deaths = sum(r.false_deaths for r in results)
    text = (
        f"{case!s:46}{worst:8,.1f}{median(r.days for r in results):8,.1f}"
        f"{min(r.delivered for r in results):10.5f}{completeness:10.5f}"
        f"{false_deaths:8,}{median(r.forecast_days for r in results):10,.0f}{forecast_ratio:7.0%}"
        f"{estimate_script_days(case):8,.0f}"
    )
    text += (
        f"{estimate_script_days(case, CUSTOM_SCRIPT_WAKE_C):8,.0f}" if RADIOS[case.radio].romfs else 8 * " "
    )
    if target := TARGETS.get(str(case)):
        checks = {
            f"{target.days:,} days": worst >= target.days,
            f"completeness {target.completeness}": completeness >= target.completeness,
            "the forecast": abs(forecast_ratio - 1) <= target.forecast_tolerance,
            "no false death": false_deaths <= target.false_deaths,
        }
        missed = [name for name, met in checks.items() if not met]
        text += f"  {format_verdict(not missed)}: {', '.join(missed) or f'{target.days:,} days'}"
    return "\n  ".join([text, *(r.error for r in results if r.error)])


def measure_outage_job(job):
    return measure_outage(*job)


def format_outage_results(case, results):
    delivered = min(result.delivered for result in results)
    energy = max(results, key=lambda result: result.spent_j / result.budget_j)
    rejoin_rounds, limit = max(result.rejoin_rounds for result in results), results[0].rejoin_limit
    checks = {
        "delivered": delivered >= MIN_OUTAGE_DELIVERED,
        "energy": energy.spent_j <= energy.budget_j,
        "rejoin": rejoin_rounds <= limit,
    }
    missed = ", ".join(name for name, met in checks.items() if not met)
    return (
        f"{case!s:34}{delivered:10.5f}{energy.mote:6}{energy.spent_j:9,.0f}{energy.budget_j:9,.0f}"
        f"{rejoin_rounds:8,}{limit:8,}  {format_verdict(not missed)}{missed and f': {missed}'}"
    )


def select_cases(parser, cases, patterns):
    """Return the `cases` that match any of `patterns`. Exit if a pattern matches none."""
    for pattern in patterns:
        if not any(fnmatch(str(case), pattern) for case in cases):
            parser.error(f"no row matches {pattern!r}; --list prints their names")
    return [case for case in cases if any(fnmatch(str(case), pattern) for pattern in patterns)]


def print_lifetimes(pool, cases, seeds, days):
    if any(case.site == "grenoble_7" for case in cases) and (cause := explain_absence("grenoble")):
        print(f"skipped the replay: {cause}")
        cases = [case for case in cases if case.site != "grenoble_7"]
    print(f"Days on 27 kJ, {f'from {days:g} emulated days' if days else 'lived'}; seeds {seeds}")
    print(
        f"{'':46}{'worst':>8}{'median':>8}{'delivered':>10}{'complete':>10}{'deaths':>8}"
        f"{'forecast':>10}{'ratio':>7}{'script':>8}{'custom':>8}"
    )
    medians = {}
    measured = pool.imap(measure_case, [(case, seed, days) for case in cases for seed in seeds])
    for case in cases:
        results = [next(measured) for _ in seeds]
        medians[case] = median(result.days for result in results)
        print(format_results(case, results), flush=True)
    for case, other_days in medians.items():
        best = replace(case, strategy="best")
        if case != best and best in medians and other_days:
            print(f"{best} lives {medians[best] / other_days:.2f} times as long as {case.strategy}")


def print_outages(pool, cases, seeds):
    print(f"Outages; seeds {seeds}")
    print(f"{'':34}{'delivered':>10}{'mote':>6}{'spent J':>9}{'budget J':>9}{'rounds':>8}{'limit':>8}")
    measured = pool.imap(measure_outage_job, [(case, seed) for case in cases for seed in seeds])
    for case in cases:
        print(format_outage_results(case, [next(measured) for _ in seeds]), flush=True)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks field", description=__doc__)
    parser.add_argument(
        "--rows", nargs="+", metavar="PATTERN", help="such as 'mesh/*/harsh/*', 'workloads' or 'targets'"
    )
    parser.add_argument("--outages", nargs="+", metavar="PATTERN", help="such as 'chain/*/host/3d' or '*/1h'")
    parser.add_argument("--quick", action="store_true", help="a few rows of each kind, for a day on one seed")
    parser.add_argument("--list", action="store_true", help="print the names of all rows")
    parser.add_argument("--seeds", nargs="+", type=int, metavar="N")
    parser.add_argument("--days", type=float, help="to emulate; fades are slow, so the default is a week")
    parser.add_argument("--until-death", action="store_true", help="run until a battery is empty")
    parser.add_argument("--processes", type=int, metavar="N", help="the default is one for each core")
    args = parser.parse_args()
    if args.list:
        print(*list_cases(), *list_outage_cases(), sep="\n")
        return
    if any(number is not None and number <= 0 for number in (args.days, args.processes)):
        parser.error("--days and --processes must be positive")
    rows, outages = args.rows or (), args.outages or ()
    if not (rows or outages):
        rows, outages = (QUICK_ROWS, QUICK_OUTAGES) if args.quick else (["*"], ())
    groups = {"targets": TARGETS, "workloads": [str(case) for case in list_workload_cases(SITES)]}
    cases = select_cases(parser, list_cases(), [name for row in rows for name in groups.get(row, [row])])
    outage_cases = select_cases(parser, list_outage_cases(), outages)
    seeds = args.seeds or list(SEEDS[:1] if args.quick else SEEDS)
    days = None if args.until_death else args.days or (QUICK_DAYS if args.quick else 7.0)
    with Pool(args.processes) as pool:
        if cases:
            print_lifetimes(pool, cases, seeds, days)
        if outage_cases:
            print_outages(pool, outage_cases, seeds)


if __name__ == "__main__":
    main()
