"""The command line's client for the daemon's HTTP API."""

import codecs
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from http.client import HTTPException, HTTPResponse
from typing import Any
from urllib.error import HTTPError
from urllib.parse import urlencode, urlsplit
from urllib.request import ProxyHandler, Request, build_opener

from controller.errors import InputError
from motewise.options import CONFIG_FILE

_CHUNK_BYTES = 1 << 18
_HEADERS = {"Content-Type": "application/json"}
_TIMEOUT_S = 120


class DaemonError(InputError):
    """An error response from the daemon. `fields` is its complete JSON body."""

    def __init__(self, fields: dict[str, Any]) -> None:
        super().__init__(fields["error"])
        self.fields = fields


class DaemonClient:
    """A client for the daemon at a URL, by default the one that ./motewise.toml describes."""

    def __init__(self, url: str | None) -> None:
        """The token is MOTEWISE_TOKEN, or else the file's, which is sent only to the file's address."""
        http = _read_http_settings() if url is None and CONFIG_FILE.is_file() else {}
        if type(http.get("port", 0)) not in (int, float):
            raise InputError(f"{CONFIG_FILE}, http.port: should be an integer")
        host = str(http.get("host", "127.0.0.1"))
        host = {"0.0.0.0": "127.0.0.1", "::": "[::1]"}.get(host, f"[{host}]" if ":" in host else host)
        self._url = (url or f"http://{host}:{http.get('port', 8642):.0f}").rstrip("/")
        if urlsplit(self._url).scheme not in ("http", "https"):
            raise InputError(f"write the daemon's address as http://HOST:PORT, not {self._url!r}")
        self._token = os.environ.get("MOTEWISE_TOKEN") or http.get("token")

    def open(self, method: str, path: str, body: object = None, timeout_s: int = _TIMEOUT_S) -> HTTPResponse:
        data = None if body is None else json.dumps(body).encode()
        request = Request(f"{self._url}/api/v1{path}", data, _HEADERS, method=method)
        if self._token:
            request.add_unredirected_header("Authorization", f"Bearer {self._token}")
        try:
            response: HTTPResponse = build_opener(ProxyHandler({})).open(request, timeout=timeout_s)
        except HTTPError as error:
            try:
                raise DaemonError(json.load(error)) from None
            except (json.JSONDecodeError, UnicodeError, KeyError, TypeError):
                raise InputError(
                    f"{self._url} returned HTTP {error.code}; is it a Motewise daemon?"
                ) from None
        except (OSError, ValueError, HTTPException) as error:
            problem = f"no daemon answers at {self._url} ({getattr(error, 'reason', error)})"
            raise InputError(f"{problem}; start one with `motewise run`") from None
        return response

    def request(self, method: str, path: str, body: object = None) -> Any:
        with self.open(method, path, body) as response:
            try:
                return json.load(response)
            except (OSError, ValueError, HTTPException):
                raise InputError(f"{self._url} returned invalid JSON; is it a Motewise daemon?") from None

    def iter_chunks(self, path: str, timeout_s: int = _TIMEOUT_S) -> Iterator[bytes]:
        with self.open("GET", path, timeout_s=timeout_s) as response:
            try:
                while chunk := response.read(_CHUNK_BYTES):
                    yield chunk
            except (OSError, HTTPException):
                raise InputError("the connection to the daemon was lost during the download") from None

    def iter_events(self, kind: str) -> Iterator[bytes]:
        """Yield the data of the server-sent events of type `kind`, until the stream ends or fails."""
        selected = False
        with self.open("GET", "/stream") as response, suppress(OSError, HTTPException):
            for line in response:
                field, _, value = line.partition(b": ")
                if field == b"event":
                    selected = value.strip() == kind.encode()
                elif field == b"data" and selected and value.endswith(b"\n"):
                    yield value

    def iter_text(self, path: str) -> Iterator[str]:
        return codecs.iterdecode(self.iter_chunks(path), "utf-8")

    def export_results(self, query_id: int, parameters: Mapping[str, object]) -> Iterator[str]:
        return self.iter_text(f"/queries/{query_id}/export?{urlencode(parameters)}")

    def export_gaps(self, parameters: Mapping[str, object]) -> Iterator[str]:
        return self.iter_text(f"/gaps/export?{urlencode(parameters)}")


def _read_http_settings() -> dict[str, Any]:
    """Read the `http` table as the daemon does, ignoring invalid settings elsewhere in the file."""
    from controller.files.documents import normalise_keys, read_document

    document = read_document(CONFIG_FILE)
    try:
        return normalise_keys(normalise_keys(document.data).get("http", {}))
    except (AttributeError, ValueError):
        raise document.make_error(("http",), "should be a table without duplicate keys") from None
