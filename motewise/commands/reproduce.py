"""`motewise reproduce`."""

import os
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from controller.errors import InputError


def register(app: typer.Typer) -> None:
    app.command("reproduce")(reproduce_paper)


def reproduce_paper(
    output: Annotated[
        Path, Option("--output", "-o", metavar="DIRECTORY", help="For the figures and results.json.")
    ] = Path("reproduction"),
    fields: Annotated[
        int, Option(metavar="N", min=1, max=1000, help="Random fields for each tree; 1 gives a quick look.")
    ] = 10,
    sample: Annotated[
        int, Option(metavar="N", min=1, help="Placements to sample, of 27,000, for 3 free vertices.")
    ] = 300,
    tree: Annotated[
        list[str] | None, Option(metavar="NAME", help="Only this tree, such as T34. Repeat for several.")
    ] = None,
    seed: Annotated[int, Option(metavar="N", min=0, help="The seed of the first field.")] = 0,
    processes: Annotated[
        int | None, Option(metavar="N", min=1, max=256, help="Default: one for each core.")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print every trial as JSON instead of tables.")] = False,
) -> None:
    """Run the paper's evaluation again, and show the results beside its own."""
    from rich.console import Console
    from rich.progress import track

    from controller.files.atomic import open_atomic
    from controller.files.text import format_value
    from motewise.paper.figures import draw_figures
    from motewise.paper.reproduction import group_trials, list_experiments, run_experiments
    from motewise.paper.tables import format_json, format_tables
    from motewise.paper.trees import TREES
    from motewise.reports.plan_plot import save_figure

    names = [item.name for item in TREES]
    selected = [name.upper() for name in tree or names]
    for name in selected:
        if name not in names:
            raise InputError(f"--tree {format_value(name)}: the trees are {', '.join(names)}")
    try:
        output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot create the directory {output}: {error.strerror or error}") from None
    if not os.access(output, os.W_OK):
        raise InputError(f"cannot write in the directory {output}")

    trees = [item for item in TREES if item.name in selected]
    planned = list_experiments(trees, fields, sample, seed)
    typer.echo(f"Running {len(planned):,} experiments; --fields sets how many.", err=True)
    trials = run_experiments(planned, processes or os.cpu_count() or 1)
    console = Console(stderr=True)
    bar = track(trials, "", len(planned), console=console, transient=True, disable=not console.is_terminal)
    results = group_trials(trees, list(bar))

    typer.echo(format_json(results) if as_json else format_tables(results))
    with open_atomic(output / "results.json") as stream:
        stream.write(format_json(results) + "\n")
    for name, figure in draw_figures(results):
        save_figure(figure, output / name)
    typer.echo(f"Wrote the figures and results.json to {output}", err=True)
