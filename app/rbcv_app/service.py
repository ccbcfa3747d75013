"""The parts of one running service, and their lifetime."""

import asyncio
import gc
import logging
import sys
import threading
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any

import numpy as np
from cachetools import LRUCache
from fastapi import Request
from threadpoolctl import threadpool_limits

from rbcv_app.compute import Compute, Result, Size
from rbcv_app.http.problems import RETRY_SOON, HttpError
from rbcv_app.metrics import Metrics
from rbcv_app.registry import Loaded, Registry
from rbcv_app.settings import Settings
from rbcv_core.answering import Answerer
from rbcv_core.queries.kind import QueryKind, Reply
from rbcv_core.queries.kind import Request as Query
from rbcv_core.storage.store import Store

_log = logging.getLogger("rbcv")

_FEW_POINTS = 64
_ENTRY_OVERHEAD = 300  # bytes
_SWITCH_SECONDS = 0.0005  # How long a large query may keep the interpreter from a small one.


class Service:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.registry = Registry(Store(settings.store), allow_code=settings.allow_code, patience=settings.deadline)
        self.compute = Compute(settings.deadline, settings.queue)
        self.cache: LRUCache[str, bytes] = LRUCache(settings.cache_bytes, lambda body: len(body) + _ENTRY_OVERHEAD)
        self.metrics = Metrics()
        self.ready = asyncio.Event()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """The store loads in the background, so that the liveness probe answers meanwhile."""
        loop, stop = asyncio.get_running_loop(), threading.Event()
        sys.setswitchinterval(_SWITCH_SECONDS)
        threadpool_limits(1)  # The matrices are tiny: BLAS threads would only compete with the requests.
        arguments = (stop, lambda: loop.call_soon_threadsafe(self.ready.set))
        threading.Thread(target=self._watch, args=arguments, name="rbcv-store", daemon=True).start()
        try:
            yield
        finally:
            stop.set()
            self.compute.close()

    def _watch(self, stop: threading.Event, announce: Callable[[], object]) -> None:
        self._refresh()
        _log.info("ready, with %d models from %s", len(self.registry.current), self.registry.store.path.absolute())
        gc.freeze()  # A full collection would otherwise walk every imported object, in some request's time.
        if not stop.is_set():
            announce()
        while not stop.wait(self.settings.poll_seconds):
            self._refresh()

    def _refresh(self) -> None:
        try:
            self.registry.refresh()
        except Exception:
            _log.exception("cannot read the store")
        self.metrics.models.labels("loaded").set(len(self.registry.current))
        self.metrics.models.labels("unavailable").set(len(self.registry.unavailable()))

    async def started(self) -> Registry:
        """An early request waits for the store to load."""
        if not self.ready.is_set():
            with suppress(TimeoutError):
                await asyncio.wait_for(self.ready.wait(), self.settings.deadline)
            self.require_ready()
        return self.registry

    def require_ready(self) -> None:
        if not self.ready.is_set():
            raise HttpError(503, "not-ready", "the service is loading its models", RETRY_SOON)

    async def model(self, name: str, version: int | None = None) -> Loaded:
        newest = (await self.started()).newest(name)
        if version is None or version == newest.answerer.version:
            return newest
        return await asyncio.to_thread(self.registry.pinned, name, version)

    async def answer(
        self, model: Answerer, kind: QueryKind[Query, Reply], query: Query, write: Callable[[Reply], Result]
    ) -> Result:
        """Both the query and `write` run off the event loop."""

        def work() -> Result:
            reply = kind.ask(model, query)
            if not _certified(reply):
                self.metrics.uncertified.labels(model.bundle.name).inc()
            return write(reply)

        return await self.compute.run(work, *_lane_for(model, kind, query))


def _lane_for(model: Answerer, kind: QueryKind[Any, Any], query: Any) -> tuple[Size, str]:
    """An external model may hang, so it shares no lane with any other."""
    points = kind.size(query)
    if model.is_dear(query):
        return "external-bulk" if points > 1 else "external", model.bundle.name
    if kind.searches(query) or getattr(query, "runs", None):
        return "bulk" if points > 1 else "slow", ""
    return "bulk" if points > _FEW_POINTS else "quick", ""


def _certified(reply: Any) -> bool:
    """A reply without an interval has nothing to certify."""
    flags = (getattr(answer, "certified", True) for answer in getattr(reply, "results", [reply]))
    return all(flag is True or np.all(flag) for flag in flags)


def service_of(request: Request) -> Service:
    service: Service = request.app.state.service
    return service
