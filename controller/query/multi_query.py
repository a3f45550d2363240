"""Combine concurrent queries into one DAG, in which common vertices are computed once."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

from controller.planning.problem import Dag, Vertex
from controller.query.codegen.programs import Program, Programs
from controller.query.compiled_query import Query
from controller.query.scan_fusion import fuse_scans

SUPER_ROOT = "answers"


@dataclass(frozen=True, eq=False)
class Bundle(Programs):
    """Queries that run as one job. They have the same period, batch and heartbeat."""

    members: tuple[int, ...]
    """Indices of the queries."""
    outputs: tuple[str, ...]
    """The vertex that yields each member's answer. The common root of several members is never run."""


def _can_share(query: Query) -> bool:
    """Return whether `query` is independent of its start time and free of side effects."""
    if query.period_ms is None or query.stride > 1 or query.once:
        return False
    stages = [program.stage for program in query.programs.values()]
    # The consumers of a distributed vertex share one host, and custom operators cannot run at the base.
    needs_mote = any("call" in stage.ops and stage.operands for stage in stages)
    return not needs_mote and not any(stage.stateful or "command" in stage.ops for stage in stages)


def _compute_signatures(query: Query) -> dict[str, Hashable]:
    """Map each non-root vertex to a key that is equal for vertices that yield the same bytes."""
    signatures: dict[str, Hashable] = {}
    for vertex in query.dag.order[:-1]:
        program = query.programs[vertex.id]
        codes = tuple((source.id, program.get_code(source.id)) for source in program.stage.sources)
        operands = tuple(signatures[operand] for operand in vertex.operands)
        code, timing = codes or program.get_code(None), (query.period_ms, query.batch, query.heartbeat)
        signatures[vertex.id] = timing, code, program.stage.merge_rule, vertex.hosts, operands
    return signatures


def _build_bundle(queries: Sequence[Query], members: list[int]) -> Bundle:
    lead = queries[members[0]]
    timing = {"batch": lead.batch, "heartbeat": lead.heartbeat}
    bundle = Bundle(lead.dag, lead.stride, lead.programs, tuple(members), (lead.dag.root,), **timing)
    if len(members) == 1:
        return bundle
    ids: dict[Hashable, str] = {}
    vertices: list[Vertex] = []
    programs: dict[str, Program] = {}
    outputs = []
    for position, query in enumerate((queries[member] for member in members), 1):
        signatures = _compute_signatures(query)
        for vertex in query.dag.order:
            name, hosts, program = f"q{position}.{vertex.id}", vertex.hosts, query.programs[vertex.id]
            if vertex.id == query.dag.root:
                outputs.append(name)
                hosts = query.bases
            elif (first := ids.setdefault(signatures[vertex.id], name)) != name:
                if not program.unbounded_hosts:  # This consumer may be on a mote.
                    programs[first] = replace(programs[first], unbounded_hosts=())
                continue
            operands = tuple(ids[signatures[operand]] for operand in vertex.operands)
            vertices.append(replace(vertex, id=name, operands=operands, hosts=hosts))
            programs[name] = program
    dag = Dag(SUPER_ROOT, (*vertices, Vertex(SUPER_ROOT, 0, tuple(outputs))))
    return replace(bundle, dag=dag, programs=programs, outputs=tuple(outputs))


def bundle_queries(queries: Sequence[Query]) -> list[Bundle]:
    """Partition the selecting `queries` into bundles. All must be compiled for the same network."""
    shareable = [index for index, query in enumerate(queries) if len(queries) > 1 and _can_share(query)]
    fused = dict(zip(shareable, fuse_scans([queries[index] for index in shareable]), strict=True))
    queries = [fused.get(index, query) for index, query in enumerate(queries)]
    groups: list[tuple[list[int], set[Hashable]]] = []
    for index, query in enumerate(queries):
        if query.selects:
            members, signatures = [index], set(_compute_signatures(query).values() if index in fused else ())
            for group in [group for group in groups if group[1] & signatures]:
                groups.remove(group)
                members, signatures = group[0] + members, group[1] | signatures
            groups.append((members, signatures))
    return [_build_bundle(queries, members) for members in sorted(sorted(members) for members, _ in groups)]
