"""`motewise demo`."""

from typing import Annotated

import typer
from typer import Option

_ROUNDS = 16
_KILL_ROUND = 6
_SPEED = 120


def register(app: typer.Typer) -> None:
    app.command("demo")(run_demo)


def run_demo(
    web: Annotated[bool, Option("--web", help="Keep it running, and open the dashboard.")] = False,
    port: Annotated[
        int, Option(metavar="N", min=0, max=65535, help="For --web. 0 picks a free port.")
    ] = 8642,
    browser: Annotated[bool, Option(help="For --web: open a browser.")] = True,
) -> None:
    """Plan a query for a built-in network, answer it on emulated motes, and compare lifetimes."""
    if web:
        _run_web_demo(port, browser)
    else:
        _run_terminal_demo()


def _run_web_demo(port: int, browser: bool) -> None:
    import webbrowser

    from controller.daemon.config import read_config
    from motewise import demo_network, launch

    stop, emulation = launch.catch_signals(), launch.Emulation(demo_network.make_network(), speed=_SPEED)
    with launch.start_daemon(read_config(None), emulation=emulation, listen=("127.0.0.1", port)) as daemon:
        daemon.service.add_query(demo_network.SQL)
        typer.echo(f"The dashboard is at {daemon.url}")
        typer.echo(f"Time runs {_SPEED} times as fast there. Ctrl-C ends it.", err=True)
        if browser:
            webbrowser.open(daemon.url)
        launch.serve_until(daemon, stop)


def _run_terminal_demo() -> None:
    from controller.deployment import DeployOptions, deploy_queries
    from controller.planning.strategies import STRATEGIES
    from controller.query import compile_query
    from hil.emulator import emulate
    from motewise import demo_network
    from motewise.reports.emulation import RunReporter
    from motewise.reports.plan import Comparison, PlanReport
    from motewise.reports.plan_summary import format_comparison

    network = demo_network.make_network()
    typer.echo(
        f"{len(network.motes)} emulated ESP32-C3 motes, each on two AA cells, run this query:\n\n"
        f"  {demo_network.SQL}\n"
    )
    plans = {name: deploy_queries(network, [demo_network.SQL], DeployOptions(name)) for name in STRATEGIES}
    victim = demo_network.find_busiest_relay(plans["best"].plan, network.bases)
    typer.echo(f"Mote {victim}, the busiest relay, loses its power before round {_KILL_ROUND}.\n")
    columns = compile_query(demo_network.SQL, network).columns
    with RunReporter(columns, _ROUNDS, None, to_stdout=True) as reporter:
        emulate(
            network,
            demo_network.SQL,
            rounds=_ROUNDS,
            kills=[(victim, _KILL_ROUND)],
            on_plan=reporter.on_plan,
            on_answer=reporter.on_answer,
            on_revision=reporter.on_revision,
            on_final_answer=reporter.on_final_answer,
            stream_final=True,
            on_run_event=reporter.on_event,
        )
    reports: Comparison = {name: PlanReport(p.problem, p.plan, p.round_ms) for name, p in plans.items()}
    typer.echo("\n" + format_comparison(reports))
    best, tag, paper = (plans[name].plan.lifetime_rounds for name in ("best", "tag", "paper"))
    typer.echo(
        f"\nThe batteries last {best / tag:.1f} times as long as on one aggregation tree (tag), and "
        f"{best / paper:.1f} times\nas long as by placing first and routing second (paper)."
    )
