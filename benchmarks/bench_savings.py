"""Energy savings of REPORT EVERY and HEARTBEAT: emulated lifetime with and without the clause."""

import argparse
from multiprocessing import Pool

from controller.network.radios import HardwareRadio
from hil.emulator import emulate
from testing.field_sites import DAY_S, SEEDS, FieldCase, disable_gauges, make_site

PERIOD_S = 60
MODEL_ROUNDS = 720
"""A model radio has no fades to average over, and its 1 J battery would not last a week."""
ROWS_SQL = "SELECT nodeid, temperature FROM sensors SAMPLE PERIOD 1 min"
RARE_SQL = "SELECT nodeid, value FROM sensors WHERE value = 0 SAMPLE PERIOD 1 min"
CASES = (
    ("mesh", ROWS_SQL, "REPORT EVERY 1 h"),
    ("one-hop", RARE_SQL, "HEARTBEAT 1 h"),
    ("mesh", RARE_SQL, "HEARTBEAT 1 h"),
)


class CyclicReadings:
    """Readings that are 0 once in 1,000 epochs."""

    names = None

    def get_value(self, node, name, epoch):
        return (epoch + 379 * node) % 1000 / 10


def measure_savings(job):
    """Return the lifetime in days without and with the clause, and whether the rows are equal."""
    radio, site, sql, clause, seed, days = job
    network, _ = make_site(FieldCase(site, radio, PERIOD_S), seed)
    rounds = round(days * DAY_S / PERIOD_S) if isinstance(network.radio, HardwareRadio) else MODEL_ROUNDS
    plain, saving = (
        emulate(
            network,
            text,
            rounds=rounds,
            seed=seed,
            discover=True,
            readings=CyclicReadings(),
            on_start=disable_gauges,
        )
        for text in (sql, f"{sql} {clause}")
    )
    same = [answer.rows for answer in plain.answers] == [answer.rows for answer in saving.answers]
    return plain.life_days, saving.life_days, same


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks savings", description=__doc__)
    parser.add_argument("--radios", nargs="+", default=["esp32-c3", "flat"], metavar="NAME")
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS[:3], metavar="N")
    parser.add_argument(
        "--days", type=float, default=7.0, help=f"to emulate; a model radio runs {MODEL_ROUNDS} rounds"
    )
    parser.add_argument("--processes", type=int, default=2, metavar="N")
    args = parser.parse_args()
    jobs = [(radio, *case, seed, args.days) for radio in args.radios for case in CASES for seed in args.seeds]
    print(f"{'':36}{'seed':>5}{'days':>9}{'with it':>9}{'times':>7}  same rows")
    with Pool(args.processes) as pool:
        for job, (plain, saving, same) in zip(jobs, pool.imap(measure_savings, jobs), strict=True):
            radio, site, _, clause, seed, _ = job
            print(
                f"{f'{radio}, {site}, {clause}':36}{seed:5}{plain:9,.1f}{saving:9,.1f}"
                f"{saving / plain:7.2f}  {'yes' if same else 'NO'}",
                flush=True,
            )


if __name__ == "__main__":
    main()
