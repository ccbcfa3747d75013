"""Runs queries off the event loop, under a deadline, in lanes that keep small queries from waiting on large ones."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Literal, TypeVar

from rbcv_app.http.problems import RETRY_SOON, HttpError
from rbcv_core import deadline
from rbcv_core.errors import DeadlineError

Result = TypeVar("Result")
Size = Literal["quick", "slow", "bulk"]

_QUICK_SECONDS = 0.1  # A query that needs longer starts again in the slow lane.
_THREADS: dict[Size, int] = {"quick": 1, "slow": 2, "bulk": 1}


class _Lane:
    def __init__(self, name: str, threads: int, queue: int) -> None:
        self._pool, self._room = ThreadPoolExecutor(threads, f"rbcv-{name}"), threads + queue

    async def run(self, work: Callable[[], Result], end: float, limit: float = float("inf")) -> Result:
        """`limit` bounds the time of the work itself, and `end` that of the wait too."""
        if self._room <= 0:
            raise HttpError(429, "overloaded", "too many requests are waiting; try again shortly", RETRY_SOON)

        def timed() -> Result:
            with deadline.until(min(end, time.monotonic() + limit)):
                deadline.checkpoint()
                return work()

        self._room -= 1
        try:
            # The work stops itself at its next checkpoint, but a user's function may not reach one.
            async with asyncio.timeout(end - time.monotonic() + 1):
                return await asyncio.get_running_loop().run_in_executor(self._pool, timed)
        except TimeoutError:
            raise DeadlineError("the query ran out of time") from None
        finally:
            self._room += 1

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)


class Compute:
    """For one event loop."""

    def __init__(self, seconds: float, queue: int) -> None:
        self._seconds = seconds
        self._lanes = {size: _Lane(size, threads, queue) for size, threads in _THREADS.items()}

    async def run(self, work: Callable[[], Result], size: Size) -> Result:
        """Quick work must be safe to start twice."""
        end = time.monotonic() + self._seconds
        if size == "quick":
            with suppress(DeadlineError):
                return await self._lanes["quick"].run(work, end, _QUICK_SECONDS)
        return await self._lanes["bulk" if size == "bulk" else "slow"].run(work, end)

    def close(self) -> None:
        for lane in self._lanes.values():
            lane.close()
