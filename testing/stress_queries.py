"""Queries within the size limits that maximise the compiler's work."""


def nest_template(template, depth, expression="1"):
    for _ in range(depth):
        expression = template.format(expression)
    return expression


def _chain_views(levels):
    views = [
        f"CREATE BUFFER v{index + 1} SIZE 1 AS SELECT a.x FROM v{index} a, v{index} b;"
        for index in range(levels)
    ]
    return f"CREATE BUFFER v0 SIZE 1 AS SELECT x; {' '.join(views)} SELECT x FROM v{levels}"


def _chain_ctes(levels):
    tables = [f"t{index + 1} AS (SELECT a.x FROM t{index} a, t{index} b)" for index in range(levels)]
    return f"WITH t0 AS (SELECT x), {', '.join(tables)} SELECT x FROM t{levels}"


def _chain_aliases(template, count):
    return "SELECT light AS a0, " + ", ".join(
        f"{template.format(f'a{index}')} AS a{index + 1}" for index in range(count)
    )


CONSTANT_EXPRESSIONS = [
    nest_template("NULLIF({}, 0)", 22),
    nest_template("NULLIF({}, 0)", 45),
    nest_template("({} BETWEEN 0 AND 1)", 40),
    nest_template("CASE {} WHEN 0 THEN 0 WHEN 2 THEN 0 WHEN 1 THEN 1 END", 40),
    nest_template("({} IN (0, 1, 2))", 40),
]
"""Each evaluates to 1, through a construct that uses its subject more than once."""

_FIXED = nest_template("NULLIF({}, 0)", 8, "nodeid")
STRESS_QUERIES = [
    *(f"SELECT {expression}" for expression in CONSTANT_EXPRESSIONS),
    f"SELECT {nest_template('({} IN (0, 1, 2, 3))', 40, 'light')}",
    f"SELECT {', '.join([_FIXED] * 32)}",
    f"SELECT {_FIXED} AS a WHERE {' AND '.join(['a'] * 3)}",
    f"SELECT {_FIXED} AS a GROUP BY {', '.join(f'a+{index}' for index in range(1000))}",
    f"SELECT 1 WHERE {' OR '.join(f'nodeid={index}' for index in range(400))}",
    f"SELECT 1 WHERE {' AND '.join(f's{index}' for index in range(900))}",
    f"SELECT 1 WHERE light IN ({','.join(['size', 'once'] * 490)})",
    f"SELECT 1 WHERE 1 IN ({','.join(f'q{index}zz' for index in range(980))})",
    "CREATE BUFFER b SIZE 1 AS SELECT x;DROP b;" * 230 + "SELECT 1",
    _chain_views(30),
    _chain_ctes(200),
    f"WITH t AS (SELECT 1 WHERE {' OR '.join(['x'] * 900)}), "
    + ", ".join(f"u{index} AS (SELECT 1 FROM t a, t b)" for index in range(150))
    + " SELECT 1",
    _chain_aliases("{0} + {0}", 31),
    _chain_aliases(nest_template("-({})", 20, "{}"), 31),
    f"SELECT {nest_template('(SELECT MAX(light) WHERE light NOT IN (SELECT {}))', 4)}",
    f"SELECT {nest_template('({} IN (SELECT light))', 15, 'light')}",
    f"SELECT {nest_template('HOUR({})', 40, 'time')}",
    f"SELECT {nest_template('WINAVG(2, 1, {})', 40, 'light')}",
    f"SELECT 1 WHERE '{'a' * 4000}' LIKE '{'%a' * 2000}b'",
    "SELECT 1 WHERE " + " OR ".join(f"name LIKE '%{index}'" for index in range(400)),
    "SELECT nodeid ORDER BY " + ",".join(["name"] * 1900) + " LIMIT 1",
]
