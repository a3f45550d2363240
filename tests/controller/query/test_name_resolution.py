"""Name resolution: aliases, built-in columns, sensors, and the ids and names of motes."""

from dataclasses import replace

import pytest

from controller.query import QueryError, compile_query
from testing.sql_oracle.evaluator import BUILDING, DagRunner, build_network, evaluate_query

MIXED = build_network({1: {}, 2: {}, 3: {}, 10: {}, "attic": {}})


def get_rows(text, network=BUILDING, **options):
    query = compile_query(f"{text} ONCE", network, **options)
    return DagRunner(query, network, lambda _, mote, name: len(name)).run_rounds(1)[0][0]


@pytest.mark.parametrize(
    ("columns", "row"),
    [
        ("light * 2 AS f, f + 32", (10, 42)),
        ("gas AS light, light", (3, 5)),
        ("soil + 1 AS soil, soil", (5, 4)),
        ("MAX(pulses) AS pulse, MIN(pulses), SUM(pulse), pulse + 1", (6, 6, 5, 7)),
        ("ALL light", (5,)),
        ("ALL - 2", (-2,)),
        ("SUM(ALL light), COUNT(ALL *)", (5, 1)),
        ("time, CURRENT_TIMESTAMP - time, hour", ("2027-01-15T08:00:00+00:00", 0, 8)),
        ("time + 90 > '2027-01-15 08:01', time < '2027-01-15T08:30+01:00'", (1, 0)),
        ("name, address", ("1", 1)),
    ],
)
def test_names_resolve_as_in_sql(columns, row):
    assert get_rows(f"SELECT {columns} FROM sensors WHERE nodeid = 1") == [row]


WORDS = ["battery", "time", "name", "address", "hour", "all", "with", "left", "outer", "like", "escape"]
WORDS += ["limit", "offset", "filter", "exists", "trigger", "report", "every", "heartbeat", "nulls", "first"]
WORDS += ["last", "held", "lag"]


@pytest.mark.parametrize("word", WORDS)
def test_sensor_attribute_or_alias_shadows_built_in(word):
    text = f"SELECT {word}, ({word} + 1), {word} - 1 FROM sensors WHERE {word} > 0 AND nodeid = 1"
    expected = [(len(word), len(word) + 1, len(word) - 1)]
    assert get_rows(text, sensors={word}) == expected
    assert get_rows(text, replace(BUILDING, sensors=frozenset({word}))) == expected
    assert get_rows(text, build_network({1: {word: len(word)}})) == expected
    assert get_rows(f"SELECT nodeid {word} FROM sensors {word} WHERE {word} = 2 ORDER BY {word}") == [(2,)]
    assert get_rows(f'SELECT "{word}" WHERE nodeid = 1') == [(len(word),)]


def test_custom_operator_shadows_unreserved_function():
    text = (
        "CREATE OPERATOR hour(a); CREATE OPERATOR percentile(a); SELECT hour(percentile(1)) WHERE x < 15 ONCE"
    )
    operators = {"hour": lambda a: a + 1, "percentile": lambda a: 10 * a}
    assert evaluate_query(text, None, operators=operators) == {0: [(11,)]}


@pytest.mark.parametrize(
    ("text", "reported", "message"),
    [
        ("SELECT floor ONCE", None, "no mote has an attribute floor, so it is taken for a sensor"),
        ("SELECT floor ONCE", {"soil"}, "sensor or attribute floor, so it is NULL; the boards report soil"),
        ("SELECT light ONCE", {"soil"}, "sensor or attribute light"),
        ("SELECT light WHERE nodeid = 'loft' ONCE", None, "no reachable mote meets the query's conditions"),
        (
            "SELECT 1 FROM sensors a, sensors b WHERE b.nodeid > 10 ONCE",
            None,
            "one of the query's conditions",
        ),
        ("SELECT nodeid WHERE light > 8 FOR 10 min SAMPLE PERIOD 1 min", None, "write HELD(10 min, ...)"),
        ("SELECT HOUR(time) ONCE", None, "no time_zone"),
    ],
)
def test_suspicious_query_gets_notice(text, reported, message):
    (notice,) = compile_query(text, replace(MIXED, sensors=reported)).notices
    assert message in notice


def test_a_plain_query_gets_no_notice():
    text = "SELECT name, soil, battery, time WHERE soil > 8 SAMPLE PERIOD 1 min FOR 10 min"
    assert not compile_query(text, replace(MIXED, sensors=frozenset({"soil"}))).notices


@pytest.mark.parametrize(
    ("clauses", "ids"),
    [
        ("WHERE nodeid <= 2", "1 2"),
        ("WHERE nodeid % 5 = 0", "10"),
        ("WHERE nodeid = 4", "attic"),
        ("WHERE nodeid IN (3, 'ATTIC', '10', 'loft')", "10 3 attic"),
        ("WHERE name LIKE 'a%' OR address = 1", "1 attic"),
        ("WHERE nodeid > 'a'", "attic"),
        ("ORDER BY nodeid", "1 2 3 10 attic"),
        ("ORDER BY nodeid DESC LIMIT 3", "attic 10 3"),
        ("GROUP BY nodeid HAVING nodeid > 2 ORDER BY 1 LIMIT 2", "3 10"),
        ("WHERE nodeid = (SELECT MIN(nodeid) WHERE nodeid > 1)", "2"),
        ("WHERE nodeid IN (SELECT nodeid + 1)", "2 3 attic"),
    ],
)
def test_a_number_is_compared_with_the_flashed_id_and_text_with_the_name(clauses, ids):
    assert get_rows(f"SELECT nodeid FROM sensors {clauses}", MIXED) == [(id,) for id in ids.split()]


def test_id_and_number_unify():
    expression = "CASE WHEN x > 45 THEN nodeid ELSE 0 END"
    assert get_rows(f"SELECT MIN({expression}), MAX({expression}), SUM({expression})", MIXED) == [
        ("0", "attic", 4)
    ]


def test_a_name_without_quotes_is_an_error():
    with pytest.raises(QueryError, match="Did you mean 'attic'"):
        get_rows("SELECT light WHERE nodeid = attic", MIXED)


def test_naming_a_mote_changes_neither_the_code_nor_the_motes_of_a_query():
    text = "SELECT nodeid, room, RUNSUM(light) WHERE nodeid IN (2, '3') SAMPLE PERIOD 1 min"
    before = build_network({id: {"room": "lab"} for id in (1, 2, 3)})
    after = build_network({id: {"room": "lab"} for id in (1, "attic", "barn")})
    old = compile_query(text, before)
    new = compile_query(text, after, addresses={0: 0, 1: 1, "attic": 2, "barn": 3})
    assert [old.get_code("sensors", id) for id in (2, 3)] == [
        new.get_code("sensors", id) for id in ("attic", "barn")
    ]
    assert DagRunner(new, after, lambda *_: 5).run_rounds(1)[0][0] == [
        ("attic", "lab", 5),
        ("barn", "lab", 5),
    ]


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("SELECT name, address, parent IS NULL", 300),
        ("SELECT COALESCE(room, name)", 300),
        ("SELECT 1 WHERE CASE WHEN light > 1 THEN name ELSE room END LIKE 'mote 1%'", 111),
        ("SELECT nodeid, MAX(light) GROUP BY nodeid HAVING name LIKE '%7' ORDER BY nodeid LIMIT 99", 30),
        ("SELECT a.name FROM sensors a, sensors b WHERE b.nodeid = 'mote 298' AND a.nodeid < b.nodeid", 221),
    ],
)
def test_code_fits_with_many_mote_names(text, count):
    motes = {f"mote {index}": {"room": "lab"} if index else {} for index in range(300)}
    assert len(get_rows(text, build_network(motes, has_link=lambda a, b: not (a and b)))) == count
