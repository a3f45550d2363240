"""Language constructs that the random queries do not cover."""

import pytest

from controller.query import compile_query
from testing.sql_oracle.evaluator import BUILDING, DagRunner, build_network, evaluate_query


def read_ramp(round, mote, name):
    return 10 * mote + round


def test_the_grouped_query_of_section_3_3_as_printed():
    text = """SELECT floor , room , AVG( temperature )
FROM sensors
WHERE floor <6
GROUP BY floor , room
HAVING AVG( temperature ) > 70
SAMPLE PERIOD 30 s ;"""
    assert compile_query(text, BUILDING).period_ms == 30_000
    assert evaluate_query(text, lambda _, mote, __: 35 * mote) == {0: [(2, "lab", 122.5)]}


@pytest.mark.parametrize(
    ("clause", "expected"),
    [
        ("EPOCH DURATION 1024", (1024, None, None, False)),
        ("sample interval 1.5 MINUTES for 2h", (90_000, 7_200_000, None, False)),
        ("FOR 3 days SAMPLE PERIOD 250ms", (250, 259_200_000, None, False)),
        ("LIFETIME 6 months", (None, None, 180 * 86_400_000, False)),
        ("ONCE", (None, None, None, True)),
    ],
)
def test_timing_clauses(clause, expected):
    query = compile_query(f"SELECT light FROM sensors {clause}", BUILDING)
    assert (query.period_ms, query.duration_ms, query.lifetime_ms, query.once) == expected


@pytest.mark.parametrize(
    "text",
    [
        "sElEcT NodeID, LIGHT from SENSORS where ROOM = 'hall' once;",
        "\ufeff--\r\nSELECT nodeid, /* ;\n */ light\u00a0WHERE room = \u2018hall\u2019 ONCE ; ; -- done",
        "SELECT \u201cnodeid\u201d, `light` WHERE room = \u201chall\u201d ONCE",
        "SELECT s.nodeid size, s.light event FROM sensors s WHERE size \u2212 1 = 0 ONCE",
        "SELECT nodeid, light WHERE nodeid = '1' ONCE",
    ],
)
def test_lexical_variants_are_accepted(text):
    assert evaluate_query(text, read_ramp) == {0: [(1, 10.0)]}


def test_explain_and_star():
    query = compile_query("EXPLAIN SELECT * FROM sensors ONCE", BUILDING, sensors={"light"})
    assert query.explain and query.columns == ("nodeid", "x", "y", "floor", "room", "light")


def test_column_names_are_unique():
    query = compile_query("SELECT light, light, sources, 1 + 1 ONCE", BUILDING)
    assert query.columns == ("light", "light_2", "sources_2", "1 + 1")


def test_reading_equals_same_decimal_literal():
    assert evaluate_query("SELECT MAX(light), COUNT(*) WHERE light = 20.1 ONCE", lambda *_: 20.1) == {
        0: [(20.1, 6)]
    }


def test_integers_are_exact_and_non_finite_values_are_null():
    text = (
        f"SELECT SUM(nodeid * 1000000007), SUM(light), MAX(light * 10), MIN(gas), MAX(nodeid * {2**63 - 1})"
    )
    values = {"light": 3e38, "gas": float("nan")}
    assert evaluate_query(f"{text} ONCE", lambda _, __, name: values[name]) == {
        0: [(21 * 1000000007, None, None, None, 2**63 - 1)]
    }


def test_motes_may_have_names_or_long_numbers():
    network = build_network({"Door": {}, 7: {}, 2**64 - 1: {}})
    rows = evaluate_query("SELECT nodeid WHERE nodeid IN ('door', 7) OR nodeid < '2' ONCE", None, 1, network)
    assert rows == {0: [(str(2**64 - 1),), ("7",), ("Door",)]}


def test_parent_is_reported_by_id_not_address():
    network, addresses = (
        build_network({"a": {}, "b": {}, "c": {}}, "base"),
        {"base": 900, "a": 5, "b": 300, "c": 2},
    )
    parents = {"a": 900, "b": 5, "c": 5}

    def get_rows(text):
        query = compile_query(text, network, addresses=addresses)
        return DagRunner(query, network, lambda _, mote, __: parents[mote]).run_rounds(1)[0][0]

    assert get_rows("SELECT parent, COUNT(*) GROUP BY parent ONCE") == [("a", 2), ("base", 1)]
    assert get_rows("SELECT nodeid WHERE parent = 'BASE' ONCE") == [("a",)]
    pairs = [("b", "a"), ("c", "a")]
    assert (
        get_rows("SELECT c.nodeid, p.nodeid FROM sensors c JOIN sensors p ON c.parent = p.nodeid ONCE")
        == pairs
    )
    grouped = "(SELECT nodeid FROM sensors GROUP BY nodeid)"
    assert (
        get_rows(f"SELECT c.nodeid, p.nodeid FROM sensors c, {grouped} p WHERE c.parent = p.nodeid ONCE")
        == pairs
    )


def test_a_point_of_interest_is_served_by_any_of_its_motes():
    network = build_network({1: {"floor": 3}, 2: {"floor": 3}, 3: {}}, points={"Vent": (2, 1)})
    text = "SELECT nodeid, floor, x, light WHERE nodeid = 'vent' ONCE"
    assert compile_query(text, network).dag.order[0].hosts == ("Vent",)
    assert evaluate_query(text, read_ramp, 1, network) == {0: [("Vent", 3, None, 20.0)]}


def test_window_and_delta_over_aggregate():
    text = "SELECT WINSUM(2, 1, MAX(light)), DELTA(1.5, MIN(light)) SAMPLE PERIOD 1s"
    assert evaluate_query(text, read_ramp, 4) == {0: [(60, 10)], 1: [], 2: [(123, 12)], 3: []}


def test_a_window_over_a_subquery_sees_only_its_rows():
    text = "SELECT WINSUM(3, 1, v) FROM (SELECT light AS v WHERE nodeid = 1 AND light <> 11) SAMPLE PERIOD 1s"
    assert evaluate_query(text, read_ramp, 4) == {0: [(10,)], 1: [], 2: [(22,)], 3: [(25,)]}


def test_a_change_between_slides_is_not_lost():
    text = "SELECT DELTA(light), WINCNT(2, 2, light) WHERE nodeid = 1 SAMPLE PERIOD 1s"
    assert evaluate_query(text, lambda round, *_: round // 4, 8) == {1: [(0, 2)], 3: [], 5: [(1, 2)], 7: []}


@pytest.mark.parametrize(
    ("stored", "read", "expected"),
    [
        ("SAMPLE PERIOD 1s", "SAMPLE PERIOD 3s", {2: [(11,), (12,)], 5: [(14,), (15,)]}),
        (
            "SAMPLE PERIOD 3s",
            "SAMPLE PERIOD 1s",
            {0: [], 1: [], 2: [(12,)], 3: [(12,)], 4: [(12,)], 5: [(12,), (15,)]},
        ),
        ("SAMPLE PERIOD 1s", "", {0: [(10,)], 1: [(10,), (11,)]}),
        ("", "SAMPLE PERIOD 1s", {0: [(10,)], 1: [(10,), (11,)]}),
    ],
)
def test_a_storage_point_has_its_own_period(stored, read, expected):
    text = f"CREATE BUFFER b SIZE 2 AS SELECT light WHERE nodeid = 1 {stored}; SELECT * FROM b {read}"
    assert compile_query(text, BUILDING).period_ms == 1000
    assert evaluate_query(text, read_ramp, max(expected) + 1) == expected


def test_a_storage_point_of_an_aggregate():
    text = "CREATE BUFFER b SIZE 2 AS SELECT SUM(light) AS s SAMPLE PERIOD 2s;"
    text += "SELECT SUM(s) FROM b SAMPLE PERIOD 1s"
    assert list(evaluate_query(text, read_ramp, 6).values()) == [
        [(sum,)] for sum in (None, 216, 216, 444, 444, 468)
    ]


def test_definitions_persist_until_dropped():
    created = compile_query("CREATE BUFFER b SIZE 2 (v int); CREATE OPERATOR f(a); -- two", BUILDING)
    assert not created.selects
    filled = compile_query("SELECT f(light) INTO b", BUILDING, definitions=created.definitions)
    query = compile_query("SELECT MAX(v) FROM b SAMPLE PERIOD 1s", BUILDING, definitions=filled.definitions)
    assert DagRunner(query, BUILDING, read_ramp, operators={"f": lambda a: -a}).run_rounds(1)[0][0] == [
        (-10,)
    ]
    assert compile_query("DROP b", None, definitions=query.definitions).definitions == (
        "CREATE OPERATOR f(a)",
    )
    assert compile_query("DROP ALL", None, definitions=query.definitions).definitions == ()


@pytest.mark.parametrize(
    ("text", "rounds"),
    [
        ("SELECT nodeid SAMPLE PERIOD 1s", [2]),
        ("SELECT nodeid SAMPLE PERIOD 1s FOR 3s", [2, 3, 4]),
        ("SELECT nodeid WHERE WINCNT(2, 2, light) = 2 SAMPLE PERIOD 1s", [3]),
    ],
)
def test_event_triggers_only_its_mote(text, rounds):
    text = f"ON EVENT Door: {text}"
    answers = evaluate_query(text, read_ramp, 8, events=[(-1, 1, "door"), (2, 4, "door"), (3, 5, "bell")])
    assert {round: rows for round, rows in answers.items() if rows} == {round: [(4,)] for round in rounds}
    assert compile_query(text, BUILDING).duration_ms is None


@pytest.mark.parametrize(
    ("text", "commands"),
    [
        ("SELECT nodeid WHERE light > 45 OUTPUT ACTION led(light)", [(5, "led", 50), (6, "led", 60)]),
        ("SELECT nodeid WHERE light > 45 OUTPUT ACTION led AT 1", [(1, "led", None)] * 2),
        ("SELECT MEDIAN(light) AS m OUTPUT ACTION fan(m + 1) AT 2", [(2, "fan", 36)]),
        ("SELECT MAX(light) AS m HAVING m > 60 OUTPUT ACTION fan(m) AT 2", []),
    ],
)
def test_actions_run_on_motes(text, commands):
    runner = DagRunner(compile_query(f"{text} SAMPLE PERIOD 1s", BUILDING), BUILDING, read_ramp)
    rows = runner.run_rounds(1)[0][0]
    assert [command[1:] for command in runner.commands] == commands and len(rows) == len(commands)


def test_query_runs_while_action_target_is_unreachable():
    network = build_network({1: {}, 2: {}, 3: {}}, has_link=lambda *ends: 3 not in ends)
    query = compile_query("SELECT COUNT(*) ONCE OUTPUT ACTION fan AT 3", network)
    assert query.notices == ("fan does not run while mote 3 is unreachable",)
    assert DagRunner(query, network, read_ramp).run_rounds(1)[0] == ([(2,)], 2, False)


def test_custom_operator_has_declared_size_and_runs_on_motes():
    text = "CREATE OPERATOR f(a) RETURNS {}; SELECT f(SUM(light)), f(1000) ONCE"
    small, large = (compile_query(text.format(kind), BUILDING) for kind in ("int8", "real"))
    assert large.get_size_bytes("result") - small.get_size_bytes("result") == 6
    assert small.dag.by_id["result"].hosts == (1, 2, 3, 4, 5, 6)
    assert evaluate_query(small.text, read_ramp, operators={"f": lambda a: a / 2}) == {0: [(105, None)]}
