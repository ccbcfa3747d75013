"""A bounded load test on loopback: `python -m benchmarks.load`. Exits with 1 on any failed or wrong answer."""

import itertools
import json
import shutil
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import urlencode

import numpy as np

import rbcv
from benchmarks.serving import PATH, Server, bodies, service
from benchmarks.timing import duration, heading, row
from rbcv_core.storage.store import Store

CLIENTS, SECONDS, PUBLISHED = 32, 60, 12
POINTS = [body["parameters"] for body in itertools.islice(bodies(), 200)]

Reply = tuple[int, int, float]  # the point, the version and the estimate; version 0 for a failure


def client(server: Server, index: int, end: float) -> list[Reply]:
    """Half the clients poll by GET."""
    call, rng, replies = server.connect(), np.random.default_rng(index), []
    while time.monotonic() < end:
        point = int(rng.integers(len(POINTS)))
        status, body = (
            call(f"{PATH}?{urlencode(POINTS[point])}") if index % 2 else call(PATH, {"parameters": POINTS[point]})
        )
        answer = json.loads(body)
        replies.append((point, answer["version"], answer["estimate"]) if status == 200 else (point, 0, 0.0))
    return replies


def under_churn(server: Server, store: Store) -> bool:
    bundles, memory = [store.read("fin", version) for version in (1, 2)], []
    expected = [[a.estimate for a in rbcv.load("fin", store.path, version=v).expectations(POINTS)] for v in (1, 2)]
    source, end = {2: 1}, time.monotonic() + SECONDS
    with ThreadPoolExecutor(CLIENTS) as pool:
        running = [pool.submit(client, server, index, end) for index in range(CLIENTS)]
        for step in range(PUBLISHED):
            if step == PUBLISHED // 2:
                staged = shutil.copytree(store.folder("fin", 1), store.path / "fin/.corrupt")
                (staged / "arrays.safetensors").write_bytes(b"cut short")
                staged.rename(store.folder("fin", store.resolve("fin") + 1))
            else:
                source[store.publish(bundles[step % 2])] = step % 2
            time.sleep(SECONDS / PUBLISHED - 0.2)
            memory.append(server.megabytes())
        replies = [reply for future in running for reply in future.result()]
    failed = sum(not version for _, version, _ in replies)
    wrong = sum(bool(v) and (v not in source or value != expected[source[v]][point]) for point, v, value in replies)
    row(
        f"Answers to {CLIENTS} clients in {SECONDS} s",
        f"{len(replies):,}, from {len({v for _, v, _ in replies})} versions",
    )
    row("Failed, wrong", f"{failed}, {wrong}")
    row("Corrupt bundles reported", str(len(json.loads(server.connect()("/v1/models")[1])["unavailable"])))
    row("Memory at 15, 30, 45 and 60 s", ", ".join(f"{size:.0f}" for size in memory[2::3]) + " MB")
    return not failed and not wrong


def beside_a_surface(server: Server) -> bool:
    call, times, statuses = server.connect(), {PATH: [], "/health/ready": []}, set()
    with ThreadPoolExecutor(1) as pool:
        surface = pool.submit(
            server.connect(), "/v1/models/fin/surface", {"axes": {"k2": {"count": 100}, "biot": {"count": 100}}}
        )
        for body in itertools.takewhile(lambda _: not surface.done(), itertools.islice(bodies(), 100_000)):
            for path, found in times.items():
                start = time.perf_counter()
                statuses.add(call(path, body if path == PATH else None)[0])
                found.append(time.perf_counter() - start)
    for label, found in zip(("query", "probe"), times.values(), strict=True):
        row(f"p99 of a {label} beside a 100 x 100 surface", f"{duration(np.quantile(found, 0.99))}, of {len(found):,}")
    return statuses | {surface.result()[0]} == {200}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for seed in (1, 2):
            rbcv.build("fin", folder, seed=seed)
        heading("Measure", "Result")
        with service(Path(folder)) as running_server:
            sys.exit(not all([under_churn(running_server, Store(folder)), beside_a_surface(running_server)]))
