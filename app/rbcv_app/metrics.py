"""Prometheus metrics. With several workers they are kept in files, and any worker reports the sum."""

import os

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, generate_latest, multiprocess

from rbcv_app.settings import METRICS_FOLDER

_BUCKETS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.5, 2.5, 10, 60)


class Metrics:
    def __init__(self) -> None:
        self._registry = own = CollectorRegistry()
        self._requests = Counter("rbcv_requests", "Requests", ["route", "method", "status"], registry=own)
        self._seconds = Histogram("rbcv_request_seconds", "Time to reply", ["route"], buckets=_BUCKETS, registry=own)
        self._series: dict[tuple[str, str, int], tuple[Counter, Histogram]] = {}
        self.cache = Counter("rbcv_cache", "Answers to GET, by where they came from", ["result"], registry=own)
        self.uncertified = Counter("rbcv_uncertified", "Replies with an uncertified answer", ["model"], registry=own)
        self.models = Gauge("rbcv_models", "Models", ["state"], multiprocess_mode="mostrecent", registry=own)

    def observe(self, route: str, method: str, status: int, seconds: float) -> None:
        key = (route, method, status)
        if key not in self._series:
            self._series[key] = self._requests.labels(*key), self._seconds.labels(route)
        requests, times = self._series[key]
        requests.inc()
        times.observe(seconds)

    def text(self) -> bytes:
        if METRICS_FOLDER not in os.environ:
            return generate_latest(self._registry)
        registry = CollectorRegistry()
        multiprocess.MultiProcessCollector(registry)  # type: ignore[no-untyped-call]
        return generate_latest(registry)
