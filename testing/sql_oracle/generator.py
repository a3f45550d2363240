"""Random queries, each in two dialects: Motewise's, and SQLite's over a `history` table of readings.

Readings are multiples of 0.5, and conditions and keys use only arithmetic that is exact in float32.
Rounding can thus change a value slightly, but never the set of rows.
"""

import random
from dataclasses import dataclass, replace

SENSORS = ("light", "temperature", "humidity")
ROOMS = ("attic", "hall", "lab", "it's")
CURRENT_ROUND = "WITH sensors AS (SELECT * FROM history WHERE epoch = :epoch)"
_PATTERNS = ("%a%", "L_b", "%l", "%t%t%", "_a%", "%", "hall_")
_OVER = "OVER (PARTITION BY nodeid ORDER BY epoch ROWS {} PRECEDING)"
_EVERY_ROUND = (
    "(WITH RECURSIVE e(epoch) AS (SELECT 0 UNION ALL SELECT epoch + 1 FROM e WHERE epoch < :epoch)"
    " SELECT * FROM e) LEFT JOIN (SELECT * FROM history{}) USING (epoch)"
)
"""The history, with a row of NULLs for each round that has no row."""


@dataclass(frozen=True)
class Case:
    """One query in both dialects."""

    sql: str
    sqlite_sql: str
    """Takes the parameter :epoch."""
    stride: int = 1
    ordered: bool = False
    across_rounds: bool = False
    """Whether it keeps state over combined rows, so that motes missing in earlier rounds affect it."""
    delta_sql: str = ""
    """For a DELTA, the SQLite query for each row's mote, threshold and value, changed or not."""
    windows_sql: str = ""
    """The subquery of `sqlite_sql` that computes the windows on the motes, for all epochs."""


class QueryGenerator:
    """Generates random queries from a seed."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.pick = self.random.choice
        self.reals, self.integers, self.texts = list(SENSORS), ["nodeid", "floor"], ["room"]

    def pick_form(self, depth, leaf, *builders):
        return self.pick(builders)(depth - 1) if depth > 0 and self.random.random() < 0.7 else leaf

    def make_list(self, make, min_count, max_count):
        return [make() for _ in range(self.random.randint(min_count, max_count))]

    def make_integer(self, depth):
        return self.pick_form(
            depth,
            self.pick(self.integers),
            lambda d: (
                f"({self.make_integer(d)} {self.pick('+-*/%')} {self.pick((self.make_integer(0), 2, -3, 0))})"
            ),
            lambda d: f"CAST({self.make_exact(d)} AS INTEGER)",
            lambda d: f"({self.make_condition(d)})",
            lambda d: f"SIGN({self.make_exact(d)})",
        )

    def make_exact(self, depth):
        return self.pick_form(
            depth,
            self.pick(self.reals),
            self.make_integer,
            lambda d: (
                f"({self.make_exact(d)} {self.pick('+-')}"
                f" {self.pick((self.make_exact(d), self.make_literal()))})"
            ),
            lambda d: f"{self.make_exact(0)} * {self.pick((self.make_exact(0), self.make_literal()))}",
            lambda d: f"{self.pick(('ABS', 'FLOOR', 'CEIL', 'ROUND', 'TRUNC', '- '))}({self.make_exact(d)})",
            lambda d: (
                f"{self.pick(('COALESCE', 'NULLIF', 'MIN', 'MAX'))}"
                f"({self.make_exact(d)}, {self.make_exact(d)})"
            ),
            lambda d: f"MOD({self.make_exact(0)}, {self.make_literal()})",
            lambda d: (
                f"CASE WHEN {self.make_condition(d)} THEN {self.make_exact(d)}"
                f" {self.pick(('', 'ELSE 7'))} END"
            ),
            lambda d: (
                f"CASE {self.make_integer(0)} WHEN 1 THEN {self.make_exact(0)}"
                f" WHEN 2 THEN 0.5 ELSE {self.make_exact(d)} END"
            ),
        )

    def make_literal(self):
        return self.pick(("0", "1", "2", "3", "1.5", "4.5", "-2", "NULL"))

    def make_string(self):
        return "'" + self.pick((*ROOMS, "cellar")).replace("'", "''") + "'"

    def make_text(self):
        name = self.pick(self.texts)
        return self.pick_form(
            1,
            name,
            lambda d: f"COALESCE({name}, {self.make_string()})",
            lambda d: f"CASE WHEN {self.make_condition(0)} THEN {self.make_string()} ELSE {name} END",
        )

    def make_condition(self, depth):
        op, maybe_not = self.pick(("=", "<>", "<", "<=", ">", ">=", "<", ">")), self.pick(("", "NOT"))
        return self.pick_form(
            depth,
            f"{self.pick(self.reals + self.integers)} {op} {self.pick((1, 2, 2.5, 3))}",
            lambda d: f"{self.make_exact(d)} {op} {self.make_exact(d)}",
            lambda d: f"{self.make_text()} {op} {self.make_string()}",
            lambda d: f"({self.make_condition(d)} {self.pick(('AND', 'OR', 'OR'))} {self.make_condition(d)})",
            lambda d: f"NOT ({self.make_condition(d)})",
            lambda d: f"{self.make_exact(d)} IS {maybe_not} NULL",
            lambda d: (
                f"{self.make_exact(d)} {maybe_not} BETWEEN {self.make_literal()} AND {self.make_exact(0)}"
            ),
            lambda d: (
                f"{self.make_exact(0)} {maybe_not} IN ({', '.join(self.make_list(self.make_literal, 1, 4))})"
            ),
            lambda d: f"{self.make_integer(0)} {maybe_not} IN ({self.make_exact(0)}, {self.make_literal()})",
            lambda d: f"{self.make_text()} {maybe_not} IN ({self.make_string()}, {self.make_string()})",
            lambda d: f"{self.make_text()} {maybe_not} LIKE '{self.pick(_PATTERNS)}'",
        )

    def make_output(self):
        return self.pick_form(
            1,
            self.make_exact(2),
            lambda d: self.make_text(),
            lambda d: self.make_integer(2),
            lambda d: f"1.0 * {self.make_exact(1)} / ({self.make_exact(1)})",
            lambda d: f"{self.pick(('SQRT', 'LN', 'LOG10', 'SIN', 'COS', 'ATAN'))}({self.make_exact(1)})",
            lambda d: self.pick((f"EXP({self.make_exact(0)} / 8.0)", f"POWER({self.make_exact(0)}, 3)")),
        )

    def make_aggregate(self):
        name = self.pick(
            ("COUNT", "SUM", "AVG", "MIN", "MAX") * 2 + ("MEDIAN", "STDDEV", "VARIANCE", "VAR_POP")
        )
        special = (
            "COUNT(*)",
            f"PERCENTILE({self.make_exact(0)}, {self.pick((0, 10, 25, 95, 100))})",
            f"COUNT(DISTINCT {self.make_exact(0)})",
            f"{self.pick(('MIN', 'MAX'))}({self.make_text()})",
        )
        quantifier = self.pick(("", "", "", "DISTINCT ", "ALL "))
        call = (
            f"{name}({quantifier}{self.make_exact(1)})" if self.random.random() < 0.8 else self.pick(special)
        )
        return f"{call} FILTER (WHERE {self.make_condition(1)})" if self.random.random() < 0.15 else call

    def make_where(self, *conditions):
        conditions = [*conditions, *self.make_list(lambda: self.make_condition(2), 0, self.pick((1, 1, 2)))]
        return " WHERE " + " AND ".join(conditions) if conditions else ""

    def make_select(self, tables, *conditions):
        body = f" FROM {tables}{self.make_where(*conditions)}"
        if self.random.random() < 0.35:
            if self.random.random() < 0.2:
                return f"SELECT DISTINCT {self.pick((self.make_exact(1), self.make_text()))}{body}"
            return f"SELECT {', '.join(self.make_list(self.make_output, 1, 3))}{body}"
        keys = self.make_list(
            lambda: self.pick(
                (self.make_integer(1), self.make_integer(0), self.make_text(), self.make_exact(1))
            ),
            0,
            2,
        )
        columns = keys + self.make_list(self.make_aggregate, 1, 3 - len(keys) // 2)
        body += " GROUP BY " + ", ".join(keys) if keys else ""
        if self.random.random() < 0.3:
            body += f" HAVING {self.pick(('AVG', 'SUM', 'COUNT', 'MAX'))}({self.make_exact(0)})"
            body += f" > {self.pick((1, 2))}"
        return f"SELECT {', '.join(columns)}{body}"

    def qualify_columns(self, *aliases):
        """Qualify the columns of later expressions with the table `aliases`."""
        for names in (self.reals, self.integers, self.texts):
            names[:] = [f"{alias}.{name}" for alias in aliases for name in names]

    def make_case(self):
        forms = (self.make_plain_case,) * 4 + (
            self.make_join_case,
            self.make_nested_case,
            self.make_subquery_join_case,
            self.make_window_case,
            self.make_storage_case,
            self.make_delta_case,
            self.make_top_k_case,
            self.make_top_k_case,
            self.make_left_join_case,
            self.make_subquery_case,
            self.make_subquery_case,
            self.make_cte_case,
            self.make_stateful_case,
            self.make_group_window_case,
        )
        return self.pick(forms)()

    def make_timing_clauses(self, stride):
        """Return neither, either or both of REPORT EVERY and HEARTBEAT."""
        batch, heartbeat_batches = self.pick((1, 1, 2, 3)), self.pick((1, 1, 2, 4))
        report_s = 30 * stride * batch
        heartbeat = f" HEARTBEAT {report_s * heartbeat_batches}s" * (heartbeat_batches > 1)
        return f" REPORT EVERY {report_s}s" * (batch > 1) + heartbeat

    def wrap_case(self, text, prefix="", sqlite_prefix=""):
        return Case(f"{prefix}{text} SAMPLE PERIOD 30s", f"{CURRENT_ROUND}{sqlite_prefix} {text}")

    def make_plain_case(self):
        return self.wrap_case(self.make_select("sensors"))

    def make_join_case(self):
        tables = "abc"[: self.pick((2, 2, 2, 3))]
        self.qualify_columns(*tables)
        links = (
            "a.room = b.room",
            "a.nodeid < b.nodeid",
            "a.light = b.light",
            "a.nodeid = 1",
            "b.floor = a.nodeid",
        )
        conditions = [self.pick(links), *(["c.nodeid = b.nodeid + 1"] if "c" in tables else [])]
        return self.wrap_case(
            self.make_select(", ".join(f"sensors {alias}" for alias in tables), *conditions)
        )

    def make_subquery(self):
        if self.random.random() < 0.5:
            columns = f"{self.make_integer(1)} AS k, {self.make_text()} AS t, {self.make_exact(1)} AS v"
            inner = f"SELECT {columns} FROM sensors{self.make_where()}"
        else:
            value = f"{self.pick(('SUM', 'MAX', 'MEDIAN'))}({self.make_exact(0)})"
            key = self.pick(("floor", "CAST(light AS INTEGER)"))
            inner = (
                f"SELECT {key} AS k, MIN(room) AS t, {value} AS v FROM sensors{self.make_where()} GROUP BY k"
            )
        return inner

    def make_nested_case(self):
        inner = self.make_subquery()
        self.reals, self.integers, self.texts = ["v"], ["k"], ["t"]
        return self.wrap_case(self.make_select(f"({inner}) AS q"))

    def make_subquery_join_case(self):
        inner = self.make_subquery()
        self.qualify_columns("s")
        self.reals, self.integers = [*self.reals, "q.v"], [*self.integers, "q.k"]
        return self.wrap_case(
            self.make_select(f"sensors s JOIN ({inner}) q ON {self.pick(('s.floor = q.k', 's.light < q.v'))}")
        )

    def make_window_case(self):
        slide, streams = self.pick((1, 1, 2, 3)), {}
        for name in ("SUM", self.pick(("MIN", "MAX", "CNT")), self.pick(("AVG", "VAR", "STDDEV"))):
            size, value = self.random.randint(1, 6), self.make_exact(self.pick((0, 1)))
            sqlite_sql = {"CNT": "COUNT", "VAR": "VARIANCE"}.get(name, name)
            streams[f"WIN{name}({size}, {slide}, {value})"] = (
                f"{sqlite_sql}({value}) {_OVER.format(size - 1)}"
            )
        streams["EXPAVG(0.25, light)"] = f"EXPAVG(0.25, light) {_OVER.format('UNBOUNDED')}"
        *exact, summary, average = streams
        self.reals = [*exact, "light"]
        text = self.pick(
            (
                self.make_select("sensors"),
                f"SELECT nodeid, {summary}, {average} FROM sensors{self.make_where()}",
            )
        )
        sqlite_sql = text
        for index, stream in enumerate(streams):
            sqlite_sql = sqlite_sql.replace(stream, f"w{index}")
        columns = ", ".join(f"{window} AS w{index}" for index, window in enumerate(streams.values()))
        windows_sql, stride = f"SELECT *, {columns} FROM history", slide if "WIN" in text else 1
        prefix = f"WITH sensors AS (SELECT * FROM ({windows_sql}) WHERE epoch = :epoch)"
        return Case(f"{text} SAMPLE PERIOD 30s", f"{prefix} {sqlite_sql}", stride, windows_sql=windows_sql)

    def make_storage_case(self):
        sql = sqlite_sql = ""
        names = "pq"[: self.pick((1, 2))]
        for name in names:
            size = self.random.randint(1, 3 if len(names) > 1 else 6)
            conditions = [f"nodeid {self.pick(('=', '<='))} {self.pick((1, 2, 3))}"] if len(names) > 1 else []
            columns, where = f"nodeid, room, {self.make_exact(1)} AS v", self.make_where(*conditions)
            sql += f"CREATE STORAGE POINT {name} SIZE {size} AS (SELECT {columns} FROM sensors{where}); "
            age = "ROW_NUMBER() OVER (PARTITION BY nodeid ORDER BY epoch DESC) AS age"
            past = "(SELECT * FROM history WHERE epoch <= :epoch)"
            aged = f"SELECT {columns}, {age} FROM {past}{where}"
            sqlite_sql += f", {name} AS (SELECT * FROM ({aged}) WHERE age <= {size})"
        self.reals, self.integers = ["v"], ["nodeid"]
        self.qualify_columns(*names)
        return self.wrap_case(
            self.make_select(", ".join(names), *(["p.v >= q.v"] if len(names) > 1 else [])), sql, sqlite_sql
        )

    def make_top_k_case(self):
        """The order is total: it ends with all columns, or with all group keys."""

        def pick_direction():
            return self.pick(("", " DESC", " DESC", " NULLS LAST", " DESC NULLS FIRST"))

        if self.random.random() < 0.5:
            columns = self.make_list(lambda: self.pick((self.make_exact(1), self.make_text())), 1, 2)
            distinct = self.pick(("", "", "DISTINCT "))
            order = [] if distinct else [f"{self.make_exact(0)}{pick_direction()}"]
            order += [f"{index + 1}{pick_direction()}" for index in range(len(columns))]
            text = f"SELECT {distinct}{', '.join(columns)} FROM sensors{self.make_where()}"
        else:
            key = self.pick(("room", "floor", "nodeid", "CAST(light AS INTEGER)"))
            call = f"{self.pick(('MAX', 'MAX', 'MIN', 'SUM', 'COUNT'))}({self.make_exact(0)})"
            order = [call + pick_direction(), key + pick_direction()][self.pick((0, 0, 1)) :]
            extra_column = self.pick(("", "", f", {call}", ", COUNT(*)"))
            text = f"SELECT {key}{extra_column} FROM sensors{self.make_where()} GROUP BY {key}"
            text += self.pick(("", "", "", f" HAVING {call} < 4"))
        limit = f"{self.pick((0, 1, 1, 2, 2, 3, 9))}{self.pick(('', '', ' OFFSET 1'))}"
        return replace(self.wrap_case(f"{text} ORDER BY {', '.join(order)} LIMIT {limit}"), ordered=True)

    def make_left_join_case(self):
        subquery = (
            "SELECT nodeid, floor, room, light, 1 AS temperature, humidity FROM sensors WHERE light > 1"
        )
        right = self.pick(("sensors b", f"({subquery}) b"))
        self.qualify_columns("a", "b")
        on = self.pick(("a.room = b.room", "a.light < b.light", "b.nodeid = a.nodeid + 1", "a.floor = 1"))
        on += self.pick(("", f" AND {self.make_condition(1)}"))
        third = self.pick(("", "", f" {self.pick(('LEFT OUTER', ''))} JOIN sensors c ON c.nodeid = b.floor"))
        if third:
            self.integers.append("c.floor")
        return self.wrap_case(self.make_select(f"sensors a LEFT JOIN {right} ON {on}{third}"))

    def make_subquery_case(self):
        where, maybe_not = self.make_where(), self.pick(("", "NOT "))
        value = self.pick(
            (
                f"(SELECT {self.pick(('MAX', 'COUNT', 'MEDIAN'))}({self.make_exact(0)}) FROM sensors{where})",
                f"(SELECT {self.make_exact(0)} FROM sensors{where} ORDER BY 1 DESC LIMIT 1)",
                f"(SELECT {self.make_exact(0)} FROM sensors WHERE nodeid = 2 AND light > 1)",
            )
        )
        grouped = self.random.random() < 0.3
        subject = self.pick(("MAX(light)", "floor")) if grouped else self.make_exact(0)
        test = self.pick(
            (
                f"{subject} >= {value} - 1",
                f"{subject} {maybe_not}IN (SELECT {self.make_exact(0)} FROM sensors{where})",
                f"{'MIN(room)' if grouped else 'room'} {maybe_not}IN (SELECT room FROM sensors{where})",
                f"{maybe_not}EXISTS (SELECT 1 FROM sensors{where})",
            )
        )
        if grouped:
            return self.wrap_case(
                f"SELECT floor, COUNT(*), {value} FROM sensors GROUP BY floor HAVING {test}"
            )
        return self.wrap_case(
            self.pick((f"SELECT nodeid, {test} FROM sensors", self.make_select("sensors", test)))
        )

    def make_cte_case(self):
        inner = self.make_subquery()
        tables = f"q AS ({inner}), m(top) AS (SELECT MAX(v) FROM {{}})"
        self.reals, self.integers, self.texts = ["v", "top"], ["k"], ["t"]
        text = self.make_select("q, m")
        return self.wrap_case(text, f"WITH {tables.format('q')} ", f", {tables.format(f'({inner})')}")

    def make_stateful_case(self):
        value, test = self.make_exact(1), self.make_condition(1)
        lag, held = self.pick((1, 1, 2)), self.pick((1, 2, 3))
        sql = f"LAG({value}, {lag}), RUNSUM({value} - LAG({value})), HELD({30 * held}s, {test})"
        all_past = _OVER.format("UNBOUNDED")
        steps = f"SELECT *, {value} - LAG({value}) {all_past} AS step FROM history"
        sqlite_sql = f"LAG({value}, {lag}) {all_past} AS a, SUM(step) {all_past} AS b,"
        sqlite_sql += f" TOTAL(({test}) IS TRUE) {_OVER.format(held - 1)} = {held} AS c"
        where = self.make_where()
        windows_sql = f"SELECT *, {sqlite_sql} FROM ({steps})"
        current = f"SELECT * FROM ({windows_sql}) WHERE epoch = :epoch"
        return Case(
            f"SELECT nodeid, {sql} FROM sensors{where} SAMPLE PERIOD 30s",
            f"SELECT nodeid, a, b, c FROM ({current}){where}",
            windows_sql=windows_sql,
        )

    def make_group_window_case(self):
        outer, inner = (self.pick(("AVG", "SUM", "MIN", "MAX")) for _ in range(2))
        key, size, slide = self.pick(("room", "floor", "")), self.pick((1, 2, 3, 4, 6)), self.pick((1, 2, 3))
        call, where = f"{inner}({self.make_exact(0)})", self.make_where() if key else ""
        clauses = f"FROM sensors{where} {key and f'GROUP BY {key}'}"
        sql = f"SELECT {key or 0}, WIN{outer}({size}, {slide}, {call}) {clauses} SAMPLE PERIOD 30s"
        rows = f"history{where}" if key else _EVERY_ROUND.format("")
        rounds = f"SELECT epoch, {key or 0} AS k, {call} AS v FROM {rows} GROUP BY epoch, k"
        window = f"{outer}(v) OVER (PARTITION BY k ORDER BY epoch RANGE {size - 1} PRECEDING)"
        sqlite_sql = f"SELECT k, w FROM (SELECT *, {window} AS w FROM ({rounds})) WHERE epoch = :epoch"
        return Case(sql, sqlite_sql, slide, across_rounds=True)

    def make_aggregate_history_case(self):
        """Keep state over an aggregate of all motes, or of so few that all may be lost."""
        call = f"{self.pick(('SUM', 'MAX', 'MEDIAN', 'COUNT'))}({self.make_exact(0)})"
        where, size = (
            self.make_where(*self.make_list(lambda: f"nodeid <= {self.pick((1, 2))}", 0, 1)),
            self.pick((1, 3)),
        )
        if key := self.pick(("room", "floor", "light > 1", "")):
            sql = f"SELECT {key}, LAG({call}, {size}), RUNSUM({call}) FROM sensors{where} GROUP BY {key}"
            rounds = f"SELECT epoch, {key} AS k, {call} AS v FROM history{where} GROUP BY epoch, k"
            past = "OVER (PARTITION BY k ORDER BY epoch)"
            windowed = f"SELECT *, LAG(v, {size}) {past} AS a, SUM(v) {past} AS b FROM ({rounds})"
            sqlite_sql = f"SELECT k, a, b FROM ({windowed}) WHERE epoch = :epoch"
        else:
            stored = f"SELECT MAX(room) AS t, {call} AS v FROM sensors{where}"
            sql = f"CREATE STORAGE POINT p SIZE {size} AS ({stored}); SELECT t, v FROM p"
            rows = f"{_EVERY_ROUND.format(where)} WHERE epoch > :epoch - {size}"
            sqlite_sql = f"SELECT MAX(room), {call} FROM {rows} GROUP BY epoch"
        return Case(f"{sql} SAMPLE PERIOD 30s", sqlite_sql, across_rounds=True)

    def make_delta_case(self):
        arguments, where = f"{self.pick((0, 1, 2.5))}, {self.make_exact(1)}", self.make_where()
        delta = f"DELTA({arguments})"
        changes = f"SELECT epoch, nodeid, {delta} {_OVER.format('UNBOUNDED')} AS d FROM history{where}"
        sqlite_sql = f"SELECT nodeid, d FROM ({changes}) WHERE epoch = :epoch AND d IS NOT NULL"
        return Case(
            f"SELECT nodeid, {delta} FROM sensors{where} SAMPLE PERIOD 30s",
            sqlite_sql,
            delta_sql=f"SELECT nodeid, {arguments} FROM (SELECT * FROM history WHERE epoch = :epoch){where}",
            windows_sql=changes,
        )


def generate_readings(seed, motes, rounds):
    """Return readings by (round, mote, sensor). 20% are NULL, as are 10% of the rows and of the rounds."""
    rng = random.Random(seed)
    values = {}
    for round in range(rounds):
        round_absent = rng.random() < 0.1
        for mote in motes:
            absent = round_absent or rng.random() < 0.1
            for name in SENSORS:
                values[round, mote, name] = None if absent or rng.random() < 0.2 else rng.randint(-4, 12) / 2
    return values
