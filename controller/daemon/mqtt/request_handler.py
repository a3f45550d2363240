"""Handle MQTT requests, following Zigbee2MQTT: `bridge/request/ACTION` and `bridge/response/ACTION`."""

import json
import logging
import queue
import threading
from contextlib import suppress
from typing import Any

from pydantic import BaseModel

from controller.daemon.service.motes import Joining, MoteEdit, parse_request
from controller.daemon.service.service import Service, build_error_view
from controller.errors import InputError
from controller.transports.broker import MAX_PAYLOAD_BYTES, Broker

_MAX_QUEUED = 100
_MAX_PARSED_BYTES = 16 * MAX_PAYLOAD_BYTES
"""An oversized request is still parsed for its `transaction` field, up to this size."""

_log = logging.getLogger("motewise")


class MqttRequestHandler:
    """Executes and answers MQTT requests on its own thread, since compiling a query can be slow."""

    def __init__(self, broker: Broker, service: Service) -> None:
        self._broker, self._service = broker, service
        self._requests: queue.Queue[tuple[str, dict[str, Any]] | None] = queue.Queue()
        self._thread = threading.Thread(target=self._run, daemon=True)
        broker.subscribe(f"{broker.prefix}/bridge/request/#", self._on_request, any_size=True)

    def start(self) -> None:
        self._thread.start()

    def close(self) -> None:
        self._requests.put(None)
        self._thread.join()

    def _on_request(self, topic: str, payload: bytes, retained: bool) -> None:
        if retained:  # It would be executed again at every startup.
            return
        action, request = topic.partition("/bridge/request/")[2], None
        with suppress(ValueError, RecursionError):
            request = json.loads(payload or b"{}") if len(payload) <= _MAX_PARSED_BYTES else None
        if len(payload) > MAX_PAYLOAD_BYTES:
            reason = f"the request has {len(payload):,} bytes, and the limit is {MAX_PAYLOAD_BYTES:,} bytes"
        elif not isinstance(request, dict):
            reason = "the request must be a JSON object"
        elif self._requests.qsize() >= _MAX_QUEUED:
            reason = f"the queue is full with {_MAX_QUEUED} requests; try again later"
        else:
            self._requests.put((action, request))
            return
        self._send_response(action, request, _build_error_response(InputError(reason)))

    def _run(self) -> None:
        while entry := self._requests.get():
            action, request = entry
            try:
                data = self._execute_action(action, request)
                response = {"status": "ok", "data": data.model_dump() if data else {}}
            except InputError as error:
                response = _build_error_response(error)
            except Exception as error:
                _log.exception("the request %r failed", action)
                reason = f"the daemon failed with {type(error).__name__}; see its log"
                response = _build_error_response(InputError(reason))
            self._send_response(action, request, response)

    def _send_response(self, action: str, request: object, response: dict[str, Any]) -> None:
        if isinstance(request, dict) and isinstance(request.get("transaction"), int | str):
            response["transaction"] = request["transaction"]
        topic = f"{self._broker.prefix}/bridge/response/{action}"
        self._broker.publish(topic, json.dumps(response), reliable=True)

    def _execute_action(self, action: str, request: dict[str, Any]) -> BaseModel | None:
        if action == "query/add" and isinstance(request.get("sql"), str):
            return self._service.add_query(request["sql"])
        if action == "query/stop" and type(request.get("id")) is int:
            return self._service.stop_query(request["id"])
        if action == "status":
            return self._service.get_status()
        if action == "mote/list":
            return self._service.get_network()
        fields = {key: value for key, value in request.items() if key not in ("id", "transaction")}
        if action == "joining":
            return self._service.open_for_joining(parse_request(Joining, fields))
        if type(request.get("id")) in (int, str):
            if action == "mote/set":
                return self._service.edit_mote(request["id"], parse_request(MoteEdit, fields))
            if action == "mote/battery":
                return self._service.reset_battery(request["id"])
            if action == "mote/forget":
                return self._service.forget_mote(request["id"])
        raise InputError(
            'the requests are query/add with {"sql": TEXT}, query/stop with {"id": N}, status, mote/list, '
            'joining, and mote/set, mote/battery and mote/forget with {"id": ID}'
        )


def _build_error_response(error: InputError) -> dict[str, Any]:
    return {"status": "error", "data": {}, **build_error_view(error).model_dump(exclude_none=True)}
