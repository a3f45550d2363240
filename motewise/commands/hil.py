"""`motewise hil`."""

from contextlib import closing, nullcontext
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from controller.errors import InputError


def register(app: typer.Typer) -> None:
    app.command("hil")(run_hil)


def run_hil(
    bench_file: Annotated[
        Path | None, Argument(metavar="[BENCH]", help="A bench file. Default: the emulator.")
    ] = None,
    scenario: Annotated[list[str] | None, Option(metavar="NAME", help="Run only NAME. Repeatable.")] = None,
    junit: Annotated[Path | None, Option(metavar="FILE", help="Write the results as JUnit XML.")] = None,
) -> None:
    """Run the scenario suite on the emulator, on MicroPython processes or on boards."""
    from tempfile import TemporaryDirectory

    from controller.files.atomic import check_no_overwrite, open_atomic
    from hil.benches import results
    from hil.benches.bench_file import open_bench
    from hil.benches.scenarios import SCENARIOS

    if unknown := [name for name in scenario or () if name not in SCENARIOS]:
        raise InputError(f"there is no scenario {unknown[0]!r}; choose from {', '.join(SCENARIOS)}")
    if junit:
        check_no_overwrite(junit, [bench_file])
    completed = []
    with (
        open_atomic(junit) if junit else nullcontext() as stream,
        TemporaryDirectory() as directory,
        closing(open_bench(bench_file, Path(directory))) as bench,
    ):
        for name in scenario or SCENARIOS:
            completed.append(result := results.run_scenario(bench, name))
            typer.echo(f"{name:12} {result.status:8} {result.seconds:6.1f} s  {result.reason}".rstrip())
        if stream:
            stream.write(results.format_junit(completed))
    if any(result.status == "failed" for result in completed):
        raise typer.Exit(1)
