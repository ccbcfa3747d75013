"""Logs as one JSON object a line, on standard error."""

import json
import logging
import sys
import time
from contextvars import ContextVar
from typing import Any

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)


def _line(when: float, level: str, message: str, fields: dict[str, Any]) -> str:
    stamp = f"{time.strftime('%Y-%m-%dT%H:%M:%S', time.gmtime(when))}.{int(when % 1 * 1000):03}Z"
    entry = {"time": stamp, "level": level, "message": message, **fields}
    return json.dumps(entry | {"request_id": current} if (current := request_id.get()) else entry)


def log_request(fields: dict[str, Any]) -> None:
    """Written directly: the logging module is slow beside a query."""
    sys.stderr.write(_line(time.time(), "info", "request", fields) + "\n")


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        fields = {"exception": self.formatException(record.exc_info)} if record.exc_info else {}
        return _line(record.created, record.levelname.lower(), record.getMessage(), fields)


LOG_CONFIG: dict[str, Any] = {
    "version": 1,
    "disable_existing_loggers": False,
    "formatters": {"json": {"()": "rbcv_app.logs.JsonFormatter"}},
    "handlers": {"stderr": {"class": "logging.StreamHandler", "formatter": "json"}},
    "loggers": {name: {"handlers": ["stderr"], "level": "INFO", "propagate": False} for name in ("rbcv", "uvicorn")},
}
