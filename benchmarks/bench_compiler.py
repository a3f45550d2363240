"""Compile time of the worst-case queries, relative to a typical query on the same 1,000 motes."""

import time

from controller.query import QueryError, compile_query
from testing.sql_oracle.evaluator import build_network
from testing.stress_queries import STRESS_QUERIES

LIMIT_S = 2
TYPICAL_SQL = "SELECT room, AVG(temperature) FROM sensors WHERE nodeid > 5 GROUP BY room"


def time_compilation(text, network):
    start_s = time.process_time()
    try:
        compile_query(f"{text} ONCE", network)
        outcome = "compiled"
    except QueryError as error:
        outcome = error.reason[:50]
    return time.process_time() - start_s, outcome


def main():
    motes = {id: {"room": f"room {id % 50}"} for id in range(1, 1001)}
    network = build_network(motes, has_link=lambda a, b: not (a and b))
    baseline_s = min(time_compilation(TYPICAL_SQL, network)[0] for _ in range(3))
    print(f"a typical query: {1000 * baseline_s:.0f} ms")
    results = sorted(((*time_compilation(text, network), text) for text in STRESS_QUERIES), reverse=True)
    for seconds, outcome, text in results:
        print(f"{seconds:5.2f} s {seconds / baseline_s:5.0f} times  {text[:40]:42}{outcome}")
    if results[0][0] > LIMIT_S:
        raise SystemExit(f"over {LIMIT_S} s")


if __name__ == "__main__":
    main()
