"""A model behind a UM-Bridge 1.0 server."""

import json
import re
import time
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from pydantic import JsonValue

from rbcv_core.errors import EvaluationError, UpstreamError, shown
from rbcv_core.external.base import ExternalModel
from rbcv_core.external.parallel import Pool
from rbcv_core.models.base import Entries
from rbcv_core.records import Floats, Integers
from rbcv_core.variables.expressions import Expression, parse

if TYPE_CHECKING:
    from rbcv_core.external.connections import Connections

_PASSING = (408, 429, 502, 503, 504)
_BARE = re.compile(r"(?<=[\[,\s])-?(nan|inf)(?=[\],\s])")


class UmbridgeModel(ExternalModel):
    kind: Literal["umbridge"] = "umbridge"
    url: str
    name: str
    config: dict[str, JsonValue]
    inputs: list[list[str]]  # the expressions that make up each input vector
    entries: list[tuple[int, int]]  # each output's vector, and the index of its first entry
    timeout: float
    retries: int
    concurrency: int

    @cached_property
    def expressions(self) -> list[list[Expression]]:
        return [[parse(source, self.space.scope, "model.inputs") for source in vector] for vector in self.inputs]

    @cached_property
    def _names(self) -> frozenset[str]:
        return frozenset().union(*(expression.names for vector in self.expressions for expression in vector))

    @cached_property
    def _places(self) -> list[tuple[int, int]]:
        """Each entry's vector and index."""
        outputs = zip(self.entries, self.widths.values(), strict=True)
        return [(vector, first + place) for (vector, first), width in outputs for place in range(width)]

    @cached_property
    def _connections(self) -> "Connections":
        from rbcv_core.external.connections import Connections  # httpx is slow to import, and other models do without.

        return Connections(self.url, self.concurrency, self.timeout)

    @cached_property
    def _pool(self) -> Pool:
        return Pool(self.concurrency)

    @property
    def own_concurrency(self) -> int:
        return self.concurrency

    def columns(self, entries: Entries) -> Integers:
        return self.space.columns_of(self._names)

    def call(self, route: str, **body: Any) -> dict[str, Any]:
        """Retries what may pass: a lost connection, a timeout, an overloaded server."""
        import httpx

        method, payload = (
            ("GET", None) if route == "/Info" else ("POST", {"name": self.name, "config": self.config, **body})
        )
        for attempt in range(self.retries + 1):
            time.sleep(min(0.2 * 2**attempt, 5.0) if attempt else 0)
            try:
                reply = self._connections.request(method, route, payload)
            except httpx.TimeoutException:
                trouble = f"no reply within {self.timeout:g} s (model.timeout)"
            except httpx.HTTPError as error:
                trouble = f"{type(error).__name__}: {error}"
            else:
                if reply.status_code not in _PASSING:
                    return _read(reply.text, reply.status_code)
                trouble = f"status {reply.status_code}"
        raise UpstreamError(f"the UM-Bridge server failed {self.retries + 1} time(s) on {route}: {trouble}")

    def run(self, parameters: Floats, draws: Floats) -> Floats:
        with np.errstate(all="ignore"):
            values = self.space.values(parameters, draws, self._names)
            vectors = [
                np.hstack([np.broadcast_to(part.evaluate(values), (len(draws), part.width)) for part in vector])
                for vector in self.expressions
            ]

        def one(sample: int) -> list[float]:
            if not all(np.isfinite(vector[sample]).all() for vector in vectors):
                raise self.failure("an entry of model.inputs is not finite", parameters, draws, sample)
            try:
                reply = self.call("/Evaluate", input=[vector[sample].tolist() for vector in vectors])
            except EvaluationError as error:
                raise type(error)(str(self.failure(str(error), parameters, draws, sample))) from None
            try:
                return [float(reply["output"][vector][index]) for vector, index in self._places]
            except (LookupError, TypeError, ValueError):
                raise self.failure(
                    f"the server's reply lacks an output: {shown(reply)}", parameters, draws, sample
                ) from None

        return np.array(self._pool.map(one, len(draws))).reshape(len(draws), len(self._places))


def _read(text: str, status: int) -> dict[str, Any]:
    """Whatever the content type says. C++ servers write nan and inf bare."""
    try:
        reply = json.loads(
            _BARE.sub(
                lambda bare: bare[0].replace("-nan", "nan").replace("nan", "NaN").replace("inf", "Infinity"), text
            )
        )
    except (ValueError, RecursionError):
        reply = None
    if isinstance(reply, dict) and isinstance(error := reply.get("error"), dict):
        raise EvaluationError(f"the UM-Bridge server answered {error.get('type')}: {shown(error.get('message'), 300)}")
    if status != 200 or not isinstance(reply, dict):
        raise EvaluationError(f"the UM-Bridge server answered with status {status}: {shown(text, 200)}")
    return reply
