"""An invalid query raises a QueryError with the span of the error."""

import contextlib
import random
import re

import pytest

from controller.query import QueryError, compile_query
from testing.query_examples import EXAMPLES
from testing.sql_oracle.evaluator import BUILDING, DagRunner

STORED = "CREATE BUFFER b SIZE 4 AS (SELECT light SAMPLE PERIOD 2s); "
# Square brackets mark the expected span.
INVALID_QUERIES = [
    ("[]", "empty"),
    ("SELECT [temprature] ONCE", "Did you mean temperature?"),
    ("SELECT [flor] ONCE", "Did you mean floor?"),
    ("SELECT [node_id] ONCE", "Did you mean nodeid?"),
    ("[SELCT] light ONCE", "Did you mean SELECT?"),
    ("SELECT light [FORM] sensors ONCE", "Did you mean FROM?"),
    ("SELECT light FROM sensors\n  [SAMPEL] PERIOD 1s", "line 2, column 3"),
    ("SELECT light SAMPLE [PERIODE] 1s", "Did you mean PERIOD?"),
    ("SELECT light FROM [sensor] ONCE", "Did you mean sensors?"),
    ("SELECT [AVGG](light) ONCE", "Did you mean AVG?"),
    ("SELECT light SAMPLE PERIOD 3 [secnds]", "Did you mean seconds?"),
    ("SELECT light, [FROM] sensors ONCE", "expected an expression"),
    ("SELECT light WHERE[]", "ends too soon"),
    ("SELECT light WHERE room = [']lab ONCE", "not closed"),
    ("SELECT nodeid WHERE battery < 20[%] SAMPLE PERIOD 1 min", "leave the unit out"),
    ("SELECT nodeid WHERE humidity > 80[%] AND light > 1 ONCE", "leave the unit out"),
    ("SELECT nodeid WHERE humidity > 80[%]", "leave the unit out"),
    ("SELECT nodeid WHERE temperature > 8[°C] ONCE", "leave the unit out"),
    ("SELECT nodeid WHERE temperature > [8,5] ONCE", "decimal point"),
    ("SELECT nodeid WHERE 2 < temperature [<] 8 ONCE", "BETWEEN"),
    ("SELECT nodeid WHERE light > 1 [&&] gas > 1 ONCE", "write AND"),
    ("SELECT nodeid WHERE light > 1 [||] gas > 1 ONCE", "write OR"),
    ("SELECT nodeid WHERE light [IS TRUE] ONCE", "NULL only"),
    ("SELECT [EXTRACT](HOUR FROM time) ONCE", "write HOUR"),
    ("SELECT AVG(light) WHERE time > NOW() - [INTERVAL] '1 hour' ONCE", "WINAVG"),
    ("SELECT AVG(light) WHERE time > NOW() - [1 h] ONCE", "WINAVG"),
    ("SELECT light SAMPLE PERIOD [1 h 30 min]", "one unit"),
    ("SELECT light SAMPLE PERIOD 1 min REPORT EVERY [hour]", "starts with a number"),
    ("SELECT light SAMPLE PERIOD 1 min HEARTBEAT [EVERY] 1 h", "without EVERY"),
    ("SELECT light FROM sensors [EVERY] 5 min", "write SAMPLE PERIOD"),
    ("SELECT light FROM sensors [SAMPLE EVERY] 5 min", "write SAMPLE PERIOD"),
    ("ON EVENT [door] SELECT light SAMPLE PERIOD 1s", "a colon"),
    ("SELECT [WINAVG(1 h, light)] SAMPLE PERIOD 1 min", "the window, the slide and the value"),
    ("SELECT 7 % light, [FROM] sensors ONCE", "expected an expression"),
    ("SELECT light [?] ONCE", "unexpected character"),
    ("SELECT light FROM sensors[]", "has no period"),
    ("SELECT light SAMPLE PERIOD [0s]", "from 1 ms"),
    ("SELECT light SAMPLE PERIOD 1s [SAMPLE PERIOD 2s]", "twice"),
    ("SELECT light SAMPLE PERIOD 1s LIFETIME [1 day]", "LIFETIME picks"),
    ("SELECT light SAMPLE PERIOD 10s FOR [5s]", "ends before"),
    ("SELECT light SAMPLE PERIOD 2s REPORT EVERY [5s]", "multiple of the period, 2s"),
    ("SELECT WINAVG(3, 3, light) SAMPLE PERIOD 2s HEARTBEAT [8s]", "between results, 6s"),
    ("SELECT light SAMPLE PERIOD 2s REPORT EVERY 10s HEARTBEAT [12s]", "between reports, 10s"),
    ("SELECT light SAMPLE PERIOD 1h HEARTBEAT [25h]", "at most 1 day"),
    ("SELECT light SAMPLE PERIOD 1s REPORT EVERY [1h]", "1,440 results"),
    ("SELECT light ONCE REPORT EVERY [1h]", "cannot be combined with ONCE"),
    ("SELECT light LIFETIME 1 year HEARTBEAT [1h]", "cannot be combined with LIFETIME"),
    ("SELECT light SAMPLE PERIOD 1s FOR 5s REPORT EVERY [6s]", "longer than FOR"),
    ("SELECT light SAMPLE PERIOD 1s REPORT EVERY [6s] OUTPUT ACTION fan AT 1", "would delay"),
    ("SELECT 1 FROM (SELECT light HEARTBEAT [1h]) SAMPLE PERIOD 1s", "outermost"),
    ("SELECT light ONCE; [SELECT light ONCE]", "one SELECT"),
    ("SELECT [epoch], light ONCE", "carries its epoch"),
    ("SELECT light AS [sources] ONCE", "is reserved"),
    ("SELECT [*] ONCE", "name the columns"),
    ("SELECT [1e39] ONCE", "may be at most"),
    ("SELECT [room], AVG(light) ONCE", "GROUP BY"),
    ("SELECT light WHERE [AVG(light)] > 1 ONCE", "HAVING"),
    ("SELECT MAX([AVG(light)]) ONCE", "inside an aggregate"),
    ("SELECT light GROUP BY [2] ONCE", "from 1 to 1"),
    ("SELECT DISTINCT light ORDER BY [nodeid] ONCE", "with DISTINCT"),
    ("SELECT room GROUP BY room ORDER BY [light] ONCE", "GROUP BY"),
    ("SELECT [TOP] 3 light ONCE", "write LIMIT"),
    ("SELECT nodeid WHERE light > 8 FOR [10 min]", "write HELD(10 min, ...)"),
    ("SELECT light LIMIT [1.5] ONCE", "whole numbers"),
    ("SELECT light SAMPLE PERIOD 1 min [foo]", "unexpected foo: expected"),
    ("SELECT room GROUP BY (room[,] floor) ONCE", "take no parentheses"),
    ("SELECT [MEAN](light) ONCE", "Did you mean AVG?"),
    ("SELECT light WHERE room = [lab] ONCE", "single quotes. Did you mean 'lab'?"),
    ("SELECT light WHERE room IN ('hall', [cellar]) ONCE", "single quotes"),
    ("SELECT light WHERE [zone] = 'north' ONCE", "no mote has an attribute zone"),
    ("SELECT light WHERE [zone] LIKE 'n%' ONCE", "no mote has an attribute zone"),
    ("SELECT light WHERE room LIKE [room] ONCE", "single quotes"),
    ("SELECT light WHERE time > ['06:00'] ONCE", "HOUR(time)"),
    ("SELECT PERCENTILE(light, [101]) ONCE", "from 0 to 100"),
    ("SELECT [ABS(light) FILTER (WHERE 1)] ONCE", "only an aggregate"),
    ("SELECT LAG(light) [OVER] (ORDER BY time) SAMPLE PERIOD 1s", "not needed"),
    ("WITH a AS (SELECT 1), [a] AS (SELECT 2) SELECT 1 ONCE", "twice"),
    ("WITH [a](b, c) AS (SELECT 1) SELECT 1 ONCE", "2 columns"),
    ("SELECT [room] + 1 ONCE", "is text"),
    ("SELECT light WHERE floor = ['A'] ONCE", "other operand is a number"),
    ("SELECT light WHERE [parent] < 3 ONCE", "equality"),
    ("SELECT [ABS(light, 2)] ONCE", "takes 1 argument, not 2"),
    ("SELECT [light] FROM sensors a, sensors b ONCE", "Did you mean a.light or b.light?"),
    ("SELECT [c].light FROM sensors a ONCE", "no table c"),
    ("SELECT 1 FROM sensors, [sensors] ONCE", "alias"),
    ("SELECT 1 FROM sensors [RIGHT] JOIN sensors b ON 1 ONCE", "use LEFT JOIN"),
    ("SELECT 1 FROM sensors a LEFT JOIN sensors b ON [c.x], sensors c ONCE", "those before it"),
    ("SELECT light FROM sensors [UNION] SELECT 3 ONCE", "not supported"),
    ("SELECT light WHERE light > [(SELECT light)] ONCE", "several rows"),
    ("SELECT light WHERE [light IN (SELECT 1, 2)] ONCE", "one column"),
    ("SELECT (SELECT MAX(light) WHERE room = [s].room) FROM sensors s ONCE", "outer table"),
    ("SELECT 1 FROM (SELECT light [ONCE]) SAMPLE PERIOD 1s", "outermost"),
    ("SELECT [WINAVG(513, 1, light)] SAMPLE PERIOD 1s", "longer slide"),
    ("SELECT [WINAVG(1201, 600, light)] SAMPLE PERIOD 1s", "512"),
    ("SELECT WINAVG([1 year], 1 year, light) SAMPLE PERIOD 1s", "1 to 10,000,000"),
    ("SELECT WINAVG([3s], 1, light) SAMPLE PERIOD 2s", "whole number of periods"),
    ("SELECT WINAVG(4, 2, light), [WINMAX(4, 4, light)] SAMPLE PERIOD 1s", "one slide"),
    ("CREATE BUFFER b SIZE 1 AS SELECT [WINAVG(4, 2, AVG(light))]", "own samples"),
    (STORED + "SELECT [EXPAVG(0.5, light)] FROM b", "per mote or per group"),
    ("SELECT EXPAVG([2], light) SAMPLE PERIOD 1s", "at most 1"),
    ("SELECT light WHERE [DELTA(light)] > 1 SAMPLE PERIOD 1s", "among the columns"),
    ("SELECT AVG(light) ONCE OUTPUT ACTION [fan](1)", "AT"),
    ("SELECT AVG(light) ONCE OUTPUT ACTION fan(1) AT [0]", "no mote 0"),
    ("CREATE BUFFER b SIZE [257] AS SELECT light", "1 to 256"),
    ("CREATE BUFFER b SIZE 2 AS SELECT [humdity]", "Did you mean humidity?"),
    ("CREATE BUFFER b SIZE 2 AS SELECT 1 FROM [b]", "no table b"),
    ("CREATE OPERATOR [avg](a)", "built in"),
    (STORED + "CREATE BUFFER [b] SIZE 1 AS SELECT 1", "exists already"),
    (STORED + "SELECT light FROM b SAMPLE PERIOD [3s]", "multiple"),
    (STORED + "CREATE BUFFER c SIZE 1 AS SELECT * FROM b; DROP [b]", "c uses b"),
]


@pytest.mark.parametrize(("marked", "message"), INVALID_QUERIES)
def test_error_has_message_and_span(marked, message):
    with pytest.raises(QueryError) as exc_info:
        compile_query(marked.replace("[", "").replace("]", ""), BUILDING)
    assert message in str(exc_info.value)
    assert (exc_info.value.start, exc_info.value.end) == (marked.index("["), marked.index("]") - 1)


def test_names_are_checked_against_known_sensors_unless_quoted():
    with pytest.raises(QueryError) as exc_info:
        compile_query("SELECT\n\tsoyl ONCE", BUILDING, sensors={"soil"})
    error = exc_info.value
    assert (error.line, error.column, error.suggestions) == (2, 2, ("soil",))
    assert error.excerpt == "   soyl ONCE\n   ^^^^"
    assert compile_query('SELECT "soyl" ONCE', BUILDING, sensors={"soil"}).sensors == {"soyl"}


@pytest.mark.parametrize(
    ("suspicious", "message", "intended"),
    [
        ("WHERE light = NULL", "IS NULL", "WHERE light IS NULL"),
        ("WHERE nodeid = 1 OR 2", "write IN", "WHERE nodeid = 1 OR TRUE"),
        ("WHERE light BETWEEN 22 AND 6", "lower one first", "WHERE light BETWEEN 6 AND 6"),
        ("WHERE light BETWEEN -5 AND -10", "lower one first", "WHERE light BETWEEN -10 AND -5"),
        ("WHERE light BETWEEN 5 AND -5", "lower one first", "WHERE light BETWEEN -5 AND 5"),
        ("WHERE hour BETWEEN 22 AND 6", "for the night", "WHERE light BETWEEN 6 AND 22"),
        ("WHERE HOUR(time) BETWEEN 22 AND 6", "for the night", "WHERE light BETWEEN 6 AND 22"),
        ("HAVING PERCENTILE(light, 0.95) > 1", "in percent", "HAVING PERCENTILE(light, 95) > 1"),
        ("HEARTBEAT 1 h", "saves nothing", "WHERE light > 1 HEARTBEAT 1 h"),
    ],
)
def test_suspicious_clause_gets_notice(suspicious, message, intended):
    def get_notices(clause):
        return compile_query(f"SELECT MAX(light) FROM sensors {clause} SAMPLE PERIOD 1 min", BUILDING).notices

    assert any(message in notice for notice in get_notices(suspicious)) and not get_notices(intended)


def test_custom_sensor_names_are_not_typos():
    names = {"temperature2", "temperature_in", "soil_temperature", "temp", "height", "co"}
    assert compile_query(f"SELECT {', '.join(names)} ONCE", BUILDING).sensors == names


def _build_exponential_query(levels):
    return (
        "SELECT light + light AS v"
        if not levels
        else f"SELECT v + v + v AS v FROM ({_build_exponential_query(levels - 1)})"
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("SELECT 1" + " " * 10_000, "10,000 characters"),
        ("SELECT " + "-(" * 1000 + "1" + ")" * 1000, "48 deep"),
        ("SELECT " + "+".join("1" * 2000), "48 deep"),
        ("SELECT " + ",".join("1" * 33), "32 columns"),
        ("SELECT " + "NULLIF(" * 40 + "light" + ",1)" * 40, "2,000 terms"),
        (_build_exponential_query(10), "2,000 terms"),
        ("SELECT 1 FROM " + ",".join(f"sensors t{index}" for index in range(9)), "8 tables"),
        (f"SELECT 1 WHERE light IN ({','.join(map(str, range(300)))})", "too large for a mote"),
    ],
    ids=range(8),
)
def test_size_limits_are_enforced(text, message):
    with pytest.raises(QueryError, match=message) as exc_info:
        compile_query(text + " ONCE", BUILDING)
    assert len(str(exc_info.value)) < 500


def test_error_contains_no_terminal_escapes():
    with pytest.raises(QueryError) as exc_info:
        compile_query("SELECT '\x1b[2J' + 1 ONCE", BUILDING)
    assert "\x1b" not in str(exc_info.value)


def test_mutated_query_is_rejected_or_runs():
    rng = random.Random(1)
    texts = [re.findall(r"'[^']*'|[\w.]+|\S", re.sub("--.*", "", text)) for text, _ in EXAMPLES]
    tokens, answer_count = [token for text in texts for token in text], 0
    for _ in range(1500):
        text = list(rng.choice(texts))
        text[rng.randrange(len(text))] = rng.choice(tokens)
        with contextlib.suppress(QueryError):
            query = compile_query(" ".join(text), BUILDING)
            answer_count += len(
                DagRunner(query, BUILDING, lambda *_: 2.5, operators={"comfort": lambda *_: 1}).run_rounds(2)
            )
    assert answer_count > 100
