"""`motewise query add|list|stop|watch`."""

import json
import os
import re
import sys
import time
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option
from typer.core import TyperCommand

from controller.errors import InputError
from motewise.console import print_notices
from motewise.options import Json, Url

_POLL_S = 0.25
_INSTALL_WAIT_S = 5
_MAX_TEXT_BYTES = 1_000_000
_QUOTED_OR_COMMENT = re.compile(r"""('[^']*'|"[^"]*"|`[^`]*`)|--[^\n]*|/\*.*?\*/""", re.DOTALL)

QueryId = Annotated[int, Argument(metavar="ID", min=1, max=2**31)]


class _AddCommand(TyperCommand):
    """Treats a multi-line argument that starts with `--` as an SQL comment, not as an option."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        texts = [arg for arg in args if arg.startswith("--") and "\n" in arg]
        if texts and "--" not in args:
            args = [*(arg for arg in args if arg not in texts), "--", *texts]
        return super().parse_args(ctx, args)


def register(app: typer.Typer) -> None:
    group = typer.Typer(help="Add, list, stop and watch the daemon's queries.", no_args_is_help=True)
    group.command("add", cls=_AddCommand)(add_query)
    for name, command in (("list", list_queries), ("stop", stop_query), ("watch", watch_query)):
        group.command(name)(command)
    app.add_typer(group, name="query")


def add_query(
    text: Annotated[
        str | None, Argument(metavar="TEXT", help="The query, a file name, or - for standard input.")
    ] = None,
    file: Annotated[Path | None, Option("--file", "-f", metavar="FILE", help="The query's file.")] = None,
    then_watch: Annotated[bool, Option("--watch", help="Then print its answers.")] = False,
    url: Url = None,
) -> None:
    """Start a query and print its id. With EXPLAIN in front, print its plan and start nothing."""
    from motewise.client import DaemonClient, DaemonError

    client, sql = DaemonClient(url), _read_query(text, file)
    try:
        query = client.request("POST", "/queries", {"sql": sql})
    except DaemonError as error:
        if not error.fields.get("explain"):
            raise
        preview = client.request("POST", "/preview", {"sql": sql})
        print_notices(*preview["notices"])
        typer.echo(preview["explanation"])
        return
    if query is None:
        typer.echo("The definitions are changed.", err=True)
        return
    print_notices(*query["notices"])
    # Wait for planning, which may fail. Installation can take minutes, so wait only briefly for it.
    deadline_s = time.monotonic() + _INSTALL_WAIT_S
    while query["state"] == "waiting":
        activity = client.request("GET", "/status")["activity"]
        query = client.request("GET", f"/queries/{query['id']}")
        if activity != "planning" and (activity != "installing" or time.monotonic() > deadline_s):
            break
        time.sleep(_POLL_S)
    _raise_if_failed(query)
    typer.echo(query["id"], err=then_watch)
    if then_watch:
        watch_query(query["id"], url=url)
    else:
        typer.echo(f"See its answers with: motewise query watch {query['id']}", err=True)


def _read_query(text: str | None, file: Path | None) -> str:
    from controller.files.text import decode, read_text

    if text is not None and file:
        raise InputError("give the query's text or --file, not both")
    if text is not None and text != "-":
        if not (os.path.exists(text) or (text.lower().endswith(".sql") and "\n" not in text)):
            return text
        file = Path(text)
    if file and str(file) != "-":
        decoded = read_text(file, limit=_MAX_TEXT_BYTES)
    elif text is None and not file and sys.stdin.isatty():
        raise InputError("give the query: its text, a file name, or - for standard input")
    elif len(data := sys.stdin.buffer.read(_MAX_TEXT_BYTES + 1)) > _MAX_TEXT_BYTES:
        raise InputError(f"standard input: the query exceeds the limit of {_MAX_TEXT_BYTES:,} bytes")
    else:
        decoded = decode(data, "standard input")
    print_notices(*decoded.notices)
    return decoded.content


def list_queries(as_json: Json = False, url: Url = None) -> None:
    """List the queries, including those that have ended."""
    from motewise.client import DaemonClient
    from motewise.reports.answers import format_cell
    from motewise.reports.columns import align_columns

    queries = DaemonClient(url).request("GET", "/queries")
    rows = [
        (str(q["id"]), q["state"], format_cell(_flatten_sql(q["text"])), format_cell(q["error"] or ""))
        for q in queries
    ]
    lines = align_columns([("id", "state", "text", ""), *rows], "><<<", "")
    typer.echo(json.dumps(queries) if as_json else "\n".join(lines))


def _flatten_sql(text: str) -> str:
    """Put `text` on one line, without comments, since a `--` comment would then hide the remainder."""
    return " ".join(_QUOTED_OR_COMMENT.sub(lambda match: match[1] or " ", text).split())


def stop_query(query_id: QueryId, url: Url = None) -> None:
    """Stop a query. Its results are kept."""
    from motewise.client import DaemonClient

    query = DaemonClient(url).request("DELETE", f"/queries/{query_id}")
    typer.echo(f"Query {query_id} is {query['state']}.")


def watch_query(
    query_id: QueryId,
    rounds: Annotated[int | None, Option(metavar="N", min=1, help="Stop after N answers.")] = None,
    as_json: Json = False,
    url: Url = None,
) -> None:
    """Print a query's newest answer and those that follow, until it ends."""
    from motewise.client import DaemonClient
    from motewise.provisional_rows import ProvisionalRows
    from motewise.reports.answers import AnswerTable

    client, path = DaemonClient(url), f"/queries/{query_id}"
    query = client.request("GET", path)
    table, cursor, remaining = AnswerTable(query["columns"]), "limit=1", rounds or -1
    if not as_json:
        table.print_header()
    provisional = ProvisionalRows(client, query_id) if "heartbeat" in query["text"].lower() else None
    while remaining:
        query = client.request("GET", path)
        _raise_if_failed(query)
        results = client.request("GET", f"{path}/results?{cursor}")
        if provisional:
            provisional.print_pending()
        cursor = f"after={results[-1]['epoch']}" if results else cursor.replace("limit=1", "after=-1")
        has_ended = query["state"] in ("finished", "stopped")
        # While the query runs, the last line counts as the current value, which a revision is not.
        shown = [result for result in results if has_ended or not result["revision"]]
        for result in shown[:remaining] if remaining > 0 else shown:
            remaining -= 1
            if as_json:
                typer.echo(json.dumps(result))
            else:
                table.print_rows(
                    result["epoch"],
                    result["rows"],
                    result["sources"],
                    result["expected"],
                    result["truncated"],
                    result["missing"],
                    unconfirmed=result.get("confirmed_ms") not in (None, result.get("time_ms")),
                    revised=bool(result["revision"]),
                )
        if not results:
            if has_ended:
                return
            time.sleep(_POLL_S)


def _raise_if_failed(query: dict[str, Any]) -> None:
    if query["state"] == "failed":
        raise InputError(f"query {query['id']} cannot run: {query['error']}")
