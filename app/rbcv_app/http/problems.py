"""Turns every failure into a problem document."""

import json
import logging
from collections.abc import Mapping
from contextlib import suppress
from http import HTTPStatus
from typing import Any

from fastapi import Response
from starlette.exceptions import HTTPException

from rbcv_core.contract.problems import MEDIA_TYPE, Problem
from rbcv_core.errors import (
    BundleError,
    DeadlineError,
    EvaluationError,
    QueryError,
    RbcvError,
    UnknownModelError,
    UpstreamError,
    shown,
)

_log = logging.getLogger("rbcv")


class HttpError(RbcvError):
    """A refusal that only the service can make."""

    def __init__(self, status: int, kind: str, message: str, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(message)
        self.status, self.kind, self.headers = status, kind, headers


_KINDS: dict[type[Exception], tuple[int, str]] = {
    QueryError: (422, "invalid-request"),
    UpstreamError: (502, "upstream-failed"),
    EvaluationError: (422, "evaluation-failed"),
    UnknownModelError: (404, "unknown-model"),
    BundleError: (404, "unavailable-model"),
    DeadlineError: (503, "deadline-exceeded"),
}
_LONGEST_ECHO = 200
RETRY_SOON = {"Retry-After": "1"}


def _echo(value: object) -> Any:
    """The bad value, as text unless it is small and valid in JSON."""
    with suppress(TypeError, ValueError):
        if len(text := json.dumps(value, allow_nan=False)) <= _LONGEST_ECHO:
            return json.loads(text)
    return shown(value)


def problem_of(error: Exception) -> tuple[Problem, Mapping[str, str] | None]:
    """The document, and the headers that go with it."""
    headers: Mapping[str, str] | None = None
    detail, extra = str(error), {}
    if isinstance(error, HttpError):
        status, kind, headers = error.status, error.kind, error.headers
    elif isinstance(error, HTTPException):
        status, headers, detail = (
            error.status_code,
            error.headers,
            f"{error.detail}; the routes are listed at /docs",
        )
        kind = HTTPStatus(status).phrase.lower().replace(" ", "-")
    elif known := next((found for base, found in _KINDS.items() if isinstance(error, base)), None):
        status, kind = known
        headers = {"Retry-After": "10"} if status >= 500 else None
    else:
        _log.error("a request failed", exc_info=error)
        status, kind, detail = 500, "internal-error", "the service failed; its log says why"
    if isinstance(error, QueryError):
        extra = {"field": error.field or None, "value": _echo(error.value), "allowed": error.allowed or None}
    title = kind.replace("-", " ").capitalize()
    problem = Problem(type=f"urn:rbcv:{kind}", title=title, status=status, detail=detail, **extra)
    return problem, headers


def problem_response(error: Exception) -> Response:
    problem, headers = problem_of(error)
    return Response(problem.model_dump_json(exclude_none=True), problem.status, headers, MEDIA_TYPE)
