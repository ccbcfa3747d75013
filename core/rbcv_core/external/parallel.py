"""Evaluates samples side by side, for models whose work is done outside this process."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

from rbcv_core import deadline

Result = TypeVar("Result")

_AHEAD = 8  # samples queued for each thread: few enough that queries take turns, enough to pass a slow sample


class Pool:
    """All queries of a model share one, which bounds the evaluations in flight."""

    def __init__(self, threads: int) -> None:
        self._executor, self._window = ThreadPoolExecutor(threads), _AHEAD * threads

    def map(self, evaluate: Callable[[int], Result], count: int) -> list[Result]:
        """Each sample's result, in order. After a failure or the caller's deadline, no further sample starts."""
        results, queued = list[Result](), deque[Future[Result]]()
        try:
            while len(results) < count:
                deadline.checkpoint()
                while (sample := len(results) + len(queued)) < count and len(queued) < self._window:
                    queued.append(self._executor.submit(evaluate, sample))
                if wait([queued[0]], min(deadline.remaining(), 1e6)).done:
                    results.append(queued.popleft().result())
        finally:
            for future in queued:
                future.cancel()
        return results
