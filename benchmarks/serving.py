"""The service over loopback: latency, throughput, start-up and memory."""

import http.client
import itertools
import json
import selectors
import socket
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import httpx
import numpy as np
import psutil

from benchmarks.fin import Fin
from benchmarks.timing import duration, row, seconds

PATH = "/v1/models/fin/expectation"
_LIBRARIES = (
    "import fastapi, fastapi_offline, numba, numpy, prometheus_client, scipy.special, scipy.stats, typer, uvicorn"
)


class Server(NamedTuple):
    port: int
    pid: int
    seconds_to_ready: float

    def connect(self) -> Callable[..., tuple[int, bytes]]:
        """A lean keep-alive client: takes a path and perhaps a body, and returns the status and the reply."""
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=90)

        def call(path: str, body: Any = None) -> tuple[int, bytes]:
            connection.request(
                "GET" if body is None else "POST", path, None if body is None else json.dumps(body).encode()
            )
            reply = connection.getresponse()
            return reply.status, reply.read()

        return call

    def megabytes(self) -> float:
        return float(psutil.Process(self.pid).memory_info().rss / 2**20)


@contextmanager
def started(*command: object) -> Iterator[Server]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", *map(str, command), "--port", str(port)],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    try:
        while True:
            with suppress(OSError):
                if Server(port, 0, 0).connect()("/health/ready")[0] == 200:
                    break
            if process.poll() is not None or time.perf_counter() - start > 120:
                raise RuntimeError(f"{command} did not start")
            time.sleep(0.02)
        yield Server(port, process.pid, time.perf_counter() - start)
    finally:
        process.terminate()
        process.wait()


def service(store: Path, *flags: object) -> Any:
    return started("rbcv", "serve", "--store", store, *flags)


def bodies() -> Iterator[dict[str, Any]]:
    rng = np.random.default_rng(0)
    return itertools.cycle(
        [{"parameters": {"k2": rng.uniform(0.1, 10), "biot": rng.uniform(0.1, 1)}} for _ in range(997)]
    )


def latencies(*calls: Callable[[Any], object]) -> list[np.ndarray]:
    """2,000 of each, taking turns in runs of 100."""
    times, queries = [[] for _ in calls], bodies()
    for _ in range(21):
        for call, found in zip(calls, times, strict=True):
            for body in itertools.islice(queries, 100):
                start = time.perf_counter()
                call(body)
                found.append(time.perf_counter() - start)
    return [np.array(found[100:]) for found in times]


def throughput(server: Server, connections: int = 16, span: float = 5.0) -> float:
    """Answers a second, from raw sockets, so that the load generator takes little of the processor."""
    body = json.dumps(next(bodies())).encode()
    request = b"POST %s HTTP/1.1\r\nHost: x\r\nContent-Length: %d\r\n\r\n%s" % (PATH.encode(), len(body), body)
    count, end = 0, time.perf_counter() + span
    with selectors.DefaultSelector() as waiting:
        for _ in range(connections):
            connection = socket.create_connection(("127.0.0.1", server.port))
            connection.sendall(request)
            waiting.register(connection, selectors.EVENT_READ)
            time.sleep(0.01)  # Lets each worker accept some.
        while time.perf_counter() < end:
            for key, _ in waiting.select(1):
                if key.fileobj.recv(65536).endswith(b"}"):
                    count += 1
                    key.fileobj.sendall(request)
        for key in waiting.get_map().values():
            key.fileobj.close()
    return count / span


def run(fin: Fin) -> None:
    with service(fin.store) as ours, started("uvicorn", "benchmarks.empty_route:app") as bare:
        lean, full = (
            [ours.connect(), bare.connect()],
            [httpx.Client(base_url=f"http://127.0.0.1:{s.port}") for s in (ours, bare)],
        )
        for client, calls in (
            ("httpx", [lambda body, c=c: c.post(PATH, json=body).raise_for_status() for c in full]),
            ("http.client", [lambda body, c=c: c(PATH, body) for c in lean]),
        ):
            mine, theirs = latencies(*calls)
            median, floor, p99 = np.median(mine), np.median(theirs), np.quantile(mine, 0.99)
            row(
                f"Median HTTP `expectation`, by {client}",
                duration(median),
                f"empty route {duration(floor)}",
                f"{median / floor:.1f} times",
                "2",
            )
            row("Its p99", duration(p99), "", f"{p99 / median:.1f} times its median", "4")
        for model in json.loads(lean[0]("/v1/models")[1])["models"]:
            lean[0](
                f"/v1/models/{model['name']}/mmse",
                json.loads(lean[0](f"/v1/models/{model['name']}")[1])["example_mmse"],
            )
        row("Service memory, all examples loaded and queried", f"{ours.megabytes():.0f} MB", "", "", "400 MB")
        one = throughput(ours)
    with service(fin.store, "--workers", 2) as pair:
        time.sleep(5)  # For the second worker.
        two, call = throughput(pair), pair.connect()
        median = np.median(latencies(lambda body: call(PATH, body))[0])
    row("Throughput with 2 workers", f"{two:,.0f}/s", f"1 worker {one:,.0f}/s", f"{two / one:.2f} times", "aim: 1.6")
    row("Median HTTP `expectation` with 2 workers", duration(median), "", "", "no 40 ms delay")

    starts = []
    for _ in range(3):
        with service(fin.store) as server:
            starts.append(server.seconds_to_ready)
    python = [
        lambda a=a: subprocess.run([sys.executable, *a], check=True, capture_output=True)
        for a in (["-c", _LIBRARIES], ["-m", "rbcv", "--help"])
    ]
    ready, (imports, help_) = statistics.median(starts), seconds(*python, rounds=3)
    row(
        "Start to ready, all examples",
        duration(ready),
        f"importing its libraries {duration(imports)}",
        f"{ready / imports:.1f} times",
        "2",
    )
    row("`rbcv --help`", duration(help_), "", "", "no numerical import")
