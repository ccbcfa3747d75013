"""Runs the service under uvicorn."""

import os
import socket

import uvicorn

from rbcv_app.settings import ENV_PREFIX, Settings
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
    require_free_port(settings)
    # Workers are new processes, and learn their settings from the environment.
    for name, value in settings.model_dump(mode="json").items():
        os.environ[f"{ENV_PREFIX}{name.upper()}"] = str(value)
    uvicorn.run(
        "rbcv_app.application:create_app",
        factory=True,
        host=settings.host,
        port=settings.port,
        workers=settings.workers,
    )
