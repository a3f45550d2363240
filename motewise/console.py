"""Output to stderr, which keeps stdout free for results."""

import typer


def print_stderr(text: str) -> None:
    typer.echo(text, err=True)


def print_notices(*notices: str) -> None:
    for notice in notices:
        print_stderr(f"notice: {notice}")
