"""`motewise plan --json`. JSON has no infinity, so an unlimited value is null."""

import json
import math

from motewise.reports.plan import Comparison, PlanReport

VERSION = 1


def format_plan_json(report: PlanReport, comparison: Comparison | None = None) -> str:
    plan = report.plan
    fixed = all(len(hosts) == 1 for hosts in report.hosts.values())
    document: dict[str, object] = {
        "version": VERSION,
        **_get_metrics(report),
        "unreachable": report.network.unreachable,
        "bottlenecks": [
            {
                "node": node,
                "energy_j": report.get_energy_j(node),
                "drain_j": plan.drain_j.get(node, 0.0),
                "rounds_per_joule": price,
            }
            for node, price in report.bottlenecks
        ],
        "placement": {vertex: next(iter(hosts)) for vertex, hosts in report.hosts.items()} if fixed else None,
        "hosts": {
            vertex: [{"node": node, "share": share} for node, share in hosts.items()]
            for vertex, hosts in report.hosts.items()
        },
        "paths": [
            {
                "vertex": vertex or None,
                "nodes": use.nodes,
                "packets": _to_json_number(use.packets),
                "packets_per_round": use.per_round,
                "merged": use.merged,
            }
            for vertex, use in report.paths
        ],
        "notices": report.notices,
        "worst": report.worst_mote and {"node": report.worst_mote[0], "round_j": report.worst_mote[1]},
        "alternatives": [
            {"change": item.change, "lifetime_days": _to_json_number(item.days)}
            for item in (*report.improvements, *report.without_savings)
        ],
    }
    if comparison is not None:
        document["compare"] = [
            {"strategy": strategy, "error": result} if isinstance(result, str) else _get_metrics(result)
            for strategy, result in comparison.items()
        ]
    return json.dumps(document, allow_nan=False)


def _get_metrics(report: PlanReport) -> dict[str, object]:
    plan = report.plan
    return {
        "strategy": plan.strategy,
        "lifetime_rounds": _to_json_number(plan.lifetime_rounds),
        "fractional_rounds": _to_json_number(plan.fractional_rounds),
        "bound_rounds": _to_json_number(plan.bound_rounds),
        "round_ms": report.round_ms,
        "lifetime_days": _to_json_number(report.days),
        "table_bytes": report.table_bytes,
        "slots_ms": report.slots_ms,
        "solve_seconds": round(plan.solve_seconds, 4),
    }


def _to_json_number(value: float | None) -> float | None:
    if value is None or not math.isfinite(value):
        return None
    return int(value) if value == int(value) else value
