import os
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import httpx

RBCV = [sys.executable, "-m", "rbcv"]
CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
# Most requests name a real model, so that they reach the estimator. Running out of time is a stated reply.
CONFIG = """
[checks.not_a_server_error]
expected-statuses = ["2xx", "3xx", "4xx", "503"]

[parameters]
"path.name" = "{name}"
"""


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


def fuzz(http, name, folder, *more):
    """Send the model `name` requests made from the OpenAPI document, and check the replies against it."""
    (folder / "schemathesis.toml").write_text(CONFIG.format(name=name))
    command = [Path(sys.executable).with_name("schemathesis"), "run", http.base_url.join("/openapi.json")]
    options = ["--checks", CHECKS, "--seed", 1, "--max-examples", 30, "--phases", "examples,coverage,fuzzing"]
    run = subprocess.run(list(map(str, [*command, *options, *more])), cwd=folder, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout[-6000:]
