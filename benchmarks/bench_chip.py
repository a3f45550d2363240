"""Instructions, flash reads and heap of the flashed files on the chip bench. It fails past a budget."""

import sys
from itertools import takewhile

from testing.chip.machine import ESP32_FREE_HEAP, explain_absence
from testing.chip.measurements import (
    HEAP_BUDGETS,
    INSTRUCTION_BUDGETS,
    READ_BUDGETS,
    ROUND_COUNT,
    iter_replays,
    measure_wake,
)

_BUILDS = {False: "stock", True: "ROMFS"}
_HEAP_STEP = 1000


def report_wakes() -> bool:
    print(f"{'wake':20}{'instructions':>14}{'budget':>12}{'of stock':>10}{'reads':>8}{'bytes read':>12}")
    passed, stock_count = True, measure_wake(False, False).instruction_count
    for (romfs, sample_only), budget in INSTRUCTION_BUDGETS.items():
        cost = measure_wake(romfs, sample_only)
        passed &= cost.instruction_count <= budget and cost.read_bytes <= READ_BUDGETS[romfs]
        print(
            f"{_BUILDS[romfs] + (', only samples' if sample_only else ', relay'):20}"
            f"{cost.instruction_count:14,}{budget:12,}{cost.instruction_count / stock_count:10.2f}"
            f"{cost.read_count:8,}{cost.read_bytes:12,}"
        )
    return passed


def report_heap() -> bool:
    """Lower the free heap from its budget, until the relay's frames differ from the emulated ones."""
    print(f"\n{'heap of a relay':20}{'least free':>14}{'budget':>12}{'live':>10}{'full':>8}{'stack':>12}")
    passed = True
    for romfs, budget in HEAP_BUDGETS.items():
        (run,) = iter_replays(romfs, [ESP32_FREE_HEAP])
        replays = iter_replays(romfs, range(budget, 0, -_HEAP_STEP))
        pass_count = len(list(takewhile(lambda replay: replay.is_identical, replays)))
        passed &= pass_count > 0
        least_free = f"{budget - (pass_count - 1) * _HEAP_STEP:,}" if pass_count else "over budget"
        print(
            f"{_BUILDS[romfs]:20}{least_free:>14}{budget:12,}{run.heap_samples[ROUND_COUNT - 1]:10,}"
            f"{run.heap_samples[-1]:8,}{run.stack_bytes:12,}"
        )
    return passed


if __name__ == "__main__":
    if cause := explain_absence():
        print(f"skipped: {cause}")
    elif not all([report_wakes(), report_heap()]):
        sys.exit("a budget is exceeded")
