import os
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager

import httpx

RBCV = [sys.executable, "-m", "rbcv"]


def cli(*arguments, cwd=None, env=None):
    command = [*RBCV, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, cwd=cwd, env=os.environ | (env or {}), timeout=600)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def eventually(condition, seconds=120):
    """Wait for something that another process does."""
    end = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < end, "it did not happen"
        time.sleep(0.05)
    return found


@contextmanager
def running(command, **popen):
    """A child process, with `output()` for what it has printed."""
    with tempfile.NamedTemporaryFile() as log, open(log.name) as reader:  # noqa: PTH123
        process = subprocess.Popen(list(map(str, command)), stdout=log, stderr=subprocess.STDOUT, **popen)
        process.output = lambda: (reader.seek(0), reader.read())[1]
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(30)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()


@contextmanager
def serving(store, *flags, command=(*RBCV, "serve"), env=None, **popen):
    """An HTTP client for a real server on loopback; `process` is the server."""
    port = free_port()
    command = [*command, "--store", store, "--port", port, *flags]
    with (
        running(command, env=os.environ | (env or {}), **popen) as process,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=120, trust_env=False) as http,
    ):

        def ready():
            assert process.poll() is None, process.output()
            try:
                return http.get("/health/ready").is_success
            except httpx.TransportError:
                return False

        eventually(ready, 400)
        http.process = process
        yield http
