"""Conversion of a strategy function's proposals to the plan of one job."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from controller.network.model import Network
from controller.planning.custom.interface import DemandInfo, Proposal, ProposalError, VertexInfo
from controller.planning.custom.placement import Placement, check_load, find_fixed_hosts, resolve_placement
from controller.planning.custom.routing import Flow, RouteValidator, Traffic, WeightedRoutes
from controller.planning.lifetime import build_choice, round_to_weights
from controller.planning.plan import Choice, JobPlan, Route, Variant
from controller.planning.problem import Dag, Job

SHARE_TOLERANCE = 1e-5
"""Maximum error of a share after rounding to integer weights. Weights that total under 300 stay exact."""


@contextmanager
def locate_errors(index: int, proposal_count: int) -> Iterator[None]:
    """Prefix the message of a `ProposalError` with `index`, if there are several proposals."""
    try:
        yield
    except ProposalError as error:
        raise ProposalError(f"proposal {index}: " * (proposal_count > 1) + str(error)) from None


class JobBuilder:
    """Validates the part of each proposal that concerns one job."""

    def __init__(
        self,
        network: Network,
        job: Job,
        prefix: str,
        vertices: Mapping[str, VertexInfo],
        demands: Mapping[int, DemandInfo],
    ) -> None:
        """`vertices` and `demands` are those of `job`, by their keys in a proposal."""
        self._network, self._job, self._prefix = network, job, prefix
        self._vertices, self._demands = vertices, demands
        self._dag = job.work if isinstance(job.work, Dag) else None

    def pin_placement(self, proposal: Proposal) -> Job:
        """Return the job with the proposed hosts as the only candidates of their vertices."""
        if self._dag is None:
            return self._job
        hosts = self._strip_prefix(self._resolve_placement(proposal, complete=False))
        vertices = (replace(v, hosts=(hosts[v.id],)) if v.id in hosts else v for v in self._dag.vertices)
        return replace(self._job, work=replace(self._dag, vertices=tuple(vertices)))

    def build_plan(self, proposals: Sequence[Proposal], validator: RouteValidator) -> JobPlan:
        """Return one choice per flow for one proposal, or one choice among several proposals."""
        placements, routings = [], []
        for index, proposal in enumerate(proposals):
            with locate_errors(index, len(proposals)):
                placement = self._resolve_placement(proposal, complete=True)
                routings.append(self._convert_routes(proposal, placement, validator, len(proposals) == 1))
                placements.append(placement)
        fixed = find_fixed_hosts(self._vertices, placements)
        if len(proposals) == 1:
            choices = [_build_choice([Variant(0, r) for r in each], [*each.values()]) for each in routings[0]]
            return JobPlan(self._strip_prefix(fixed), tuple(choices))

        weights: dict[tuple[tuple[Route, ...], tuple[Any, ...]], float] = defaultdict(float)
        for proposal, placement, routing in zip(proposals, placements, routings, strict=True):
            routes = tuple(route for (only,) in routing for route in only)
            rotating = self._strip_prefix({name: placement[name] for name in placement if name not in fixed})
            weights[routes, tuple(rotating.items())] += float(proposal.weight)
        variants = [Variant(0, routes, dict(hosts)) for routes, hosts in weights]
        is_used = any(variant.routes or variant.placement for variant in variants)
        choices = [_build_choice(variants, [*weights.values()])] if is_used else []
        return JobPlan(self._strip_prefix(fixed), tuple(choices))

    def _strip_prefix(self, placement: Placement) -> Placement:
        return {name.removeprefix(self._prefix): host for name, host in placement.items()}

    def _resolve_placement(self, proposal: Proposal, *, complete: bool) -> Placement:
        placement = resolve_placement(self._network, self._vertices, proposal.placement, complete=complete)
        check_load(self._network, placement, self._dag.load_limit if self._dag else None)
        return placement

    def _convert_routes(
        self, proposal: Proposal, placement: Placement, validator: RouteValidator, may_rotate: bool
    ) -> list[WeightedRoutes]:
        paths: Mapping[Any, object] = proposal.paths or {}
        trees: Mapping[Any, object] = proposal.trees or {}
        routing = []
        for key, traffic in self._iter_traffic(placement):
            if key in paths and key in trees:
                raise ProposalError(f"{traffic.subject} is in both paths and trees")
            if key in trees:
                converted = validator.convert_tree(traffic, trees[key])
            else:
                converted = validator.convert_paths(traffic, paths.get(key, ()))
            if not may_rotate and any(len(alternatives) > 1 for alternatives in converted):
                cause = "has alternative paths, which can rotate only if the function returns one proposal"
                raise ProposalError(f"{traffic.subject} {cause}")
            routing += converted
        return routing

    def _iter_traffic(self, placement: Placement) -> Iterator[tuple[str | int, Traffic]]:
        for index, demand in self._demands.items():
            flow = Flow(demand.sources, demand.destinations, demand.packets)
            yield index, Traffic(f"demand {index}", "", (flow,))
        bases = self._network.bases
        for vertex in self._dag.order if self._dag else ():
            name, value = self._prefix + vertex.id, vertex.distributed
            info = self._vertices[name]
            hosts = dict.fromkeys(placement[consumer] for consumer in info.consumers)
            sizes = (
                {s: value.count_packets([s]) for s in info.sources} if value else {placement[name]: info.size}
            )
            flows = tuple(
                Flow((source,), bases if host in bases else (host,), packets)
                for host in hosts
                for source, packets in sizes.items()
            )
            yield name, Traffic(f"vertex {name!r}", vertex.id, flows, value)


def _build_choice(variants: Sequence[Variant], weights: Sequence[float]) -> Choice:
    if len(variants) == 1:
        return build_choice(variants, [1])
    return build_choice(variants, round_to_weights(np.array(weights) / max(weights), SHARE_TOLERANCE))
