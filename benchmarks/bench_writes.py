"""Disk writes in a day of five motes at 10 s, by Linux's I/O counters, compared with 4 KiB pages."""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from controller.store import migrations
from testing.daemon import run_emulated_daemon, wait_until
from testing.testbeds import make_mesh

ROUNDS, ROUNDS_PER_DAY = 720, 8640
COUNTERS = Path("/proc/self/io")


def read_written_bytes():
    return int(dict(line.split(": ") for line in COUNTERS.read_text().splitlines())["write_bytes"])


def measure_writes():
    """Return the MB written per day, the MB of database growth per day, and the commits per round."""
    network, statements = make_mesh(((1, 2), (1, 3), (2, 4), (3, 5), (1, 6)), energy_j=1000), []
    # Use the working directory, because /tmp may be in memory.
    with (
        TemporaryDirectory(dir=".") as directory,
        run_emulated_daemon(network, speed=500, state=Path(directory, "a.db")) as daemon,
    ):
        loop = daemon.service.loop

        def read_counters(_):
            pages, size = (
                loop.store.connection.execute(f"PRAGMA page_{n}").fetchone()[0] for n in ("count", "size")
            )
            return loop.answer_count, read_written_bytes(), pages * size, statements.count("COMMIT")

        loop.store.connection.set_trace_callback(statements.append)
        daemon.service.add_query("SELECT nodeid, temperature, humidity FROM sensors SAMPLE PERIOD 10s")
        wait_until(lambda: loop.answer_count > 3)
        before = loop.call(read_counters)
        wait_until(lambda: loop.answer_count > before[0] + ROUNDS, 900)
        rounds, written, growth, commits = (
            end - start for end, start in zip(loop.call(read_counters), before, strict=True)
        )
    return written / rounds * ROUNDS_PER_DAY / 1e6, growth / rounds * ROUNDS_PER_DAY / 1e6, commits / rounds


def main():
    written_mb, growth_mb, commits = measure_writes()
    migrations._PAGE_BYTES = 4096
    ratio = measure_writes()[0] / written_mb
    print(f"{written_mb:.0f} MB written and {growth_mb:.1f} MB kept a day, {commits:.1f} commits a round")
    print(f"with pages of 4 KiB it writes {ratio:.1f} times as much")


if __name__ == "__main__":
    main() if COUNTERS.exists() else sys.stdout.write("skipped: it needs Linux's counters\n")
