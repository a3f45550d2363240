"""The output of `motewise emulate` and `motewise demo`, during and after a run."""

import json
import math
import sys
from collections.abc import Iterable, Sequence
from typing import Any, Self, TextIO

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from controller.control import Answer
from controller.control.model.records import GAP_CAUSES
from controller.deployment import Deployment
from controller.durations import format_time_span
from controller.files.csv_writer import CsvWriter
from controller.log_import.recorded import RecordedReadings
from controller.network.ids import format_list
from controller.network.model import Network, NodeId
from controller.network.radios import HardwareRadio
from controller.planning.explain import format_lifetime, format_percent
from controller.query import Query
from hil.emulator import Outcome
from hil.emulator.energy import ENERGY_CAUSES
from hil.emulator.outcome import RunEvent
from motewise.reports.answers import AnswerTable
from motewise.reports.columns import align_columns

_DAY_MS = 86_400_000
_MAX_LISTED_GAPS = 5
_GAP_KEYS = ("query", "node", "first_epoch", "last_epoch", "cause")
_MIN_ROUNDS = 100  # A new plan costs a mote as much as some tens of rounds.


def print_notices(*notices: str) -> None:
    for notice in notices:
        print(f"notice: {notice}", file=sys.stderr)


def print_input_notices(
    network: Network, query: Query, recorded: RecordedReadings | None, rounds: int | None
) -> None:
    print_notices(*network.notices, *query.notices, *(recorded.notices if recorded else ()))
    if network.unreachable:
        motes = format_list(network.unreachable, 20)
        print_notices(f"unreachable from the base, and excluded: mote {motes}")
    is_finite = query.once or query.duration_ms
    if recorded and (rounds is None or rounds > recorded.rounds) and not is_finite:
        print_notices(f"the readings end after {recorded.rounds:,} rounds; later ones are NULL")


def create_progress(hidden: bool = False) -> Progress:
    """Return a progress bar on stderr, which is drawn only on a terminal."""
    console = Console(stderr=True)
    return Progress(
        TextColumn("{task.description}"),
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=hidden or not console.is_terminal,
    )


class RunReporter:
    """Reports the answers, notices and progress of a run.

    Final answers go to the CSV `stream`, if any, and to stdout if `to_stdout`. Notices and progress go to
    stderr. With a `stream`, call `on_final_answer` only after the run: its header depends on all answers.
    """

    def __init__(
        self,
        names: Sequence[str],
        rounds: int | None,
        stream: TextIO | None,
        to_stdout: bool,
        missing: bool = False,
    ) -> None:
        self.to_stdout = to_stdout
        self._table = AnswerTable(names)
        self._stream, self._missing, self._rounds = stream, missing, rounds
        self._csv: CsvWriter | None = None
        self._has_truncation, self._truncated_count = False, 0
        self._progress = create_progress(hidden=to_stdout and sys.stdout.isatty())
        self._task = self._progress.add_task("Planning", total=None)

    def __enter__(self) -> Self:
        self._progress.start()
        return self

    def __exit__(self, *exc_info: object) -> None:
        self._progress.stop()

    def on_plan(self, deployment: Deployment) -> None:
        print_notices(*deployment.plan.notices, *deployment.notices)
        total = self._rounds or deployment.jobs[0].rounds or deployment.plan.lifetime_rounds
        self._progress.update(self._task, description="Rounds", total=total if math.isfinite(total) else None)
        if self.to_stdout:
            self._table.print_header()

    def on_answer(self, answer: Answer) -> None:
        self._has_truncation |= answer.truncated
        self._progress.update(self._task, completed=answer.epoch + 1)

    def on_revision(self, answer: Answer) -> None:
        self._has_truncation |= answer.truncated

    def on_final_answer(self, answer: Answer) -> None:
        epoch, rows, sources, expected = answer.epoch, answer.rows, answer.sources, answer.expected
        self._truncated_count += answer.truncated
        if self.to_stdout:
            unconfirmed = answer.confirmed_ms not in (None, answer.time_ms)
            self._table.print_rows(
                epoch, rows, sources, expected, answer.truncated, answer.missing, unconfirmed
            )
        if csv := self._ensure_csv():
            truncated = [int(answer.truncated)] * self._has_truncation
            missing = [" ".join(map(str, answer.missing))] * self._missing
            for row in rows:
                csv.write_row((epoch, *row, sources, expected, *truncated, *missing))
            if sources < expected and not rows:  # It would look complete and empty.
                print_notices(f"round {epoch} has no rows, from {sources} of {expected} sources")
        if answer.truncated and self._truncated_count == 1:
            print_notices(f"the answer of round {epoch} exceeded its size limit, and was truncated")

    def on_event(self, event: RunEvent) -> None:
        over = self._rounds is not None and event.round >= self._rounds
        when = "while the last answers were awaited" if over else f"after round {math.floor(event.round):,}"
        print(f"{when}: {event.text}", file=sys.stderr)

    def on_finish(self, outcome: Outcome, kills: Iterable[tuple[NodeId, int]]) -> None:
        self._ensure_csv()
        if missed := [f"{node}@{round}" for node, round in kills if round > outcome.rounds_completed]:
            print_notices(f"the run ended before --kill {', '.join(missed)}")
        print_notices(*outcome.notices)
        if outcome.ended_early:
            print_notices(f"the run ended early: {outcome.ended_early}")
        if self._truncated_count > 1:
            print_notices(f"{self._truncated_count:,} answers were truncated")

    def _ensure_csv(self) -> CsvWriter | None:
        if self._stream and not self._csv:
            optional = ("truncated",) * self._has_truncation + ("missing",) * self._missing
            self._csv = CsvWriter(self._stream, self._table.header + optional)
        return self._csv


def format_share(fraction: float) -> str:
    """Format `fraction` as a percentage, rounded down so that only a fraction of 1 gives 100%."""
    return f"{math.floor(round(fraction * 1e4, 8)) / 1e4:.2%}"


def format_outcome(outcome: Outcome, network: Network) -> str:
    completed = f"{outcome.rounds_completed:,}"
    if outcome.rounds_completed and outcome.period_ms:
        completed += f" ({format_time_span(outcome.rounds_completed * outcome.period_ms)})"
    complete = format_share(outcome.completeness)
    share = f"{complete} of the readings that live, reachable motes took reached an answer"
    rows = [
        ("Rounds completed", completed),
        ("Conditions", outcome.conditions),
        ("Planned lifetime", format_lifetime(outcome.planned_rounds, outcome.period_ms or None)),
        *_make_delivery_rows(outcome),
        ("Completeness", share if outcome.readings_due or not outcome.completeness else "no reading was due"),
        *_make_energy_rows(outcome),
        ("Plans installed", f"{outcome.plans:,}"),
    ]
    if isinstance(network.radio, HardwareRadio):
        rows.append(("Radio on", f"{outcome.radio_on_share:.2%} of the time, at the median mote"))
    if outcome.false_deaths:
        rows.append(("False deaths", f"{outcome.false_deaths:,} times a live mote was declared dead"))
    if outcome.first_empty is not None:
        rows.append(("First empty battery", f"mote {outcome.first_empty}"))
    return "\n".join(align_columns(rows, "<<", indent=""))


def _make_delivery_rows(outcome: Outcome) -> list[tuple[str, str]]:
    share = format_share(outcome.delivered)
    text = f"{share} of the {outcome.total_readings:,} readings that powered motes were due to take"
    rows = [("Delivered", text if outcome.total_readings else "no reading was due")]
    if outcome.revisions:
        rows.append(("Revised answers", f"{len(outcome.revisions):,}"))
    for index, gap in enumerate(outcome.gaps[:_MAX_LISTED_GAPS]):
        span = f"query {gap.query}, mote {gap.node}, rounds {gap.first_epoch:,} to {gap.last_epoch:,}"
        rows.append(("" if index else "Gaps", f"{span}: {GAP_CAUSES[gap.cause]}"))
    if (unlisted_count := len(outcome.gaps) - _MAX_LISTED_GAPS) > 0:
        rows.append(("", f"and {unlisted_count:,} more, which --json lists"))
    return rows


def _make_energy_rows(outcome: Outcome) -> list[tuple[str, str]]:
    motes = outcome.motes.values()
    setup_j = max((sum(mote.setup_j.values()) for mote in motes), default=0.0)
    setup_time = format_time_span(outcome.setup_ms)
    rows = [("Set-up", f"{setup_time} and up to {setup_j:.3g} J a mote, before round 0")]
    running_j = {mote.id: {c: mote.energy_j[c] - mote.setup_j[c] for c in ENERGY_CAUSES} for mote in motes}
    if total_j := sum(sum(causes.values()) for causes in running_j.values()):
        control_j = sum(causes["control"] for causes in running_j.values())
        rows.append(("Control traffic", f"{control_j / total_j:.1%} of the energy spent since"))
    if math.isfinite(outcome.life_days):
        worst = min(motes, key=lambda mote: mote.life_days)
        life = f"{format_time_span(outcome.life_days * _DAY_MS)} at mote {worst.id}, the first to run out"
        if outcome.rounds_completed < _MIN_ROUNDS and outcome.first_empty is None:
            life += f" (rough: in under {_MIN_ROUNDS} rounds, one fault or replan can dominate)"
        rows.append(("Emulated life", life))
        by_cause = [item for item in sorted(running_j[worst.id].items(), key=lambda i: -i[1]) if item[1] > 0]
        spent_j = sum(joules for _, joules in by_cause)
        if shares := [f"{cause} {format_percent(joules / spent_j)}" for cause, joules in by_cause]:
            rows.append(("Its energy", ", ".join(shares)))
    return rows


def replace_infinite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def format_outcome_json(outcome: Outcome, network: Network) -> str:
    return json.dumps(build_outcome_fields(outcome, network), indent=2)


def build_outcome_fields(outcome: Outcome, network: Network) -> dict[str, Any]:
    finite = math.isfinite(outcome.planned_rounds)
    return {
        "rounds_completed": outcome.rounds_completed,
        "planned_rounds": int(outcome.planned_rounds) if finite else None,
        "bound_rounds": replace_infinite(outcome.bound_rounds),
        "planned_days": outcome.planned_rounds * outcome.period_ms / _DAY_MS if finite else None,
        "period_ms": outcome.period_ms,
        "delivered": outcome.delivered,
        "total_readings": outcome.total_readings,
        "undelivered_readings": outcome.undelivered_readings,
        "completeness": outcome.completeness,
        "control_energy_share": outcome.control_energy_share,
        "radio_on_share": outcome.radio_on_share,
        "plans": outcome.plans,
        "frames": outcome.frames,
        "first_empty": outcome.first_empty,
        "unreachable": list(network.unreachable),
        "ended_early": outcome.ended_early,
        "conditions": outcome.conditions,
        "life_days": replace_infinite(outcome.life_days),
        "setup_ms": round(outcome.setup_ms),
        "false_deaths": outcome.false_deaths,
        "unmet": outcome.unmet,
        "truncated_rounds": [span._asdict() for span in outcome.truncated_rounds],
        "revisions": [
            {"query": query, "epoch": epoch, "revision": revision}
            for (query, epoch), revision in sorted(outcome.revisions.items())
        ],
        "gaps": [{key: getattr(gap, key) for key in _GAP_KEYS} for gap in outcome.gaps],
        "motes": [
            {
                "id": mote.id,
                "life_days": replace_infinite(mote.life_days),
                "energy_j": mote.energy_j,
                "setup_j": sum(mote.setup_j.values()),
            }
            for mote in outcome.motes.values()
        ],
    }
