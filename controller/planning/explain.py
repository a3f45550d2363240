"""EXPLAIN: each job's DAG with its sizes, hosts and paths, and the lifetime, as plain text."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from controller.durations import format_duration, format_time_span
from controller.network.model import Network, NodeId
from controller.planning.candidate_hosts import list_sources
from controller.planning.plan import JobPlan, Plan
from controller.planning.problem import Dag, Problem, Vertex
from controller.planning.traffic import PathUse, compute_host_shares, count_trees, list_path_uses

MAX_LISTED = 6
"""Maximum paths or hosts listed per vertex; the remainder are only counted."""
MAX_INDENT = 12
"""Maximum indentation level, which limits the line width for long operator chains."""


def explain_plan(problem: Problem, plan: Plan, round_ms: int | None = None) -> str:
    """Return the EXPLAIN text. With `round_ms`, it also gives the lifetime as a duration."""
    lines = []
    for number, (job, job_plan) in enumerate(zip(problem.jobs, plan.jobs, strict=True), 1):
        if len(problem.jobs) > 1 or job.every > 1:
            interval = "every round" if job.every == 1 else f"every {job.every:,} rounds"
            lines.append(f"Job {number}, {interval}")
        uses = list_path_uses(job, job_plan, plan.lifetime_rounds)
        if isinstance(job.work, Dag):
            lines += _format_outline(problem.costs.network, job.work, job_plan, uses)
        else:
            lines += _format_paths(uses)
        lines.append("")
    lines.append(f"Lifetime: {format_lifetime(plan.lifetime_rounds, round_ms)}, by strategy {plan.strategy}")
    if math.isfinite(plan.bound_rounds):
        lines.append(f"Bound: {plan.bound_rounds:,.1f} rounds")
    return "\n".join(lines)


def format_count(number: float, noun: str) -> str:
    return f"{number:,.12g} {noun}{'' if number == 1 else 's'}"


def format_lifetime(rounds: float, round_ms: int | None) -> str:
    if math.isinf(rounds):
        return "unlimited, since no battery drains"
    text = format_count(rounds, "round")
    if round_ms is None:
        return text
    return f"{text} of {format_duration(round_ms)} ({format_time_span(rounds * round_ms)})"


def format_percent(share: float) -> str:
    """Format `share` as a percentage, never rounding it to 0% or 100%."""
    if 0 < share < 0.005:
        return "<1%"
    return ">99%" if 0.995 <= share < 1 - 1e-9 else f"{share:.0%}"


def format_hosts(network: Network, hosts: Mapping[NodeId, float]) -> str:
    names = {host: "the base" if host in network.bases else f"mote {host}" for host in hosts}
    if len(hosts) == 1:
        return next(iter(names.values()))
    labels = [f"{names[host]} ({format_percent(share)})" for host, share in list(hosts.items())[:MAX_LISTED]]
    return ", ".join(labels) + (f" and {len(hosts) - MAX_LISTED:,} more" if len(hosts) > MAX_LISTED else "")


def format_path(nodes: Sequence[NodeId]) -> str:
    return " > ".join(map(str, nodes))


def _format_outline(network: Network, dag: Dag, plan: JobPlan, uses: list[PathUse]) -> Iterator[str]:
    """Yield the lines of `dag`, root first, with each operand indented under its consumer."""
    hosts = compute_host_shares(plan)
    by_vertex = defaultdict(list)
    for use in uses:
        by_vertex[use.vertex].append(use)
    seen = set()
    pending = [(dag.root, 0)]
    while pending:
        name, depth = pending.pop()
        vertex, indent = dag.by_id[name], "  " * min(depth, MAX_INDENT)
        if name in seen:
            yield f"{indent}{name}: as above"
            continue
        seen.add(name)
        if vertex.distributed:
            yield f"{indent}{name}: {_format_distributed(network, vertex, count_trees(plan, name))}"
        else:
            size = "the root" if name == dag.root else format_count(vertex.size, "packet")
            state = ", keeps state" if vertex.stateful else ""
            yield f"{indent}{name}: {size}{state}, at {format_hosts(network, hosts[name])}"
        yield from (f"{indent}  | {line}" for line in _format_paths(by_vertex[name]))
        pending += [(operand, depth + 1) for operand in reversed(dict.fromkeys(vertex.operands))]


def _format_distributed(network: Network, vertex: Vertex, trees: int) -> str:
    assert vertex.distributed is not None
    sources = list_sources(network, vertex)
    if not sources:
        return "no reachable source"
    size_bytes = vertex.distributed.count_bytes(sources[:1])
    size = f"{format_count(vertex.size, 'packet')} ({format_count(size_bytes, 'byte')})"
    merging = f"merged on {format_count(trees, 'tree')}" if trees else "sent unmerged"
    return f"{size} from each of {format_count(len(sources), 'mote')}, {merging}"


def _format_paths(uses: list[PathUse]) -> Iterator[str]:
    for use in uses[:MAX_LISTED]:
        yield f"{format_percent(use.share):>4} of rounds: {format_path(use.nodes)}"
    if len(uses) > MAX_LISTED:
        yield "and " + format_count(len(uses) - MAX_LISTED, "more link" if uses[-1].merged else "more path")
