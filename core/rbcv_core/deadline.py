"""Lets a caller bound the time of a computation. Long loops call `checkpoint`."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from rbcv_core.errors import DeadlineError

_end: ContextVar[float | None] = ContextVar("deadline", default=None)


@contextmanager
def until(end: float) -> Iterator[None]:
    """`end` is by `time.monotonic`."""
    token = _end.set(end)
    try:
        yield
    finally:
        _end.reset(token)


def remaining() -> float:
    end = _end.get()
    return float("inf") if end is None else end - time.monotonic()


def checkpoint() -> None:
    if remaining() < 0:
        raise DeadlineError("the query ran out of time; ask for fewer points, a wider tolerance or a lower max_samples")
