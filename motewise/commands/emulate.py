"""`motewise emulate`."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from controller.errors import InputError
from motewise.options import NetworkFile, RadioName, SensorModels, Strategy, add_sensors, read_with_radio

if TYPE_CHECKING:
    from controller.network.model import Network, NodeId
    from hil.emulator import Outcome

MAX_ROUNDS = 100_000_000
MAX_SEEDS = 10_000


def register(app: typer.Typer) -> None:
    app.command("emulate")(run_emulation)


def run_emulation(
    network_file: NetworkFile,
    sql: Annotated[str, Option(metavar="TEXT", help="The query.")],
    rounds: Annotated[int | None, Option(metavar="N", min=1, max=MAX_ROUNDS, help="Run N rounds.")] = None,
    until_death: Annotated[bool, Option("--until-death", help="Run until a battery is empty.")] = False,
    strategy: Strategy = "best",
    gap: Annotated[float | None, Option(metavar="G", help="Optimality gap, such as 0.01 for 1%.")] = None,
    readings: Annotated[
        list[Path] | None, Option(metavar="FILE", help="A log of readings. Repeatable. Default: synthetic.")
    ] = None,
    series: Annotated[
        list[str] | None,
        Option(metavar="NAME=MOTE:SENSOR", help="Map a log's entity, column or file. Repeatable."),
    ] = None,
    timezone: Annotated[
        str | None, Option(metavar="NAME", help="For log times without a zone, such as Europe/Berlin.")
    ] = None,
    date_order: Annotated[
        str | None, Option(metavar="ORDER", help="For dates like 01/02/24: dmy, mdy or ymd.")
    ] = None,
    columns: Annotated[
        str | None, Option(metavar="NAMES", help="The log's columns, such as -,nodeid,epoch,light.")
    ] = None,
    encoding: Annotated[
        str | None, Option(metavar="NAME", help="The code page of readings that are not Unicode.")
    ] = None,
    seed: Annotated[int, Option(metavar="N", help="For losses, clocks and synthetic readings.")] = 0,
    seeds: Annotated[
        int | None,
        Option(metavar="N", min=1, max=MAX_SEEDS, help="Run N seeds from --seed on, on all cores."),
    ] = None,
    radio: RadioName = None,
    sensor: SensorModels = None,
    conditions: Annotated[
        str | None, Option(metavar="NAME", help="ideal, field or harsh. Default: field, on real radios.")
    ] = None,
    scenario_file: Annotated[
        Path | None, Option("--scenario", metavar="FILE", help="Faults to inject, and expectations.")
    ] = None,
    trace: Annotated[Path | None, Option(metavar="FILE", help="A K7 trace that replaces fading.")] = None,
    channel: Annotated[int | None, Option(metavar="N", help="The trace's channel. Default: lowest.")] = None,
    lossless: Annotated[bool, Option("--lossless", help="Deliver every frame on usable links.")] = False,
    discover: Annotated[
        bool, Option("--discover", help="Hide the links from the controller, so that motes measure them.")
    ] = False,
    kill: Annotated[
        list[str] | None, Option(metavar="ID@ROUND", help="Cut a mote's power before a round. Repeatable.")
    ] = None,
    results: Annotated[Path | None, Option(metavar="FILE", help="Write the answers to a CSV file.")] = None,
    missing: Annotated[bool, Option("--missing", help="Add a column of missing motes to --results.")] = False,
    as_json: Annotated[bool, Option("--json", help="Print the summary as JSON, and no answers.")] = False,
) -> None:
    """Run a query on emulated motes, with the real firmware and controller, in virtual time."""
    if rounds is not None and until_death:
        raise InputError("give --rounds or --until-death, not both")
    if not readings and (columns or encoding or series or timezone or date_order):
        options = "--series, --timezone, --date-order, --columns and --encoding"
        raise InputError(f"{options} describe the file of --readings, and none is given")
    if channel is not None and not trace:
        raise InputError("--channel picks a channel of --trace, and none is given")
    if trace and lossless:
        raise InputError("give --trace or --lossless, not both")
    if seeds and (results or missing):
        option = "--results" if results else "--missing"
        raise InputError(f"{option} is for the answers of one run: give --seed N instead of --seeds")
    if missing and not results:
        raise InputError("--missing adds a column to the file of --results, and none is given")

    from controller.deployment import DeployOptions
    from controller.files.atomic import check_no_overwrite, open_atomic
    from controller.log_import.reader import read_readings
    from controller.query import compile_query
    from hil import emulator
    from hil.emulator.trace_replay import read_replay
    from motewise.reports.emulation import (
        RunReporter,
        format_outcome,
        format_outcome_json,
        print_input_notices,
        print_notices,
    )

    network = add_sensors(read_with_radio(network_file, radio), sensor)
    scenario = emulator.read_scenario(scenario_file, network) if scenario_file else None
    replay = read_replay(trace, network, channel) if trace else None
    kills = [_parse_kill(network, text) for text in kill or ()]
    recorded, names = None, columns.split(",") if columns else None
    if readings:
        read_log = partial(read_readings, series=series or (), timezone=timezone, date_order=date_order)
        recorded = read_log(readings, network, names, encoding, sql=sql)
    query = compile_query(sql, network, sensors=recorded.names if recorded else None)
    if rounds is None and not (until_death or query.once or query.duration_ms):
        raise InputError("the run has no end: give --rounds N or --until-death")
    if results:
        check_no_overwrite(results, (network_file, scenario_file, trace, *(readings or ())))
    emulate = partial(
        emulator.emulate,
        network,
        sql,
        rounds=rounds,
        options=DeployOptions(strategy, gap),
        readings=recorded,
        lossless=lossless,
        discover=discover,
        conditions=conditions,
        scenario=scenario,
        trace=replay,
        kills=kills,
    )
    print_input_notices(network, query, recorded, rounds)
    print_notices(*(scenario.notices if scenario else ()), *(replay.notices if replay else ()))
    if seeds:
        _run_seeds(emulate, range(seed, seed + seeds), rounds, network, as_json)
        return
    to_stdout = not (results or as_json or until_death)
    with (
        open_atomic(results) if results else nullcontext() as stream,
        RunReporter(query.columns, rounds, stream, to_stdout=to_stdout, missing=missing) as reporter,
    ):
        outcome = emulate(
            seed=seed,
            on_plan=reporter.on_plan,
            on_answer=reporter.on_answer,
            on_revision=reporter.on_revision,
            on_final_answer=reporter.on_final_answer,
            stream_final=not results,
            on_run_event=reporter.on_event,
        )
        reporter.on_finish(outcome, kills)
    summary = format_outcome_json(outcome, network) if as_json else format_outcome(outcome, network)
    typer.echo(summary, err=to_stdout)  # If answers go to stdout, nothing else does.
    if outcome.interrupted:
        raise typer.Exit(130)
    for unmet in outcome.unmet:
        typer.echo(f"not as expected: {unmet}", err=True)
    if outcome.unmet:
        raise typer.Exit(1)


def _run_seeds(
    emulate: "Callable[..., Outcome]", seeds: range, rounds: int | None, network: "Network", as_json: bool
) -> None:
    from hil.emulator.seed_pool import run_seeds
    from motewise.reports.seeds import SeedsReporter, format_seeds, format_seeds_json

    with SeedsReporter(len(seeds), rounds) as reporter:
        outcomes = run_seeds(emulate, seeds, reporter.on_progress, reporter.on_outcome)
    if outcomes:
        typer.echo(format_seeds_json(outcomes, network) if as_json else format_seeds(outcomes))
    if len(outcomes) < len(seeds):
        typer.echo(f"notice: interrupted after {len(outcomes):,} of {len(seeds):,} seeds", err=True)
        raise typer.Exit(130)
    unmet = [f"seed {seed}: {message}" for seed, outcome in outcomes.items() for message in outcome.unmet]
    for message in unmet:
        typer.echo(f"not as expected: {message}", err=True)
    if unmet:
        raise typer.Exit(1)


def _parse_kill(network: "Network", text: str) -> "tuple[NodeId, int]":
    from controller.files.text import format_value
    from controller.network.ids import resolve_id

    name, _, digits = text.rpartition("@")
    if not (name and digits.isascii() and digits.isdigit() and len(digits) < 10):
        raise InputError(f"--kill needs a mote and a round, such as 7@100, not {format_value(text)}")
    try:
        return resolve_id(network, name), int(digits)
    except InputError as error:
        raise InputError(f"--kill {format_value(text)}: {error}") from None
