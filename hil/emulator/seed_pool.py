"""Run one emulation for each of several seeds, in a process for each core."""

import multiprocessing
import os
import signal
from collections.abc import Callable, Sequence
from contextlib import suppress
from multiprocessing.sharedctypes import Synchronized

from controller.control import Answer
from controller.errors import InputError
from hil.emulator.outcome import Outcome

_PROGRESS_INTERVAL_S = 0.2

_emulate: Callable[..., Outcome]
_round_count: "Synchronized[int]"


def run_seeds(
    emulate: Callable[..., Outcome],
    seeds: Sequence[int],
    on_progress: Callable[[int], None],
    on_outcome: Callable[[int, Outcome], None],
) -> dict[int, Outcome]:
    """Return the outcomes, without answers, in order of seed. After Ctrl-C, return those that are complete.

    `emulate` is a picklable partial of `hil.emulator.emulate`. `on_progress` receives the number of rounds
    that all runs have answered, and `on_outcome` each seed with its outcome.
    """
    context = multiprocessing.get_context("spawn")  # The caller may have threads, so fork is unsafe.
    round_count, outcomes = context.Value("q", 0), dict[int, Outcome]()
    process_count = min(len(seeds), os.cpu_count() or 1)
    with (
        suppress(KeyboardInterrupt),
        context.Pool(process_count, _init_worker, (emulate, round_count)) as pool,
    ):
        results = pool.imap_unordered(_run_seed, seeds)
        while len(outcomes) < len(seeds):
            with suppress(multiprocessing.TimeoutError):
                seed, outcomes[seed] = results.next(_PROGRESS_INTERVAL_S)
                on_outcome(seed, outcomes[seed])
            on_progress(round_count.value)
    return dict(sorted(outcomes.items()))


def _init_worker(emulate: Callable[..., Outcome], round_count: "Synchronized[int]") -> None:
    global _emulate, _round_count
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent terminates the pool.
    _emulate, _round_count = emulate, round_count


def _run_seed(seed: int) -> tuple[int, Outcome]:
    next_epoch = 0

    def count_rounds(answer: Answer) -> None:
        nonlocal next_epoch
        with _round_count.get_lock():
            _round_count.value += max(0, answer.epoch + 1 - next_epoch)
        next_epoch = answer.epoch + 1

    try:
        return seed, _emulate(
            seed=seed, on_answer=count_rounds, on_final_answer=lambda answer: None, stream_final=True
        )
    except InputError as error:
        raise InputError(f"seed {seed}: {error}") from None
