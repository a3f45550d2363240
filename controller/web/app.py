"""The HTTP routes. Each delegates to `Service`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, FastAPI, Header, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, JSONResponse, PlainTextResponse, StreamingResponse
from fastapi.staticfiles import StaticFiles
from prometheus_client import generate_latest
from pydantic import BaseModel

from controller.daemon.event_loop import StorageError
from controller.daemon.service.motes import Joining, MoteEdit, Opened
from controller.daemon.service.service import Service, build_error_view
from controller.daemon.service.updates import Piece, UpdateView
from controller.daemon.views import schemas
from controller.errors import InputError, NotFoundError
from controller.files.documents import suggest_match
from controller.files.validation_errors import format_request_error
from controller.store.backup import copy_database, reserve_temp_path
from controller.store.revision_cursor import RevisionCursor
from controller.web.event_stream import stream_events
from controller.web.exports import export_csv, export_gaps_csv, export_gaps_json_lines, export_json_lines
from controller.web.metrics import MetricsCollector

_STATIC = Path(__file__).with_name("static")
_CHUNK_BYTES = 1 << 18

Limit = Annotated[int, Query(ge=1, le=10_000)]
After = Annotated[int | None, Query(ge=-1, lt=2**62, description="Only epochs above this")]
Since = Annotated[str | None, Query(description="An ISO time, milliseconds since 1970, or an age such as 7d")]
Until = Annotated[str | None, Query(description="Like since, but exclusive")]
Points = Annotated[int, Query(ge=2, le=5000, description="The maximum number of points")]
MoteId = Annotated[str | None, Query(description="Filter by this mote")]
QueryId = Annotated[int | None, Query(description="Filter by this query")]


class Sql(BaseModel):
    """The body of a request that gives a query's text."""

    sql: str


class Power(BaseModel):
    """The body of a request to switch an emulated mote on or off."""

    mote: int | str
    on: bool


def create_app(service: Service) -> FastAPI:
    app = FastAPI(title="Motewise", version="1", docs_url=None, redoc_url=None)
    errors: dict[int | str, Any] = {code: {"model": schemas.Mistake} for code in (400, 404, 422, 503)}
    api = APIRouter(prefix="/api/v1", responses=errors, dependencies=[Depends(_reject_unknown_parameters)])

    @api.get("/status")
    def status() -> schemas.Status:
        return service.get_status()

    @api.get("/network")
    def network() -> schemas.Network:
        return service.get_network()

    @api.get("/plan")
    def plan() -> schemas.Plan | None:
        """The newest installed plan, or null."""
        return service.get_plan()

    @api.post("/preview")
    def preview(body: Sql) -> schemas.Plan:
        """Plan a query together with the running ones, without installing the plan."""
        return service.preview_plan(body.sql)

    @api.get("/queries")
    def queries() -> list[schemas.Query]:
        return service.list_queries()

    @api.post("/queries", status_code=201)
    def add_query(body: Sql) -> schemas.Query | None:
        """Null if the text only defines or drops."""
        return service.add_query(body.sql)

    @api.get("/queries/{query_id}")
    def query(query_id: int) -> schemas.Query:
        return service.get_query(query_id)

    @api.delete("/queries/{query_id}")
    def stop_query(query_id: int) -> schemas.Query:
        """Its results are kept."""
        return service.stop_query(query_id)

    @api.get("/queries/{query_id}/results")
    def results(
        query_id: int, after: After = None, limit: Limit = 100, since: Since = None, until: Until = None
    ) -> list[schemas.Result]:
        """In order. Without `after` or `since`, the newest."""
        return service.get_results(query_id, after, limit, service.parse_period(since, until))

    @api.get("/queries/{query_id}/revisions")
    def list_revisions(
        query_id: int,
        after: Annotated[int | None, Query(ge=0, lt=2**62, description="Only revisions above this")] = None,
        limit: Limit = 100,
    ) -> list[schemas.Result]:
        """The revised results, in the order of `revision`. Without `after`, the newest."""
        return service.get_revisions(query_id, after, limit)

    @api.get("/queries/{query_id}/latest")
    def latest(query_id: int) -> schemas.Result | None:
        """The newest round's answer, which may be provisional, or null."""
        return service.get_latest_result(query_id)

    @api.get("/queries/{query_id}/history")
    def history(
        query_id: int,
        since: Since = None,
        until: Until = None,
        points: Points = 500,
        mote: MoteId = None,
        series: Annotated[int, Query(ge=0, le=5000, description="The maximum number of series")] = 100,
        offset: Annotated[int, Query(ge=0, description="Series to skip")] = 0,
    ) -> schemas.History:
        """The mean, minimum and maximum of each series and column in each step."""
        period = service.parse_period(since, until)
        return service.get_history(query_id, period, points, slice(offset, offset + series), mote)

    @api.get("/queries/{query_id}/export", response_class=PlainTextResponse)
    def export(
        query_id: int,
        format: Literal["csv", "jsonl"] = "csv",
        after: After = None,
        since: Since = None,
        until: Until = None,
        missing: Annotated[bool, Query(description="Give CSV a last column of missing motes")] = False,
    ) -> Response:
        columns = service.get_query(query_id).columns
        batches = service.reader.iter_batches(query_id, after, service.parse_period(since, until))
        filename = f"query-{query_id}.{format}"
        if format == "csv":
            return _make_download(export_csv(columns, batches, missing=missing), "text/csv", filename)
        return _make_download(export_json_lines(columns, batches), "application/jsonl", filename)

    @api.get("/gaps")
    def list_gaps(
        query: QueryId = None,
        mote: MoteId = None,
        after: After = None,
        since: Since = None,
        until: Until = None,
        limit: Limit = 100,
        offset: Annotated[int, Query(ge=0, lt=2**62, description="Gaps to skip")] = 0,
    ) -> list[schemas.GapView]:
        """The readings that are permanently missing, in the order of their start times."""
        return list(service.iter_gaps(query, mote, after, service.parse_period(since, until), limit, offset))

    @api.get("/gaps/export", response_class=PlainTextResponse)
    def export_gaps(
        format: Literal["csv", "jsonl"] = "csv",
        query: QueryId = None,
        mote: MoteId = None,
        after: After = None,
        since: Since = None,
        until: Until = None,
    ) -> Response:
        gaps = service.iter_gaps(query, mote, after, service.parse_period(since, until))
        if format == "csv":
            return _make_download(export_gaps_csv(gaps), "text/csv", "gaps.csv")
        return _make_download(export_gaps_json_lines(gaps), "application/jsonl", "gaps.jsonl")

    @api.get("/motes/{mote:path}/battery")
    def battery(
        mote: str, since: Since = None, until: Until = None, points: Points = 500
    ) -> list[schemas.BatteryPoint]:
        """Its reports, and then the present estimate. Empty for a mote on mains."""
        return service.get_battery_history(mote, service.parse_period(since, until), points)

    @api.post("/motes/{mote:path}/battery")
    def battery_changed(mote: str) -> schemas.Mote:
        """Record that the mote has a new battery."""
        return service.reset_battery(mote)

    @api.patch("/motes/{mote:path}")
    def edit_mote(mote: str, body: MoteEdit) -> schemas.Mote:
        return service.edit_mote(mote, body)

    @api.delete("/motes/{mote:path}")
    def forget_mote(mote: str) -> schemas.Mote:
        """Its results are kept."""
        return service.forget_mote(mote)

    @api.post("/joining")
    def open_for_joining(body: Joining) -> Opened:
        """Make all motes listen for joining motes."""
        return service.open_for_joining(body)

    @api.get("/updates")
    def updates() -> list[UpdateView]:
        return service.updates.list_sessions()

    @api.post("/updates/{mote:path}")
    def start_update(mote: str) -> None:
        """Survey the mote, unless an update to it is in progress."""
        service.updates.start_update(service.get_address(mote))

    @api.put("/updates/{mote:path}")
    def offer_package(mote: str, body: Piece) -> None:
        service.updates.add_chunk(service.get_address(mote), body)

    @api.delete("/updates/{mote:path}")
    def cancel_update(mote: str) -> None:
        service.updates.cancel_update(service.get_address(mote))

    @api.get("/events")
    def events(
        limit: Limit = 100, since: Since = None, until: Until = None, mote: MoteId = None
    ) -> list[schemas.EventView]:
        """The newest, in order."""
        return service.get_events(limit, service.parse_period(since, until), mote)

    @api.get("/backup", response_class=Response)
    def backup() -> Response:
        """A complete copy of the database, for `motewise restore`."""
        chunks = _stream_backup(service.loop.store.path)
        return _make_download(chunks, "application/vnd.sqlite3", "motewise-backup.db")

    @api.get("/stream", response_class=PlainTextResponse)
    def stream(
        cursor: Annotated[str | None, Query(description="Resume revisions after this event id")] = None,
        last_event_id: Annotated[str | None, Header(description="Overrides cursor")] = None,
    ) -> Response:
        """Server-sent events `result`, `provisional`, `revision` and `event`.

        A reader far behind is disconnected.
        """
        events = stream_events(service.loop, RevisionCursor(service.reader, last_event_id or cursor))
        return StreamingResponse(events, media_type="text/event-stream")

    @api.post("/power", status_code=204)
    def power(body: Power) -> None:
        """Cut or restore the power of an emulated mote."""
        service.switch_mote(body.mote, body.on)

    @app.get("/metrics", response_class=PlainTextResponse)
    def metrics() -> str:
        return generate_latest(MetricsCollector(service)).decode()

    @app.get("/", include_in_schema=False)
    def dashboard() -> Response:
        return FileResponse(_STATIC / "index.html")

    @app.exception_handler(InputError)
    def handle_input_error(request: Request, error: InputError) -> Response:
        status = 404 if isinstance(error, NotFoundError) else 503 if isinstance(error, StorageError) else 400
        return Response(build_error_view(error).model_dump_json(), status, media_type="application/json")

    @app.exception_handler(RequestValidationError)
    def handle_validation_error(request: Request, error: RequestValidationError) -> Response:
        first = error.errors()[0]
        return JSONResponse({"error": format_request_error(first, first["loc"][1:])}, 422)

    app.include_router(api)
    app.mount("/static", StaticFiles(directory=_STATIC))
    return app


async def _reject_unknown_parameters(request: Request) -> None:
    known = [parameter.alias for parameter in request.scope["route"].dependant.query_params]
    for name in request.query_params:
        hint = suggest_match(name, known) or f"; this route takes {', '.join(known) or 'none'}"
        if name not in known or len(request.query_params.getlist(name)) > 1:
            cause = "it is given twice" if name in known else f"unknown parameter{hint}"
            raise RequestValidationError([{"type": "value_error", "loc": ("query", name[:60]), "msg": cause}])


def _make_download(chunks: Iterator[str | bytes], media_type: str, filename: str) -> Response:
    headers = {"Content-Disposition": f'attachment; filename="{filename}"'}
    return StreamingResponse(chunks, headers=headers, media_type=media_type)


def _stream_backup(database: Path) -> Iterator[bytes]:
    """Copy `database` now and stream the copy, which is unlinked so an aborted download leaks nothing."""
    with reserve_temp_path(database) as temp_path:
        copy_database(database, temp_path)
        file = temp_path.open("rb")

    def read_chunks() -> Iterator[bytes]:
        with file:
            while chunk := file.read(_CHUNK_BYTES):
                yield chunk

    return read_chunks()
