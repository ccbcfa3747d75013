"""The table of queries. Routes, OpenAPI, lanes and warm-up are made from it, and the Python models ask through it."""

from typing import Any

from rbcv_core.queries import (
    distribution,
    expectation,
    expectations,
    field,
    inputs,
    mmse,
    optimum,
    posterior,
    sensitivity,
    surface,
)
from rbcv_core.queries.kind import QueryKind

KINDS: tuple[QueryKind[Any, Any], ...] = (
    expectation.KIND,
    expectations.KIND,
    surface.KIND,
    field.KIND,
    distribution.KIND,
    sensitivity.KIND,
    mmse.KIND,
    posterior.KIND,
    optimum.KIND,
    inputs.KIND,
)
