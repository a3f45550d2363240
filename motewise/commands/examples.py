"""`motewise examples`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument

from controller.errors import InputError

_PACKAGE = Path(__file__).resolve().parents[1]
_SOURCE_DIRS = (_PACKAGE / "examples", _PACKAGE.parent / "examples")
"""The examples' directory in a wheel, where the build copies them, and in a checkout."""


def register(app: typer.Typer) -> None:
    app.command("examples")(write_examples)


def write_examples(directory: Annotated[Path, Argument(help="Output path.")] = Path("examples")) -> None:
    """Write the manual's example networks, queries, scenarios and benches. Files that exist are kept."""
    from controller.files.atomic import create_file

    root = next((path for path in _SOURCE_DIRS if path.is_dir()), None)
    if root is None:
        raise InputError("this installation has no examples; install Motewise again")
    for source in sorted(file for file in root.rglob("*") if file.is_file()):
        path = directory / source.relative_to(root)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            new = create_file(path, source.read_text("utf-8"), 0o644)
        except OSError as error:
            raise InputError(f"cannot write in {path.parent}: {error.strerror}") from None
        typer.echo(f"{'Wrote' if new else 'Kept '} {path}")
