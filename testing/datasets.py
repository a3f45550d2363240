"""The location of third-party datasets. Run as a module, it converts the publishers' files.

docs/data.md lists the download locations.
"""

import csv
import gzip
import os
import sys
from itertools import islice
from pathlib import Path

ENV_VARIABLE = "MOTEWISE_DATA"
DATA_DIRECTORY = Path(os.environ.get(ENV_VARIABLE) or Path(__file__).resolve().parents[2] / "shared" / "data")

INTEL_MOTES = [mote for mote in range(1, 55) if mote not in (5, 15)]
"""The columns of subsfin.txt."""
EPOCHS_PER_DAY = 2880
CHANNEL = "26"


def explain_absence(name):
    """Return a message if the dataset `name` is missing, or None if it exists."""
    if (DATA_DIRECTORY / name).exists():
        return None
    return f"{name} is not in {DATA_DIRECTORY}; see docs/data.md, and set {ENV_VARIABLE} to its directory"


def convert_intel_temperatures(subset):
    """Yield long-format rows from `subset`, which has a row per epoch and a column per mote."""
    yield "epoch", "nodeid", "temperature"
    for epoch, line in enumerate(islice(subset.read_text().splitlines(), EPOCHS_PER_DAY)):
        for mote, value in zip(INTEL_MOTES, line.split(), strict=True):
            yield epoch, mote, value


def convert_grenoble_links(pairs):
    """Yield link rows from the tables of channels and percentages in `pairs`/SENDER/RECEIVER.csv."""
    yield "src", "dst", "pdr"
    for table in sorted(pairs.glob("*/*.csv")):
        percent = float(dict(csv.reader(table.read_text().splitlines())).get(CHANNEL, 0))
        if percent:
            yield table.parent.name, table.stem, f"{min(percent, 100) / 100:g}"


CONVERSIONS = (
    ("intel_lab/subsfin.txt", convert_intel_temperatures, "intel_lab/temperature.csv.gz"),
    (
        "mercator/datasets/processed/grenoble/pdr_freq/one_to_one",
        convert_grenoble_links,
        "grenoble/links_ch26.csv.gz",
    ),
)


def convert_datasets(directory):
    """Create each missing converted file. Return a message for each whose source is also missing."""
    missing = []
    for source, convert_rows, target in CONVERSIONS:
        if (directory / target).exists():
            continue
        if not (directory / source).exists():
            missing.append(f"{target} needs {directory / source}")
            continue
        rows = list(convert_rows(directory / source))
        (directory / target).parent.mkdir(exist_ok=True)
        with gzip.open(directory / target, "wt", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows(rows)
        print(f"wrote {directory / target}: {len(rows) - 1:,} rows")
    return missing


if __name__ == "__main__":
    sys.exit("\n".join(convert_datasets(DATA_DIRECTORY)) or 0)
