"""Runs queries off the event loop, under a deadline, in lanes that keep small queries from waiting on large ones."""

import asyncio
import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, Literal, TypeVar

from rbcv_app.http.problems import RETRY_SOON, HttpError
from rbcv_core import deadline
from rbcv_core.errors import DeadlineError

Result = TypeVar("Result")
Size = Literal["quick", "slow", "bulk", "external", "external-bulk"]

_Job = tuple[asyncio.Future[Any], Callable[[], object], float, float]

_QUICK_SECONDS = 0.1  # A query that needs longer starts again in the slow lane.
_THREADS: dict[Size, int] = {"quick": 1, "slow": 2, "bulk": 1, "external": 4, "external-bulk": 1}


def _settle(future: asyncio.Future[Any], result: object, error: Exception | None) -> None:
    if future.done():
        return
    if error:
        future.set_exception(error)
    else:
        future.set_result(result)


class _Lane:
    """Threads on a plain queue. An executor's two kinds of future cost too much beside a small query."""

    def __init__(self, name: str, threads: int, queue: int) -> None:
        self._jobs: SimpleQueue[_Job | None] = SimpleQueue()
        self._threads, self._room = threads, threads + queue
        for _ in range(threads):
            threading.Thread(target=self._work, name=f"rbcv-{name}", daemon=True).start()

    def _work(self) -> None:
        for future, work, end, limit in iter(self._jobs.get, None):
            result, error = None, None
            try:
                with deadline.until(min(end, time.monotonic() + limit)):
                    deadline.checkpoint()
                    result = work()
            except Exception as caught:
                error = caught
            with suppress(RuntimeError):  # The loop has closed.
                future.get_loop().call_soon_threadsafe(self._finish, future, result, error)
            del future, work, result, error  # An idle thread must not keep a replaced model alive.

    def _finish(self, future: asyncio.Future[Any], result: object, error: Exception | None) -> None:
        self._room += 1
        _settle(future, result, error)

    async def run(self, work: Callable[[], Result], end: float, limit: float = math.inf) -> Result:
        """`limit` bounds the time of the work itself, and `end` that of the wait too."""
        if self._room <= 0:
            raise HttpError(429, "overloaded", "too many requests are waiting; try again shortly", RETRY_SOON)
        self._room -= 1
        loop = asyncio.get_running_loop()
        future: asyncio.Future[Result] = loop.create_future()
        # The work stops itself at its next checkpoint, but a user's function may not reach one.
        timer = loop.call_later(
            end - time.monotonic() + 1, _settle, future, None, DeadlineError("the query ran out of time")
        )
        self._jobs.put((future, work, end, limit))
        try:
            return await future
        finally:
            timer.cancel()

    def close(self) -> None:
        for _ in range(self._threads):
            self._jobs.put(None)


class Compute:
    """For one event loop."""

    def __init__(self, seconds: float, queue: int) -> None:
        self._seconds, self._queue = seconds, queue
        self._lanes: dict[tuple[Size, str], _Lane] = {}

    def _lane(self, size: Size, owner: str) -> _Lane:
        if (size, owner) not in self._lanes:
            self._lanes[size, owner] = _Lane(size, _THREADS[size], self._queue)
        return self._lanes[size, owner]

    async def run(self, work: Callable[[], Result], size: Size, owner: str = "") -> Result:
        """Each `owner` has lanes of its own. Quick work must be safe to start twice."""
        end = time.monotonic() + self._seconds
        if size == "quick":
            with suppress(DeadlineError):
                return await self._lane("quick", owner).run(work, end, _QUICK_SECONDS)
        return await self._lane("slow" if size == "quick" else size, owner).run(work, end)

    def close(self) -> None:
        for lane in self._lanes.values():
            lane.close()
