"""Runs the service under uvicorn."""

import math
import os
import socket
import tempfile
from contextlib import ExitStack

import uvicorn

from rbcv_app.logs import LOG_CONFIG
from rbcv_app.settings import METRICS_FOLDER, Settings
from rbcv_core.errors import RbcvError


def require_free_port(settings: Settings) -> None:
    """Fail before a long start-up does."""
    try:
        family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
        socket.create_server((settings.host, settings.port), family=family).close()
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)
        raise RbcvError(f"cannot listen on {settings.host}:{settings.port}: {reason}; see --host and --port") from None


def serve(settings: Settings) -> None:
    """On SIGTERM it stops listening, and gives the requests in flight their deadline to finish."""
    if settings.store.is_file():  # Not left to Store, whose import would start numpy before its threads are limited.
        raise RbcvError(f"the store {settings.store} is a file, not a folder")
    require_free_port(settings)
    # Workers are new processes, and learn their settings from the environment.
    os.environ.update(settings.environment())
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    with ExitStack() as stack:
        if settings.workers > 1 and METRICS_FOLDER not in os.environ:
            os.environ[METRICS_FOLDER] = stack.enter_context(tempfile.TemporaryDirectory(prefix="rbcv-metrics-"))
        uvicorn.run(
            "rbcv_app.application:create_app",
            factory=True,
            host=settings.host,
            port=settings.port,
            workers=settings.workers,
            log_config=LOG_CONFIG,
            access_log=False,
            ws="none",
            timeout_keep_alive=75,  # Longer than a load balancer's usual minute, so that it closes first.
            timeout_graceful_shutdown=math.ceil(settings.deadline) + 2,
            timeout_worker_healthcheck=60,  # Compiling the kernels holds the interpreter for seconds.
        )
