"""A year of 24 motes at 30 s in a running daemon: exports, charts and a backup.

`python -m benchmarks.bench_history DAYS` overrides the number of days.
"""

import io
import json
import random
import resource
import sqlite3
import sys
import time
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory

from controller.daemon.views import schemas
from controller.files.csv_writer import CsvWriter
from controller.store import rollups
from motewise.client import DaemonClient
from testing.daemon import NOW_MS, run_bare_service, run_cli, serve_http
from testing.workloads import format_verdict

MOTES, PERIOD_MS = 24, 30_000
SQL = "SELECT nodeid, temperature, humidity FROM sensors SAMPLE PERIOD 30s"
BASELINE_ROUNDS = 5000


def insert_results(database, days):
    rng, rounds = random.Random(0), days * 86_400_000 // PERIOD_MS
    texts = [
        json.dumps([[n, round(rng.gauss(21, 2), 2), round(rng.gauss(45, 5), 1)] for n in range(MOTES)])
        for _ in range(997)
    ]
    with database:
        database.executemany(
            f"INSERT INTO results VALUES (1, ?, ?, {MOTES}, {MOTES}, 0, ?, NULL, NULL, 0)",
            ((n, NOW_MS - (rounds - n) * PERIOD_MS, texts[n % len(texts)]) for n in range(rounds)),
        )
    database.execute("PRAGMA wal_checkpoint(TRUNCATE)")


def measure_baseline_rate(service):
    """Return the MB/s of decoding each result and writing it with `CsvWriter`, without HTTP."""
    start_s, stream = time.process_time(), io.StringIO()
    writer = CsvWriter(stream, ())
    for result in map(schemas.Result.from_answer, service.reader.read_results(1, -1, BASELINE_ROUNDS)):
        timestamp = datetime.fromtimestamp(result.time_ms / 1000, UTC).isoformat(timespec="milliseconds")
        for row in result.rows:
            writer.write_row(
                (result.epoch, timestamp, *row, result.sources, result.expected, result.truncated)
            )
    return stream.tell() / 1e6 / (time.process_time() - start_s)


def get_peak_mb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main(days):
    print("Times are CPU time, of daemon and client together.")
    with (
        TemporaryDirectory() as name,
        run_bare_service(directory := Path(name)) as service,
        serve_http(service) as url,
    ):
        service.add_query(SQL)
        with closing(sqlite3.connect(directory / "motewise.db")) as database:
            database.execute("PRAGMA synchronous = NORMAL")
            insert_results(database, days)
            start_s, layouts = time.process_time(), service.get_layouts()
            while rollups.roll_up_batch(database, layouts):
                pass
            print(f"rollups of {days} days, as after an upgrade: {time.process_time() - start_s:.0f} s")
            database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        print(f"the file grows by {(directory / 'motewise.db').stat().st_size / 1e6 / days:.2f} MB a day")
        client = DaemonClient(url)
        rates = {}
        for format in ("csv", "jsonl"):
            start_s, before_mb = time.process_time(), get_peak_mb()
            size_mb = sum(map(len, client.iter_text(f"/queries/1/export?format={format}"))) / 1e6
            rate = rates[format] = size_mb / (time.process_time() - start_s)
            growth_mb = get_peak_mb() - before_mb
            print(f"{format}: {size_mb:,.0f} MB at {rate:.0f} MB/s; peak memory +{growth_mb:.0f} MB")
        ratio = rates["csv"] / measure_baseline_rate(service)
        print(f"CSV is {ratio:.0f} times as fast as cell by cell: {format_verdict(ratio >= 10)}")
        for since in ("1h", "1d", "7d", "30d", "90d", "1y"):
            start_s = time.process_time()
            points = len(client.request("GET", f"/queries/1/history?since={since}")["time_ms"])
            cpu_s = time.process_time() - start_s
            print(f"a chart of {since}: {points} points of {MOTES} motes in {cpu_s:.2f} s")
        start_s = time.process_time()
        run_cli("backup", directory / "copy.db", "--state", directory / "motewise.db")
        print(f"a backup, checked: {time.process_time() - start_s:.0f} s")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 365)
