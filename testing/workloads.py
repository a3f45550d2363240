"""The networks and the query of the emulated benchmarks."""

from pathlib import Path
from tempfile import TemporaryDirectory

from controller.network.importing.writing import import_network
from controller.network.random_networks import make_random_network
from testing.datasets import DATA_DIRECTORY, explain_absence

AVERAGE_SQL = "SELECT AVG(temperature) AS t, MAX(temperature) AS hi FROM sensors SAMPLE PERIOD 30s"
INTEL_DIRECTORY = DATA_DIRECTORY / "intel_lab"


def load_intel_lab(energy_j=1.0):
    """Return the Intel lab network. If the dataset is absent, print the reason and return None."""
    if cause := explain_absence("intel_lab"):
        print(f"skipped: {cause}")
        return None
    with TemporaryDirectory() as directory:
        return import_network(
            INTEL_DIRECTORY / "connectivity.txt",
            Path(directory) / "intel.json",
            base=0,
            positions=INTEL_DIRECTORY / "mote_locs.txt",
            energy_j=energy_j,
        )


def make_100_node_field(seed=0, **kwargs):
    return make_random_network(100, 80, 20, seed, **kwargs)


def format_verdict(met):
    return "met" if met else "MISSED"
