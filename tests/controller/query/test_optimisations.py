"""Compiler optimisations, operand sizes and source counts."""

import pytest

from controller.query import bundle_queries, compile_query
from testing.sql_oracle.evaluator import BUILDING, DagRunner, build_network
from testing.sql_oracle.generator import QueryGenerator, generate_readings


def read_ramp(round, mote, name):
    return 10 * mote + round + len(name)


def list_sampled(text, sense=read_ramp):
    runner = DagRunner(compile_query(f"{text} ONCE", BUILDING), BUILDING, sense)
    runner.run_round()
    return [name for mote, name in runner.sampled if mote == 1]


@pytest.mark.parametrize(
    ("text", "motes"),
    [
        ("SELECT light WHERE floor = 2 OR x < 15", {1, 3, 4}),
        ("SELECT light WHERE (floor = 1 AND light > 3) OR (room = 'attic' AND light < 3)", {1, 2, 5}),
        ("SELECT v FROM (SELECT floor + 1 AS f, light AS v) WHERE f <> 3", {1, 2, 5}),
        ("CREATE BUFFER b SIZE 2 AS SELECT room, light; SELECT light FROM b WHERE room = 'lab'", {2, 3, 4}),
        ("SELECT a.light, b.gas FROM sensors a, sensors b WHERE a.floor = 7 AND b.floor = 1", {1, 2, 5}),
        ("SELECT light WHERE floor = 9", set()),
    ],
)
def test_fixed_attributes_remove_motes(text, motes):
    query = compile_query(f"{text} ONCE", BUILDING)
    leaves = [
        vertex.distributed.keys if vertex.distributed else vertex.hosts or () for vertex in query.dag.vertices
    ]
    assert set().union(*leaves) == motes and query.expected == len(motes)
    assert bool(query.notices) == (not motes)


def test_sensors_are_sampled_lazily_in_cost_order():
    assert list_sampled("SELECT gas WHERE co2 > 0 AND humidity > 0 AND light > 0") == [
        "light",
        "humidity",
        "co2",
        "gas",
    ]
    assert list_sampled("SELECT gas WHERE co2 > 0 AND light < 0") == ["light"]
    assert list_sampled("SELECT 1 WHERE co2 > 0 OR light > 0") == ["light"]
    assert list_sampled("SELECT v FROM (SELECT light AS v, gas AS unused)") == ["light"]


def test_sizes_match_encoding():
    network = build_network({id: {"floor": id % 4} for id in range(1, 41)})
    for text, packets in (
        ("SELECT floor, AVG(light), MAX(light) GROUP BY floor", 1),
        ("SELECT nodeid, light", 3),
    ):
        query = compile_query(f"{text} ONCE", network)
        distributed = query.dag.by_id["sensors"].distributed
        answer = DagRunner(query, network, read_ramp).run_round()["sensors"]
        assert distributed.count_packets(distributed.keys) == packets
        assert {len(partial) for partial in answer} <= {
            distributed.count_bytes(range(1, count)) for count in range(2, 42)
        }


def test_lost_partial_reduces_source_count():
    query = compile_query("SELECT COUNT(*) FROM sensors a, (SELECT MAX(gas) WHERE floor = 2) ONCE", BUILDING)
    runner = DagRunner(query, BUILDING, read_ramp)
    assert runner.run_rounds(1)[0] == ([(6,)], 6, False)
    runner.silent = {6}
    assert runner.run_rounds(1)[1] == ([(5,)], 5, False)
    runner.silent = {2, 3, 4, 5, 6}
    assert runner.run_rounds(1)[2] == ([(1,)], 0, False)


def test_leaf_code_is_independent_of_reachability():
    text = "SELECT room, AVG(WINAVG(9, 3, light)) GROUP BY room SAMPLE PERIOD 1s"
    motes = {id: {"room": f"r{id % 3}"} for id in range(1, 70)}
    connected, partitioned = build_network(motes), build_network(motes, has_link=lambda *ends: max(ends) < 4)
    assert compile_query(text, connected).get_code("sensors", 2) == compile_query(text, partitioned).get_code(
        "sensors", 2
    )


@pytest.mark.parametrize(
    "text",
    [
        "SELECT light, SUM(nodeid) GROUP BY light",
        "SELECT a.nodeid, b.light FROM sensors a, sensors b WHERE a.light + 7 = b.light",
    ],
)
def test_capacity_adapts_and_overflow_is_flagged(text):
    network = build_network({id: {} for id in range(1, 61)})

    def get_answer(observed, sense):
        query = compile_query(f"{text} SAMPLE PERIOD 1s", network, observed=observed)
        runner = DagRunner(query, network, sense)
        operand = runner.run_round()["answer"][0]
        for _ in range(9):  # Other merge trees may truncate more rows.
            operand = min(operand, runner.run_round()["answer"][0], key=len)
        return query.update_observed(operand, observed), *query.read(operand)

    def read_varied(round, mote, name):
        return mote * 7 % 210

    observed, *_ = get_answer({}, lambda *_: 1)
    _, all_rows, _, truncated = get_answer({}, read_varied)
    assert not truncated
    observed, rows, sources, truncated = get_answer(observed, read_varied)
    assert truncated and sources == 60 and set(rows) < set(all_rows)
    for _ in range(3):
        observed, rows, _, truncated = get_answer(observed, read_varied)
    assert rows == all_rows and not truncated


def test_oversized_operand_is_flagged_then_computed_at_base():
    network = build_network({id: {} for id in range(1, 41)})
    query = compile_query("SELECT a.light, b.light FROM sensors a, sensors b ONCE", network)
    operand = DagRunner(query, network, read_ramp).run_round()["answer"][0]
    rows, _, truncated = query.read(operand)
    assert truncated and len(rows) == 408
    query = compile_query(query.text, network, observed=query.update_observed(operand))
    rows, _, truncated = DagRunner(query, network, read_ramp).run_rounds(1)[0]
    assert not truncated and len(rows) == 1600


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("SELECT nodeid, light, gas", 1000),
        ("SELECT nodeid, AVG(light) GROUP BY nodeid", 1000),
        ("SELECT nodeid, MEDIAN(light) GROUP BY nodeid", 1000),
        ("SELECT nodeid, light FROM sensors, (SELECT MIN(light) AS least) WHERE light > least", 999),
    ],
)
def test_controller_does_not_truncate_rows_of_1000_motes(text, count):
    network = build_network({id: {} for id in range(1, 1001)}, has_link=lambda a, b: not (a and b))
    runner = DagRunner(compile_query(f"{text} ONCE", network), network, read_ramp)
    runner.merges = False
    rows, sources, truncated = runner.run_rounds(1)[0]
    assert (len(rows), sources, truncated) == (count, 1000, False)


def test_large_join_is_pinned_to_base():
    text = "SELECT COUNT(*) FROM sensors a, sensors b WHERE a.light < b.light ONCE"
    hosts = [
        compile_query(text, build_network({id: {} for id in range(1, n)})).dag.by_id["join"].hosts
        for n in (50, 120)
    ]
    assert hosts == [None, (0,)]


def compile_bundles(*texts):
    return bundle_queries(
        [compile_query(text if "PERIOD" in text else f"{text} SAMPLE PERIOD 1s", BUILDING) for text in texts]
    )


def test_aggregates_of_the_same_rows_share_one_leaf():
    (bundle,) = compile_bundles(
        "SELECT AVG(light), STDDEV(gas)", "SELECT SUM(light) / 2, MAX(gas) HAVING MIN(gas) > 0"
    )
    (leaf,) = (vertex for vertex in bundle.dag.vertices if vertex.distributed)
    assert len(bundle.get_merge_rule(leaf.id)[3:]) == 2 + 4 + 3
    assert [bundle.dag.by_id[name].hosts for name in bundle.outputs] == [(0,), (0,)]


@pytest.mark.parametrize(
    "other",
    [
        "SELECT AVG(light) SAMPLE PERIOD 2s",
        "SELECT AVG(light) WHERE floor = 1",
        "SELECT AVG(light) WHERE gas > 1",
        "SELECT EXPAVG(0.5, AVG(light))",
        "SELECT AVG(light) OUTPUT ACTION fan AT 1",
    ],
)
def test_different_or_stateful_query_is_not_shared(other):
    bundles = compile_bundles("SELECT AVG(light)", other, "SELECT AVG(light)")
    assert [bundle.members for bundle in bundles] == [(0, 2), (1,)]
    assert bundles[1].outputs == (bundles[1].dag.root,)


def test_sharing_changes_no_answer():
    values, shared = generate_readings(1, range(1, 7), 1), 0
    for seed in range(0, 240, 30):
        queries = [
            compile_query(QueryGenerator(query_seed).make_case().sql, BUILDING)
            for query_seed in [*range(seed, seed + 30), seed]
        ]
        for bundle in bundle_queries(queries):
            if len(bundle.members) > 1:
                shared_values = DagRunner(bundle, BUILDING, lambda *key: values[key]).run_round()
                for member, output in zip(bundle.members, bundle.outputs, strict=True):
                    query = queries[member]
                    rows, *metadata = DagRunner(query, BUILDING, lambda *key: values[key]).run_rounds(1)[0]
                    assert query.read(shared_values[output][0]) == (
                        [pytest.approx(row, abs=1e-3) for row in rows],
                        *metadata,
                    )
                    shared += 1
    assert shared > 20


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("SELECT nodeid ORDER BY light DESC LIMIT 3", 3),
        ("SELECT DISTINCT light ORDER BY light LIMIT 3 OFFSET 1", 4),
        ("SELECT room GROUP BY room ORDER BY MAX(light) DESC LIMIT 3", 3),
        ("SELECT room GROUP BY room ORDER BY MIN(light) NULLS LAST LIMIT 3", 3),
        ("SELECT room, AVG(light) GROUP BY room ORDER BY room DESC LIMIT 3", 3),
        ("SELECT room GROUP BY room ORDER BY MIN(light) DESC LIMIT 3", 20),
        ("SELECT room, COUNT(*) GROUP BY room ORDER BY MAX(light) DESC LIMIT 3", 20),
    ],
)
def test_limit_is_pushed_down_when_safe(text, rows):
    network = build_network({id: {"room": f"r{id % 20}"} for id in range(1, 61)})
    query = compile_query(f"{text} ONCE", network)
    distributed = query.dag.by_id["sensors"].distributed
    assert (
        distributed.count_bytes(distributed.keys) == distributed.header_bytes + rows * distributed.row_bytes
    )
    unlimited = compile_query(f"{text.split(' LIMIT')[0]} ONCE", network)
    limited, full = (
        DagRunner(variant, network, read_ramp).run_rounds(1)[0] for variant in (query, unlimited)
    )
    assert limited == (full[0]["OFFSET" in text :][:3], 60, False)
