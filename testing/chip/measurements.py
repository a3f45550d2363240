"""What the chip bench measures, and the budgets that the tests and the benchmark hold it to."""

from dataclasses import dataclass
from functools import cache

from testing.chip.machine import Chip
from testing.chip.scenarios import (
    BATCH_SQL,
    RELAY_SQL,
    put_to_sleep,
    record_relay,
    replay_relay,
    run_until_asleep,
    wake,
)

# By whether the board has ROMFS, and whether the wake only samples.
INSTRUCTION_BUDGETS = {
    (False, False): 20_000_000,
    (False, True): 10_000_000,
    (True, False): 8_000_000,
    (True, True): 5_000_000,
}
# By whether the board has ROMFS.
READ_BUDGETS = {False: 150_000, True: 0}
HEAP_BUDGETS = {False: 100_000, True: 64_000}
ROUND_COUNT = 4


@dataclass(frozen=True)
class WakeCost:
    """From the start of the firmware's first code until its main loop runs."""

    instruction_count: int
    read_count: int
    read_bytes: int


@cache
def run_wake(romfs, sample_only):
    """Return the run of a mote from one deep sleep to the next."""
    _, retained = run_until_asleep(BATCH_SQL if sample_only else RELAY_SQL, sample_only=sample_only)
    with Chip(romfs) as chip:
        return wake(chip, put_to_sleep(chip, retained))


def measure_wake(romfs, sample_only):
    counters = run_wake(romfs, sample_only).counters
    return WakeCost(
        *(ready - start for ready, start in zip(counters["ready"], counters["start"], strict=True))
    )


def iter_replays(romfs, free_heaps, recording=None):
    """Replay `recording`, by default a relay's, in each of `free_heaps`.

    Yield each run, with `is_identical` to the emulated one.
    """
    recording = recording or record_relay(ROUND_COUNT)
    with Chip(romfs) as chip:
        asleep = put_to_sleep(chip, recording.retained)
        flash = chip.flash
        for free_heap in free_heaps:
            chip.flash = flash
            run = replay_relay(chip, asleep, recording, free_heap)
            run.is_identical = run.digest == recording.digest
            yield run
