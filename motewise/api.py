"""The public Python API: load, plan, emulate."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from numbers import Real
from os import PathLike, fspath
from typing import Any

import networkx as nx

from controller.control import Answer
from controller.deployment import DeployOptions, deploy_queries
from controller.errors import InputError
from controller.log_import.reader import read_readings
from controller.network.ids import format_list, resolve_id
from controller.network.importing.networkx_graph import convert_graph
from controller.network.model import Network, NodeId
from controller.network.reading import parse_network, read_network
from controller.planning.custom.interface import Proposal, ProposalError, StrategyFunction, StrategyInput
from controller.planning.input_files import DagSource, DemandsSource, read_dag, read_demands
from hil import emulator
from hil.emulator import Outcome
from hil.emulator.trace_replay import read_replay
from motewise.reports.plan import PlanReport
from motewise.reports.plan_summary import format_summary
from motewise.work_planning import plan_work

__all__ = [
    "Answer",
    "Network",
    "Outcome",
    "PlanSummary",
    "PlannedPath",
    "Proposal",
    "StrategyInput",
    "emulate",
    "load_network",
    "plan",
]

MAX_PERIOD_S = 1_000_000_000


@dataclass(frozen=True)
class PlannedPath:
    """The traffic of one vertex's value, or of demands, on one path."""

    vertex: str | None
    """None for demands."""
    nodes: tuple[NodeId, ...]
    packets: float
    """Total over the lifetime."""
    packets_per_round: float
    merged: bool
    """True for an edge of an aggregation tree."""


@dataclass(frozen=True)
class PlanSummary:
    """The result of `plan`: the network's lifetime, and the placement and paths that achieve it.

    Lifetimes are infinite if no battery drains. `str` gives the output of `motewise plan`.
    """

    lifetime_rounds: float
    fractional_rounds: float
    bound_rounds: float
    lifetime_days: float | None
    """None for a DAG or demands without a period."""
    unreachable: tuple[NodeId, ...]
    hosts: Mapping[str, Mapping[NodeId, float]]
    """For each operator, the nodes that run it and their shares of the rounds."""
    paths: tuple[PlannedPath, ...]
    """In descending order of packets per round."""
    drain_j: Mapping[NodeId, float]
    """Mean energy per round minus harvest, at each node where that is positive."""
    rounds_per_joule: Mapping[NodeId, float]
    """The shadow price of energy at each mote that limits the lifetime."""
    notices: tuple[str, ...]
    text: str

    @property
    def placement(self) -> dict[str, NodeId] | None:
        """The host of each operator; None if one rotates."""
        is_fixed = all(len(hosts) == 1 for hosts in self.hosts.values())
        return {vertex: next(iter(hosts)) for vertex, hosts in self.hosts.items()} if is_fixed else None

    def __str__(self) -> str:
        return self.text


def load_network(source: str | PathLike[str] | Mapping[str, Any] | nx.Graph, **settings: Any) -> Network:
    """Load a network from a JSON or TOML file, an equivalent mapping or a `networkx` graph.

    `settings` are the top-level keys of the network format for a graph, such as `base` and `radio`.
    """
    if isinstance(source, nx.Graph):
        return convert_graph(source, settings)
    if settings:
        raise InputError(f"{format_list(list(settings))}: keyword arguments are only for a networkx graph")
    return parse_network(source) if isinstance(source, Mapping) else read_network(fspath(source))


@contextmanager
def _convert_proposal_errors() -> Iterator[None]:
    try:
        yield
    except ProposalError as error:
        raise InputError(str(error)) from None


@_convert_proposal_errors()
def plan(
    network: Network,
    sql: str | Sequence[str] | None = None,
    *,
    dag: DagSource | None = None,
    demands: DemandsSource | None = None,
    period_s: float | None = None,
    strategy: str | StrategyFunction = "best",
    gap: float | None = None,
    time_limit_s: float | None = None,
) -> PlanSummary:
    """Plan one query, several on the same batteries, a DAG or demands.

    `dag` and `demands` are files or equivalent values, and `period_s` is the length of their round.
    """
    if sum(work is not None for work in (sql, dag, demands)) != 1:
        raise InputError("give exactly one of sql, dag and demands")
    options = DeployOptions(strategy, gap, time_limit_s)
    if sql is not None:
        if period_s is not None:
            raise InputError("period_s is for dag and demands; a query has SAMPLE PERIOD")
        texts = [sql] if isinstance(sql, str) else sql
        return _build_summary(PlanReport.from_deployment(deploy_queries(network, texts, options)))
    if period_s is not None and not (isinstance(period_s, Real) and 0.001 <= float(period_s) <= MAX_PERIOD_S):
        raise InputError(f"period_s must be a number from 0.001 to {MAX_PERIOD_S:,}, not {period_s!r}")
    period_ms = None if period_s is None else round(period_s * 1000)
    work = read_demands(demands or (), network) if dag is None else read_dag(dag, network)
    return _build_summary(plan_work(network, work, period_ms, options, "period_s"))


def _build_summary(report: PlanReport) -> PlanSummary:
    result = report.plan
    return PlanSummary(
        lifetime_rounds=result.lifetime_rounds,
        fractional_rounds=result.fractional_rounds,
        bound_rounds=result.bound_rounds,
        lifetime_days=report.days,
        unreachable=report.network.unreachable,
        hosts=report.hosts,
        paths=tuple(
            PlannedPath(vertex or None, use.nodes, use.packets, use.per_round, use.merged)
            for vertex, use in report.paths
        ),
        drain_j=dict(result.drain_j),
        rounds_per_joule=dict(report.bottlenecks),
        notices=report.notices,
        text=format_summary(report),
    )


@_convert_proposal_errors()
def emulate(
    network: Network,
    sql: str,
    *,
    rounds: int | None,
    strategy: str | StrategyFunction = "best",
    readings: str | PathLike[str] | Sequence[str | PathLike[str]] | None = None,
    series: Sequence[str] = (),
    timezone: str | None = None,
    date_order: str | None = None,
    seed: int = 0,
    lossless: bool = False,
    discover: bool = False,
    conditions: str | None = None,
    scenario: str | PathLike[str] | Mapping[str, Any] | None = None,
    trace: str | PathLike[str] | None = None,
    channel: int | None = None,
    kill: Mapping[NodeId, int] | None = None,
    on_answer: Callable[[Answer], None] | None = None,
    on_revision: Callable[[Answer], None] | None = None,
) -> Outcome:
    """Run `rounds` rounds, or with None until a battery is empty. `kill` maps motes to rounds.

    `scenario` is a file or an equivalent mapping. Its unmet expectations are in `Outcome.unmet`.
    """
    if isinstance(scenario, PathLike):
        scenario = fspath(scenario)
    read_log = partial(read_readings, sql=sql, series=series, timezone=timezone, date_order=date_order)
    return emulator.emulate(
        network,
        sql,
        rounds=rounds,
        options=DeployOptions(strategy),
        readings=None if readings is None else read_log(readings, network),
        seed=seed,
        lossless=lossless,
        discover=discover,
        conditions=conditions,
        scenario=None if scenario is None else emulator.read_scenario(scenario, network),
        trace=None if trace is None else read_replay(fspath(trace), network, channel),
        kills=[(resolve_id(network, node), round) for node, round in (kill or {}).items()],
        on_answer=on_answer,
        on_revision=on_revision,
    )
