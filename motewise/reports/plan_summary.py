"""The human-readable output of `motewise plan`."""

import math
from collections.abc import Sequence

from controller.deployment.alternatives import Alternative
from controller.durations import format_duration, format_time_span
from controller.network.ids import format_list
from controller.planning.explain import (
    explain_plan,
    format_count,
    format_hosts,
    format_lifetime,
    format_path,
    format_percent,
)
from controller.planning.problem import Dag
from controller.planning.strategies import STRATEGIES
from motewise.reports.columns import align_columns, join_sections
from motewise.reports.plan import Comparison, PlanReport

MAX_ROWS = 10
"""Row limit for each table; --json lists all rows."""


def format_summary(report: PlanReport) -> str:
    # An alternative would call a strategy function with a network or query that its author did not supply.
    is_built_in = report.plan.strategy in STRATEGIES
    return join_sections(
        _format_headline(report),
        _format_bottlenecks(report),
        _format_causes(report),
        _format_alternatives("What would help most", report, report.improvements if is_built_in else []),
        _format_savings(report) if is_built_in else [],
        _format_placement(report),
        _format_paths(report),
    )


def format_explanation(report: PlanReport) -> str:
    assumed = [f"Assuming: {item}" for item in _list_assumptions(report)]
    outline = explain_plan(report.problem, report.plan, report.round_ms)
    return join_sections([outline, *assumed], _format_savings(report))


def format_comparison(comparison: Comparison) -> str:
    reports = {name: report for name, report in comparison.items() if isinstance(report, PlanReport)}
    bound = reports["best"].plan.bound_rounds if "best" in reports else math.inf
    rows = [("strategy", "rounds", "time", "of the bound", "solved in")]
    for name, report in reports.items():
        rounds, round_ms = report.plan.lifetime_rounds, report.round_ms
        duration = format_time_span(rounds * round_ms) if round_ms and math.isfinite(rounds) else "-"
        ratio = _format_ratio(rounds, bound) if 0 < bound < math.inf else "-"
        rows.append((name, _format_int(rounds), duration, ratio, f"{report.plan.solve_seconds:.2f} s"))
    if math.isfinite(bound):
        rows.append(("bound", f"{bound:,.1f}", "", "", ""))
    timed = any(report.round_ms for report in reports.values())
    table = align_columns(rows, "<>>>>") if timed else align_columns([r[:2] + r[3:] for r in rows], "<>>>")
    errors = [f"  {name} has no plan: {err}" for name, err in comparison.items() if isinstance(err, str)]
    return "\n".join(["Strategies compared", *table, *errors])


def _list_assumptions(report: PlanReport) -> list[str]:
    if not report.deployment:
        return []
    silent = any(query.heartbeat for query in report.deployment.queries)
    frequency = "as often as rows are expected" if silent else "whenever they are due"
    return [f"operands of maximum size, {frequency}; motes that send less live longer"]


def _format_headline(report: PlanReport) -> list[str]:
    plan, network = report.plan, report.network
    rows = [
        ("Strategy", f"{plan.strategy}, solved in {plan.solve_seconds:.2f} s"),
        ("Lifetime", format_lifetime(plan.lifetime_rounds, report.round_ms)),
    ]
    if 0 < plan.bound_rounds < math.inf:
        is_baseline = plan.strategy in STRATEGIES and plan.strategy != "best"
        placed = is_baseline and any(isinstance(job.work, Dag) for job in report.problem.jobs)
        scope = "any routing of this placement" if placed else "any plan"
        reached = _format_ratio(plan.lifetime_rounds, plan.bound_rounds)
        rows.append(("Bound", f"{plan.bound_rounds:,.1f} rounds for {scope}; this plan reaches {reached}"))
        rows += [("Assuming", item) for item in _list_assumptions(report)]
    if report.table_bytes is not None:
        rows.append(("Tables", f"{format_count(report.table_bytes, 'byte')} at most"))
    if report.slots_ms:
        rows.append(("Slots", f"end {format_duration(report.slots_ms)} after a round starts"))
    if network.unreachable:
        rows.append(("Unreachable", format_list(network.unreachable, 20)))
    return align_columns(rows, "<<", indent="")


def _format_bottlenecks(report: PlanReport) -> list[str]:
    rows = []
    for node, price in report.bottlenecks:
        energy_j, drain_j = report.get_energy_j(node), report.plan.drain_j.get(node, 0.0)
        rows.append((str(node), _format_joules(energy_j), _format_joules(drain_j), _format_number(price)))
    heading = ("mote", "battery", "spends a round", "rounds for one more joule")
    return _tabulate("Motes that limit the lifetime", heading, rows, "<>>>")


def _format_causes(report: PlanReport) -> list[str]:
    if not report.worst_mote or len(report.worst_mote[1]) < 2:
        return []
    node, causes = report.worst_mote
    total_j = sum(causes.values())
    rows = [(cause, _format_joules(j), format_percent(j / total_j)) for cause, j in causes.items()]
    return _tabulate(f"Where the energy of mote {node} goes", ("cause", "in a round", "share"), rows, "<>>")


def _format_savings(report: PlanReport) -> list[str]:
    return _format_alternatives("What the query saves", report, report.without_savings)


def _format_alternatives(title: str, report: PlanReport, alternatives: list[Alternative]) -> list[str]:
    days = report.days or 0.0
    rows = [
        (item.change, _format_number(item.days), f"{item.days - days:+,.{int(days < 100)}f}")
        for item in alternatives
        if math.isfinite(item.days)
    ]
    rows += [(item.change, "unlimited", "") for item in alternatives if math.isinf(item.days)]
    return _tabulate(title, ("", "days", "change"), rows, "<>>")


def _format_placement(report: PlanReport) -> list[str]:
    rows = [(vertex, format_hosts(report.network, hosts)) for vertex, hosts in report.hosts.items()]
    return _tabulate("Placement", ("vertex", "host"), rows, "<<", limit=2 * MAX_ROWS)


def _format_paths(report: PlanReport) -> list[str]:
    rows = []
    for vertex, use in report.paths:
        path = format_path(use.nodes) + ", merged" * use.merged
        rows.append((vertex, format_percent(use.share), _format_int(use.packets), path))
    heading = ("vertex", "share", "packets", "path")
    if any(vertex for vertex, _ in report.paths):
        return _tabulate("Paths, busiest first", heading, rows, "<>><")
    return _tabulate("Paths, busiest first", heading[1:], [row[1:] for row in rows], ">><")


def _tabulate(
    title: str, heading: tuple[str, ...], rows: Sequence[tuple[str, ...]], align: str, limit: int = MAX_ROWS
) -> list[str]:
    if not rows:
        return []
    footer = [f"  and {len(rows) - limit:,} more, which --json lists"] if len(rows) > limit else []
    return [title, *align_columns([heading, *rows[:limit]], align), *footer]


def _format_ratio(rounds: float, bound: float) -> str:
    """Format `rounds` as a percentage of floor(`bound`), rounded down so that 100% means optimal."""
    return f"{1000 * rounds // max(math.floor(bound), rounds, 1) / 10:.1f}%"


def _format_int(number: float) -> str:
    return f"{number:,.0f}" if math.isfinite(number) else "unlimited"


def _format_number(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:.3g}"


def _format_joules(energy_j: float) -> str:
    for unit, size_j in (("kJ", 1e3), ("J", 1.0), ("mJ", 1e-3)):
        if energy_j >= size_j:
            return f"{_format_number(energy_j / size_j)} {unit}"
    return f"{_format_number(energy_j * 1e6)} uJ" if energy_j else "0 J"
