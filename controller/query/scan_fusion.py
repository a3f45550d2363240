"""Fuse the leaves of queries over the same rows, so that their values share packets."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace

from controller.planning.problem import Dag
from controller.query.codegen.assembler import TooLargeError
from controller.query.codegen.programs import Program
from controller.query.compiled_query import Query
from controller.query.operators.stage import OperatorStep, Stage
from controller.query.semantics.expressions import Expr, Type, make_column
from protocol.groups import AUXILIARY, KEY
from protocol.operators import MAP, SCAN

Block = tuple[tuple[int, Expr, Type], ...]
"""Leaf columns that merge as a unit, each as (merge kind, initial value, type)."""


def _get_leaf(query: Query) -> Stage:
    return query.programs[query.dag.root].stage.operands[0]


def _split_blocks(leaf: Stage) -> list[Block]:
    blocks: list[Block] = []
    kinds = leaf.kinds or bytes([KEY]) * len(leaf.types)
    for entry in zip(kinds, leaf.steps[-1].outputs, leaf.types, strict=True):
        blocks.append((*blocks.pop(), entry) if entry[0] == AUXILIARY else (entry,))
    return blocks


def _get_fusion_key(query: Query) -> Hashable:
    """Return a key that is equal for leaves with the same rows and groups, or None if not fusable."""
    if len(query.programs) != 2:
        return None
    leaf = _get_leaf(query)
    is_plain_scan = [step.kind for step in leaf.steps] == [SCAN, MAP]
    if not (is_plain_scan and leaf.distributed) or leaf.monitored or leaf.order:
        return None
    keys = tuple(block for block in _split_blocks(leaf) if block[0][0] == KEY) if leaf.kinds else None
    texts = tuple(query.programs[leaf.id].texts)
    timing = query.period_ms, query.batch, query.heartbeat
    return timing, leaf.motes, frozenset(leaf.steps[-1].filters), keys, texts


def _replace_leaf(query: Query, leaf: Program, offsets: dict[Block, int]) -> Query:
    old_leaf, root = _get_leaf(query), query.programs[query.dag.root]
    outputs = [
        make_column(offsets[block] + index, entry[2])
        for block in _split_blocks(old_leaf)
        for index, entry in enumerate(block)
    ]
    first, *tail = root.stage.steps
    steps = (replace(first, operand=leaf.stage), OperatorStep(MAP, 1, outputs=tuple(outputs)), *tail)
    root = Program(replace(root.stage, steps=steps), root.texts)
    root.verify_size()
    assert old_leaf.distributed
    vertices = [program.stage.to_vertex(old_leaf.distributed.payload_bytes) for program in (leaf, root)]
    dag = Dag(root.stage.id, (vertices[0], replace(vertices[1], size=0)))
    return replace(query, dag=dag, programs={program.stage.id: program for program in (leaf, root)})


def _fuse_group(queries: list[Query]) -> list[Query]:
    first = _get_leaf(queries[0])
    assert first.distributed
    blocks = list(dict.fromkeys(block for query in queries for block in _split_blocks(_get_leaf(query))))
    offsets = {block: sum(map(len, blocks[:index])) for index, block in enumerate(blocks)}
    kinds, outputs, types = zip(*(entry for block in blocks for entry in block), strict=True)
    steps = (first.steps[0], replace(first.steps[1], outputs=outputs))
    stage = replace(first, steps=steps, types=types, kinds=bytes(kinds) if first.kinds else None)
    stage = replace(stage, distributed=replace(first.distributed, row_bytes=stage.row_bytes))
    if stage.merged_rows > stage.max_rows:
        raise TooLargeError
    program = queries[0].programs[first.id]
    leaf = Program(stage, program.texts, selectivity=program.selectivity)
    leaf.verify_size()
    return [_replace_leaf(query, leaf, offsets) for query in queries]


def fuse_scans(queries: Sequence[Query]) -> list[Query]:
    """Return equivalent `queries` with shared leaves. All of them must be stateless."""
    groups = defaultdict(list)
    for index, query in enumerate(queries):
        groups[_get_fusion_key(query)].append(index)
    fused = dict(enumerate(queries))
    for key, members in groups.items():
        if key is not None and len(members) > 1:
            try:
                fused.update(zip(members, _fuse_group([queries[index] for index in members]), strict=True))
            except TooLargeError:
                continue  # Leave these queries unfused.
    return list(fused.values())
