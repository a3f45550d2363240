"""Readers for DAGs and demands: the files of `--dag` and `--demands`, or equivalent Python values."""

from collections.abc import Mapping, Sequence
from graphlib import CycleError
from os import PathLike, fspath
from typing import Annotated, Any

from pydantic import Field

from controller.files.documents import Document, Entry, Integer, KeyPath, read_document, suggest_match
from controller.files.text import format_value
from controller.network.ids import IdResolver, format_list
from controller.network.model import Network
from controller.network.reading import require_id, require_ids
from controller.network.schema import MAX_NODES, Id, IdList, Positive, Version
from controller.planning.problem import Dag, Demand, Vertex

VERSION = 1
MAX_VERTICES = 10_000
MAX_DEMANDS = MAX_NODES
MAX_PACKETS = 1_000_000
"""Maximum packets per round of one vertex or demand."""

DagSource = str | PathLike[str] | Mapping[str, Any]
DemandsSource = DagSource | Sequence[Mapping[str, Any]]


class _VertexEntry(Entry):
    id: Id
    size: Integer = Field(ge=0, le=MAX_PACKETS)
    operands: list[Id] = Field(default=[], max_length=MAX_VERTICES)
    hosts: IdList | None = None
    stateful: bool = False


class _DagFile(Entry):
    version: Version = VERSION
    root: Id
    vertices: list[_VertexEntry] = Field(min_length=1, max_length=MAX_VERTICES, fail_fast=True)
    load_limit: Annotated[Integer, Field(ge=1, le=MAX_VERTICES)] | None = None


class _DemandEntry(Entry):
    source: Id = Field(alias="from")
    destination: Id = Field(alias="to")
    packets: Annotated[Positive, Field(le=MAX_PACKETS)] = 1.0


_DemandList = Annotated[list[_DemandEntry], Field(min_length=1, max_length=MAX_DEMANDS, fail_fast=True)]


class _DemandsFile(Entry):
    """The demand list under a key, since TOML has no top-level arrays."""

    version: Version = VERSION
    demands: _DemandList


def read_dag(source: DagSource, network: Network) -> Dag:
    document = _load_document(source, "dag")
    file = document.validate(_DagFile, VERSION)
    names = _collect_vertex_names(document, file)
    site_ids = IdResolver([*network.index, *network.points])
    vertices = []
    for i, entry in enumerate(file.vertices):
        operands = tuple(
            _resolve_vertex(document, ("vertices", i, "operands"), names, n) for n in entry.operands
        )
        hosts = (
            require_ids(document, ("vertices", i, "hosts"), site_ids, entry.hosts) if entry.hosts else None
        )
        vertices.append(Vertex(str(entry.id), entry.size, operands, hosts, entry.stateful))
    dag = Dag(_resolve_vertex(document, ("root",), names, file.root), tuple(vertices), file.load_limit)
    _validate_dag(document, dag)
    hosts = dag.by_id[dag.root].hosts
    if hosts is not None and set(hosts).isdisjoint(network.bases):
        message = "the root is always hosted at the base; remove its hosts, or add a root above it"
        raise document.make_error(("vertices", list(dag.by_id).index(dag.root), "hosts"), message)
    return dag


def read_demands(source: DemandsSource, network: Network) -> tuple[Demand, ...]:
    document = _load_document(source, "demands")
    if isinstance(document.data, Mapping):
        prefix: KeyPath = ("demands",)
        entries = document.validate(_DemandsFile, VERSION).demands
    else:
        prefix, entries = (), document.validate_subtree((), document.data, _DemandList)
    site_ids = IdResolver([*network.index, *network.points])
    return tuple(
        Demand(
            require_id(document, (*prefix, index, "from"), site_ids, entry.source),
            require_id(document, (*prefix, index, "to"), site_ids, entry.destination),
            entry.packets,
        )
        for index, entry in enumerate(entries)
    )


def _load_document(source: object, label: str) -> Document:
    """Read the file at `source`, or wrap a Python value, which errors then call `label`."""
    return read_document(fspath(source)) if isinstance(source, str | PathLike) else Document(label, source)


def _collect_vertex_names(document: Document, file: _DagFile) -> set[str]:
    names: set[str] = set()
    for index, entry in enumerate(file.vertices):
        if str(entry.id) in names:
            raise document.make_error(("vertices", index), "duplicate id; an earlier vertex has it")
        names.add(str(entry.id))
    return names


def _resolve_vertex(document: Document, key_path: KeyPath, names: set[str], name: int | str) -> str:
    if str(name) not in names:
        hint = suggest_match(str(name), sorted(names))
        raise document.make_error(key_path, f"unknown vertex {format_value(name)}{hint}")
    return str(name)


def _validate_dag(document: Document, dag: Dag) -> None:
    try:
        operands_first = dag.order
    except CycleError as error:
        cycle = error.args[1]
        chain = " -> ".join(cycle if len(cycle) <= 12 else [*cycle[:10], "...", cycle[-1]])
        raise document.make_error(("vertices",), f"a cycle, each an operand of the next: {chain}") from None
    needed = {dag.root}
    for vertex in reversed(operands_first):
        if vertex.id in needed:
            needed.update(vertex.operands)
    if unused := [vertex.id for vertex in dag.vertices if vertex.id not in needed]:
        cause = f"the root {format_value(dag.root)} does not depend on {format_list(unused)}"
        raise document.make_error(("vertices",), f"{cause}; make each an operand, or remove it")
