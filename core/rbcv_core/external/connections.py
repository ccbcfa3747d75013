"""HTTP connections to a model's server, which may evaluate one request at a time."""

import selectors
import socket
import time
from queue import LifoQueue
from typing import Any

import httpx

# A server that writes header and body apart holds the body back until the header is acknowledged (Nagle's algorithm),
# and on a kept-alive connection the client delays that by some 40 ms. Linux can be told not to; elsewhere, each request
# takes a new connection, whose first packets are acknowledged at once.
_QUICK_ACK = getattr(socket, "TCP_QUICKACK", None)


class _Connection:
    """A client that serves one request at a time, so that its socket is known."""

    def __init__(self, client: httpx.Client) -> None:
        self.client = client
        self.socket: socket.socket | None = None


class Connections:
    """`count` connections, on which `timeout` is the time of one evaluation.

    A request may be waiting its turn behind the others, so its clock restarts whenever one of them is answered. It can
    be behind `count - 1` at most, so it is given up after `count * timeout` whatever happens to the rest.
    """

    def __init__(self, url: str, count: int, timeout: float) -> None:
        self._timeout, self._longest, self._last_reply = timeout, count * timeout, -float("inf")
        self._idle = LifoQueue[_Connection]()
        limits, tls = httpx.Timeout(self._longest, connect=timeout), httpx.create_ssl_context()
        headers = {} if _QUICK_ACK else {"Connection": "close"}
        for _ in range(count):
            self._idle.put(_Connection(httpx.Client(base_url=url, timeout=limits, verify=tls, headers=headers)))

    def request(self, method: str, route: str, body: object) -> httpx.Response:
        connection = self._idle.get()

        def trace(event: str, details: dict[str, Any]) -> None:
            if event.endswith(("connect_tcp.complete", "start_tls.complete")):
                connection.socket = details["return_value"].get_extra_info("socket")
            elif event.endswith("receive_response_headers.started") and connection.socket:
                self._await_reply(connection.socket)

        try:
            reply = connection.client.request(method, route, json=body, extensions={"trace": trace})
        finally:
            self._idle.put(connection)
        self._last_reply = time.monotonic()
        return reply

    def _await_reply(self, line: socket.socket) -> None:
        sent = time.monotonic()
        with selectors.DefaultSelector() as selector:
            selector.register(line, selectors.EVENT_READ)
            while not selector.select(min(self._time_left(sent), 1e6)):
                if self._time_left(sent) <= 0:
                    raise httpx.ReadTimeout("no reply")
        if _QUICK_ACK:
            line.setsockopt(socket.IPPROTO_TCP, _QUICK_ACK, 1)

    def _time_left(self, sent: float) -> float:
        return min(max(sent, self._last_reply) + self._timeout, sent + self._longest) - time.monotonic()
