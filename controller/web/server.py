"""The HTTP server, which runs on its own thread."""

import socket
import threading

import uvicorn

from controller.daemon.service.service import Service
from controller.errors import InputError
from controller.web.access_control import AccessControl, is_loopback
from controller.web.app import create_app

MIN_TOKEN_LENGTH = 16


class WebServer:
    """Serves the API and the dashboard. Any address other than loopback requires a token."""

    def __init__(self, service: Service, host: str, port: int, token: str | None) -> None:
        if not token and not is_loopback(host):
            raise InputError(f"listening on {host} needs a token: set [http] token or MOTEWISE_TOKEN")
        if token and not (len(token) >= MIN_TOKEN_LENGTH and token.isascii() and token.isprintable()):
            raise InputError(f"the token must have at least {MIN_TOKEN_LENGTH} printable ASCII characters")
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            listener = socket.create_server((host, port), family=family)
        except OSError as error:
            raise InputError(f"cannot listen on {host}:{port}: {error.strerror}; use --listen") from None
        self.url = f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}"
        app = AccessControl(create_app(service), token)
        config = uvicorn.Config(
            app, log_config=None, access_log=False, lifespan="off", ws="none", timeout_graceful_shutdown=2
        )
        self._server = uvicorn.Server(config)
        self._thread = threading.Thread(target=self._server.run, args=([listener],), daemon=True)

    def start(self) -> None:
        self._thread.start()

    def close(self) -> None:
        self._server.should_exit = True
        if self._thread.is_alive():
            self._thread.join(5)
