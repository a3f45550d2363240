"""Emulator speed: a mote's round, a day of the Intel lab, and a frame as the network grows."""

import math
import time

from controller.deployment import DeployOptions
from controller.log_import.reader import read_readings
from controller.network.random_networks import make_random_network
from hil.emulator import Testbed, emulate
from hil.emulator.outcome import STEADY_STATE_ROUND
from testing.field_sites import SEEDS, FieldCase, make_site
from testing.workloads import AVERAGE_SQL, INTEL_DIRECTORY, format_verdict, load_intel_lab


def measure_frame_us(motes, rounds):
    """Return the CPU time per frame once the plan is installed. Node density is independent of `motes`."""
    network = make_random_network(motes + 1, 8 * math.sqrt(motes), 20, seed=0, energy_j=50.0, pdr=(0.8, 1.0))
    testbed = Testbed(network, DeployOptions("tag"))
    testbed.add_query(AVERAGE_SQL)
    while not testbed.answers:
        testbed.run_for(30_000)
    frames, start_s = testbed.world.medium.frame_count, time.process_time()
    testbed.run_for(rounds * 30_000)
    assert testbed.answers[-1].sources == len(network.motes)
    return (time.process_time() - start_s) / (testbed.world.medium.frame_count - frames) * 1e6


def measure_round_ms(radio, rounds=200):
    """Return the CPU time per mote and round on the mesh at 5 minutes, after the clocks have calibrated."""
    network, _ = make_site(FieldCase("mesh", radio, 300), SEEDS[0])
    testbed = Testbed(network, poll_interval_ms=300_000)
    testbed.add_query(AVERAGE_SQL.replace("30s", "300s"))
    while len(testbed.answers) < STEADY_STATE_ROUND:
        testbed.run_for(300_000)
    start_s = time.process_time()
    testbed.run_for(rounds * 300_000)
    return (time.process_time() - start_s) / rounds / len(network.motes) * 1e3


def main():
    light_ms, deep_ms = measure_round_ms("esp32-c3"), measure_round_ms("esp32")
    print(f"a mote's round takes {light_ms:.2f} ms, and {deep_ms:.2f} ms with deep sleep")
    small, large = measure_frame_us(100, 400), measure_frame_us(1000, 40)
    print(f"a frame takes {small:.1f} µs among 100 motes and {large:.1f} µs among 1,000")
    print(f"ratio {large / small:.2f}, at most 2: {format_verdict(large <= 2 * small)}")
    if intel := load_intel_lab(5.0):
        readings, start_s = read_readings(INTEL_DIRECTORY / "temperature.csv.gz", intel), time.process_time()
        run = emulate(intel, AVERAGE_SQL, rounds=2880, readings=readings)
        cpu_s = time.process_time() - start_s
        print(
            f"an Intel lab day, {run.frames:,} frames: {cpu_s:.1f} s, {86_400 / cpu_s:,.0f} times real time"
        )
        print(f"within 60 s: {format_verdict(cpu_s <= 60)}")


if __name__ == "__main__":
    main()
