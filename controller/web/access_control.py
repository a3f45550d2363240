"""Restrict the API to localhost or to holders of the token, and reject cross-site requests."""

import hmac
from ipaddress import ip_address
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

MAX_BODY_BYTES = 65_536

_SECURITY_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class AccessControl:
    """ASGI middleware that rejects unauthorised requests, and adds security headers to each response."""

    def __init__(self, app: ASGIApp, token: str | None) -> None:
        self._app, self._token = app, token

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_SECURITY_HEADERS)
            await send(message)

        error = self._check_request(scope["path"], Headers(scope=scope))
        app = JSONResponse({"error": error[1]}, error[0]) if error else self._app
        await app(scope, receive, send_with_headers)

    def _check_request(self, path: str, headers: Headers) -> tuple[int, str] | None:
        host, private = headers.get("host", ""), path != "/" and not path.startswith("/static/")
        try:
            hostname = urlsplit(f"//{host}").hostname or ""
            origin = urlsplit(headers.get("origin", f"//{host}")).netloc
        except ValueError:
            return 400, "the Host or Origin header is malformed"
        if not self._token and not is_loopback(hostname):  # Prevents DNS rebinding.
            return 403, "without a token, this daemon answers only to localhost"
        if origin != host or (private and headers.get("sec-fetch-site") in ("cross-site", "same-site")):
            return 403, "cross-site requests are refused"
        credentials = headers.get("authorization", "").encode()
        if self._token and private and not hmac.compare_digest(credentials, f"Bearer {self._token}".encode()):
            return 401, "this daemon needs its token"
        length = headers.get("content-length", "0")
        if "transfer-encoding" in headers or len(length) > 9 or int(length) > MAX_BODY_BYTES:
            return 413, f"a request needs a Content-Length of at most {MAX_BODY_BYTES:,} bytes"
        return None
