"""What every request passes through: its id, the API key, the metrics and the log."""

import base64
import hmac
import os
import re
import time
from collections.abc import Callable

from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from rbcv_app.http.problems import HttpError
from rbcv_app.logs import log_request, request_id
from rbcv_app.service import Service

_OPEN = re.compile(r"/(health/(live|ready)|docs|openapi\.json|(static|static-offline-docs)/.*)?")
_USABLE_ID = re.compile(rb"[\w.-]{1,64}")
_METHODS = ("GET", "HEAD", "POST", "OPTIONS")


def _shown_keys(headers: dict[bytes, bytes]) -> list[bytes]:
    """Basic authentication is for clients that take only a URL, such as UM-Bridge's."""
    scheme, _, value = headers.get(b"authorization", b"").partition(b" ")
    if scheme.lower() == b"basic":
        try:
            value = base64.b64decode(value).partition(b":")[2]
        except ValueError:
            value = b""
    return [value.strip(), headers.get(b"x-api-key", b"")]


class Gate:
    """`refuse` words a refusal for the protocol of a path."""

    def __init__(self, app: ASGIApp, service: Service, refuse: Callable[[str, Exception], Response]) -> None:
        self.app, self.service, self.refuse = app, service, refuse
        self._keys = [key.encode() for key in service.settings.api_keys]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self.app(scope, receive, send)
            return
        start, status, headers = time.perf_counter(), 0, dict(scope["headers"])
        identifier = headers.get(b"x-request-id", b"")
        if not _USABLE_ID.fullmatch(identifier):
            identifier = os.urandom(8).hex().encode()
        token = request_id.set(identifier.decode())

        async def stamped(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                stamps = [(b"x-request-id", identifier), (b"x-content-type-options", b"nosniff")]
                message["headers"] = [*message.get("headers", ()), *stamps]
            await send(message)

        try:
            scope["authorised"] = not self._keys or any(
                hmac.compare_digest(shown, key) for shown in _shown_keys(headers) for key in self._keys
            )
            if not scope["authorised"] and not _OPEN.fullmatch(scope["path"]):
                message = "send a valid API key, as `Authorization: Bearer KEY` or `X-API-Key: KEY`"
                raise HttpError(401, "unauthorised", message, {"WWW-Authenticate": "Bearer"})
            await self.app(scope, receive, stamped)
        except Exception as error:
            if status:
                raise
            await self.refuse(scope["path"], error)(scope, receive, stamped)
        finally:
            self._record(scope, status, time.perf_counter() - start)
            request_id.reset(token)

    def _record(self, scope: Scope, status: int, seconds: float) -> None:
        # By route, not by path, so that callers cannot invent labels.
        route = getattr(scope.get("route"), "path", "other")
        self.service.metrics.observe(
            route, scope["method"] if scope["method"] in _METHODS else "other", status, seconds
        )
        if self.service.settings.access_log and not (status == 200 and route.startswith("/health")):
            fields = {"method": scope["method"], "path": scope["path"][:200], "status": status}
            log_request(fields | {"milliseconds": round(1e3 * seconds, 2)})
