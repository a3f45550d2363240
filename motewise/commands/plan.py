"""`motewise plan`."""

import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from controller.errors import InputError
from motewise.console import print_notices
from motewise.options import NetworkFile, RadioName, SensorModels, Strategy, add_sensors, read_with_radio

if TYPE_CHECKING:
    from controller.deployment import DeployOptions
    from controller.network.model import Network
    from motewise.reports.plan import Comparison, PlanReport


def register(app: typer.Typer) -> None:
    app.command("plan")(run_planner)


def run_planner(
    network_file: NetworkFile,
    sql: Annotated[
        list[str] | None, Option(metavar="TEXT", help="A query. Repeat to plan several jointly.")
    ] = None,
    dag: Annotated[Path | None, Option(metavar="FILE", help="An expression DAG to place and route.")] = None,
    demands: Annotated[Path | None, Option(metavar="FILE", help="Packets to route in each round.")] = None,
    radio: RadioName = None,
    sensor: SensorModels = None,
    strategy: Strategy = "best",
    gap: Annotated[float | None, Option(metavar="G", help="Optimality gap, such as 0.01 for 1%.")] = None,
    time_limit: Annotated[float | None, Option(metavar="SECONDS", help="Limit the search time.")] = None,
    period: Annotated[
        str | None, Option(metavar="TIME", help="The length of a round of --dag or --demands, such as 30s.")
    ] = None,
    max_variants: Annotated[
        int | None, Option(metavar="N", min=1, help="Maximum trees or placements per query.")
    ] = None,
    max_depth: Annotated[
        int | None, Option(metavar="N", min=1, help="Maximum hops; at least twice the network's depth.")
    ] = None,
    max_transfers: Annotated[
        int | None, Option(metavar="N", min=1, help="Maximum sends and receives in one mote's table.")
    ] = None,
    max_table_bytes: Annotated[
        int | None, Option(metavar="N", min=1, help="Maximum size of one mote's table, for --sql.")
    ] = None,
    compare: Annotated[bool, Option("--compare", help="Show all the strategies beside the bound.")] = False,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw a map of paths and load, as PNG, SVG or PDF.")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print the complete plan as JSON.")] = False,
) -> None:
    """Place and route a query, and predict the network's lifetime."""
    if sum(map(bool, (sql, dag, demands))) != 1:
        raise InputError("give exactly one of --sql, --dag and --demands")
    if sql and period is not None:
        raise InputError("--period is for --dag and --demands; a query has SAMPLE PERIOD")
    if sensor and not sql:
        raise InputError("--sensor is for --sql; with --dag and --demands, give the motes a round_j")

    from controller.deployment import DeployOptions
    from controller.files.atomic import check_no_overwrite
    from controller.network.reachability import require_motes
    from controller.planning.input_files import read_dag, read_demands
    from controller.planning.problem import Limits
    from controller.planning.strategies import STRATEGIES
    from motewise.work_planning import plan_work

    if plot:
        from motewise.reports.plan_plot import check_plot_path, plot_plan

        check_plot_path(plot)
        check_no_overwrite(plot, (network_file, dag, demands))
    period_ms = None if period is None else _parse_period_ms(period)
    requested = {"variants": max_variants, "depth": max_depth, "transfers": max_transfers}
    limits = Limits(**{name: limit for name, limit in requested.items() if limit})
    options = DeployOptions(strategy, gap, time_limit, limits, max_table_bytes or DeployOptions.table_bytes)
    network = add_sensors(read_with_radio(network_file, radio), sensor)
    require_motes(network, str(network_file))
    work = read_dag(dag, network) if dag else read_demands(demands, network) if demands else None

    def plan_with(name: str) -> "PlanReport":
        opts = replace(options, strategy=name)
        if work:
            return plan_work(network, work, period_ms, opts, "--period")
        return _plan_sql(network, sql or [], opts)

    report = plan_with(strategy)
    comparison: Comparison = {}
    for name in STRATEGIES if compare else ():
        try:
            comparison[name] = report if name == strategy else plan_with(name)
        except InputError as error:
            comparison[name] = str(error)
    if plot:
        plot_plan(report, plot)
    _print_report(report, comparison, as_json)


def _parse_period_ms(text: str) -> int:
    from controller.durations import UNITS_MS
    from controller.files.text import format_value

    match = re.fullmatch(r"\s*([0-9]{1,12}(?:\.[0-9]{1,6})?)\s*([a-z]+)\s*", text.lower())
    period_ms = round(float(match[1]) * UNITS_MS.get(match[2], 0)) if match else 0
    if period_ms < 1:
        raise InputError(f"--period needs 1ms or more, such as 500ms, 30s or 5min, not {format_value(text)}")
    return period_ms


def _plan_sql(network: "Network", texts: list[str], options: "DeployOptions") -> "PlanReport":
    from controller.deployment import deploy_queries
    from motewise.reports.plan import PlanReport

    return PlanReport.from_deployment(deploy_queries(network, texts, options))


def _print_report(report: "PlanReport", comparison: "Comparison", as_json: bool) -> None:
    from motewise.reports.plan_json import format_plan_json
    from motewise.reports.plan_summary import format_comparison, format_explanation, format_summary

    print_notices(*report.notices)
    if as_json:
        typer.echo(format_plan_json(report, comparison or None))
        return
    typer.echo(format_explanation(report) if report.explain else format_summary(report))
    if comparison:
        typer.echo(f"\n{format_comparison(comparison)}")
