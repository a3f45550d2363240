"""The output of `motewise emulate --seeds`."""

import json
import math
import sys
from collections.abc import Callable, Mapping
from statistics import median
from typing import Self

from controller.durations import format_time_span
from controller.network.model import Network
from hil.emulator import Outcome
from motewise.reports.columns import align_columns
from motewise.reports.emulation import (
    build_outcome_fields,
    create_progress,
    format_share,
    print_notices,
    replace_infinite,
)

_DAY_MS = 86_400_000


def _format_life(days: float) -> str:
    return format_time_span(days * _DAY_MS) if math.isfinite(days) else "unlimited"


_METRICS: dict[str, tuple[str, Callable[[float], str]]] = {
    "life_days": ("Emulated life", _format_life),
    "delivered": ("Delivered", format_share),
}
"""The label and the formatter, by attribute of `Outcome`."""


class SeedsReporter:
    """Reports on stderr: a line for each finished seed, and on a terminal a progress bar of all rounds."""

    def __init__(self, seed_count: int, rounds: int | None) -> None:
        self._seed_count, self._finished_count = seed_count, 0
        self._printed_notices: set[str] = set()
        self._progress = create_progress()
        self._task = self._progress.add_task("Rounds", total=rounds and rounds * seed_count)

    def __enter__(self) -> Self:
        self._progress.start()
        return self

    def __exit__(self, *exc_info: object) -> None:
        self._progress.stop()

    def on_progress(self, round_count: int) -> None:
        self._progress.update(self._task, completed=round_count)

    def on_outcome(self, seed: int, outcome: Outcome) -> None:
        self._finished_count += 1
        text = f"life {_format_life(outcome.life_days)}, delivered {format_share(outcome.delivered)}"
        if outcome.ended_early:
            text += f", ended early: {outcome.ended_early}"
        print(f"[{self._finished_count}/{self._seed_count}] seed {seed}: {text}", file=sys.stderr)
        print_notices(*(notice for notice in outcome.notices if notice not in self._printed_notices))
        self._printed_notices.update(outcome.notices)


def _summarize_metric(outcomes: Mapping[int, Outcome], name: str) -> tuple[int, float, float]:
    """Return the seed with the lowest value of the attribute `name`, that value, and the median."""
    values: dict[int, float] = {seed: getattr(outcome, name) for seed, outcome in outcomes.items()}
    worst_seed = min(values, key=values.__getitem__)
    return worst_seed, values[worst_seed], median(values.values())


def format_seeds(outcomes: Mapping[int, Outcome]) -> str:
    rows = [(f"Seeds: {len(outcomes):,}", "Worst", "Median", "Worst seed")]
    for name, (label, format_value) in _METRICS.items():
        worst_seed, worst, middle = _summarize_metric(outcomes, name)
        rows.append((label, format_value(worst), format_value(middle), str(worst_seed)))
    return "\n".join(align_columns(rows, "<>>>", indent=""))


def format_seeds_json(outcomes: Mapping[int, Outcome], network: Network) -> str:
    fields: dict[str, object] = {}
    for name in _METRICS:
        seed, worst, middle = _summarize_metric(outcomes, name)
        fields[name] = {
            "worst": replace_infinite(worst),
            "median": replace_infinite(middle),
            "worst_seed": seed,
        }
    fields["runs"] = [{"seed": seed, **build_outcome_fields(run, network)} for seed, run in outcomes.items()]
    return json.dumps(fields, indent=2)
