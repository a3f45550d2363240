"""Planner output: placements and weighted routes, with the lifetime and its proven bound."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from controller.network.model import NodeId


@dataclass(frozen=True, slots=True)
class Route:
    """The complete path of one operand in one round: two or more physical nodes.

    A route to a vertex that is hosted at the base may end at any base.
    """

    vertex: str
    """The vertex whose value is sent; empty for a plain demand."""
    nodes: tuple[NodeId, ...]
    packets: float
    merged: bool = False
    """True for an aggregation tree edge: the first node merges its partial results and sends one."""


@dataclass(frozen=True)
class Variant:
    """Routes that are used together, in `weight` of their choice's turns."""

    weight: int
    routes: tuple[Route, ...]
    placement: Mapping[str, NodeId] = field(default_factory=dict)
    """Hosts of the vertices that are not in `JobPlan.placement`."""


@dataclass(frozen=True)
class Choice:
    """Alternative sets of routes, which rotate in proportion to their weights.

    `protocol.shares` selects one variant per turn. Weights descend, and total at most `MAX_TOTAL`.
    """

    variants: tuple[Variant, ...]


@dataclass(frozen=True)
class JobPlan:
    """The hosts of one job's operators, and the routes of its operands.

    It has either one choice among complete columns, or a fixed placement and one choice per operand.
    """

    placement: Mapping[str, NodeId]
    """Hosts that are the same in every round. Distributed vertices are not listed."""
    choices: tuple[Choice, ...]


@dataclass(frozen=True, eq=False)
class Plan:
    """A strategy's result for all the jobs, and the resulting network lifetime."""

    strategy: str
    jobs: tuple[JobPlan, ...]
    lifetime_rounds: float
    """Complete rounds of this exact plan before a battery is depleted; infinite if none drains."""
    fractional_rounds: float
    """The strategy's optimum before limits and rounding."""
    bound_rounds: float
    """Proven upper bound: on every routing of the placement for a baseline; otherwise on every plan."""
    drain_j: Mapping[NodeId, float]
    """Mean energy per round, with fixed costs and minus harvest, at each node where that is positive."""
    prices: Mapping[NodeId, float]
    """Shadow prices, in rounds per joule, at the motes that limit the lifetime."""
    solve_seconds: float = 0.0
    notices: tuple[str, ...] = ()
    keepalives: Choice | None = None
    """For queries on boards: the hop of each keep-alive, if they do not follow the control tree."""
