"""UM-Bridge 1.0: one input vector of parameters, and one output vector of estimate, lower and upper.

The interval's ends move with the estimate, so each row of the Jacobian is the statistic's gradient.
"""

import math
from typing import Any, Literal, cast

from fastapi import APIRouter, Request, Response
from fastapi.responses import JSONResponse

from rbcv_app.http.problems import problem_of
from rbcv_app.http.reading import read_body
from rbcv_app.service import service_of
from rbcv_core.answering import Answerer
from rbcv_core.contract.answers import Answer
from rbcv_core.contract.posteriors import MmseAnswer, MmseAnswers
from rbcv_core.contract.requests import Vector, parse_json, read_request
from rbcv_core.errors import QueryError, RbcvError, shown
from rbcv_core.queries import expectation, mmse
from rbcv_core.queries.kind import QueryKind
from rbcv_core.validation import Strict

router = APIRouter(include_in_schema=False)

_OUTPUTS = 3
_SUPPORT = {"Evaluate": True, "Gradient": True, "ApplyJacobian": True, "ApplyHessian": False}
_PATHS = {f"/{route}" for route in ("Info", "ModelInfo", "InputSizes", "OutputSizes", *_SUPPORT)}
_BY_PROBLEM = {
    "unknown-model": (400, "ModelNotFound"),
    "unavailable-model": (400, "ModelNotFound"),
    "invalid-request": (400, "InvalidInput"),
    "evaluation-failed": (500, "InvalidOutput"),
}


class _Refusal(RbcvError):
    def __init__(self, status: int, kind: str, message: str) -> None:
        super().__init__(message)
        self.status, self.kind = status, kind


class _Product(Strict):
    """What `Gradient` and `ApplyJacobian` add to a body."""

    outWrt: Literal[0]
    inWrt: Literal[0]
    sens: Vector | None = None
    vec: Vector | None = None


def refusal(path: str, error: Exception) -> Response | None:
    """An error in the protocol's form, for its paths only. Its client reads the body and ignores the status."""
    if path not in _PATHS:
        return None
    if isinstance(error, _Refusal):
        return JSONResponse({"error": {"type": error.kind, "message": str(error)}}, error.status)
    problem, headers = problem_of(error)
    status, kind = _BY_PROBLEM.get(
        problem.type.removeprefix("urn:rbcv:"), (problem.status, problem.title.title().replace(" ", ""))
    )
    return JSONResponse({"error": {"type": kind, "message": problem.detail}}, status, headers)


async def _read(request: Request) -> tuple[Answerer, dict[str, Any]]:
    body = parse_json(await read_body(request))
    if not isinstance(body, dict) or "name" not in body:
        raise QueryError("the body must be a JSON object with the model's name")
    return (await service_of(request).model(str(body.get("name")))).answerer, body


@router.api_route("/Info", methods=["GET", "HEAD"])
async def info(request: Request) -> Response:
    return JSONResponse({"protocolVersion": 1.0, "models": list((await service_of(request).started()).current)})


@router.post("/ModelInfo")
async def model_info(request: Request) -> Response:
    await _read(request)
    return JSONResponse({"support": _SUPPORT})


@router.post("/InputSizes")
async def input_sizes(request: Request) -> Response:
    return JSONResponse({"inputSizes": [(await _read(request))[0].space.parameter_count]})


@router.post("/OutputSizes")
async def output_sizes(request: Request) -> Response:
    await _read(request)
    return JSONResponse({"outputSizes": [_OUTPUTS]})


@router.post("/ApplyHessian")
async def apply_hessian(request: Request) -> Response:
    await _read(request)
    raise _Refusal(400, "UnsupportedFeature", "rbcv models support only Evaluate, Gradient and ApplyJacobian")


@router.post("/Evaluate")
async def evaluate(request: Request) -> Response:
    answer = await _answer(request, *await _read(request), gradient=False)
    return JSONResponse({"output": [[answer.estimate, answer.interval.lower, answer.interval.upper]]})


@router.post("/Gradient")
async def gradient(request: Request) -> Response:
    model, body = await _read(request)
    weight = sum(_factor(body, "sens", _OUTPUTS))
    return _products([weight * slope for slope in await _slopes(request, model, body)], "sens")


@router.post("/ApplyJacobian")
async def apply_jacobian(request: Request) -> Response:
    model, body = await _read(request)
    direction = _factor(body, "vec", model.space.parameter_count)
    slopes = await _slopes(request, model, body)
    if len(slopes) != len(direction):
        raise QueryError("vec: that version of the model has other parameters than the newest")
    return _products([sum(a * b for a, b in zip(slopes, direction, strict=True))] * _OUTPUTS, "vec")


def _factor(body: dict[str, Any], key: str, count: int) -> list[float]:
    given = {name: body[name] for name in ("outWrt", "inWrt", key) if name in body}
    vector: list[float] | None = getattr(read_request(_Product, given), key)
    if vector is None or len(vector) != count:
        raise QueryError(f"{key}: must be a vector of {count} numbers")
    return vector


def _products(values: list[float], key: str) -> Response:
    if not all(map(math.isfinite, values)):
        raise QueryError(f"{key}: is so large that its product with the gradient overflows")
    return JSONResponse({"output": values})


async def _slopes(request: Request, model: Answerer, body: dict[str, Any]) -> list[float]:
    answer = cast(Answer, await _answer(request, model, body, gradient=True))
    return [derivative.estimate for derivative in (answer.gradient or {}).values()]


async def _answer(request: Request, model: Answerer, body: dict[str, Any], *, gradient: bool) -> Answer | MmseAnswer:
    """`config` holds the options of `expectation`, or with `observations` those of `mmse`."""
    service, config, given = service_of(request), body.get("config") or {}, body.get("input")
    if not isinstance(config, dict):
        raise QueryError(f"config: must be an object, got {shown(config)}")
    if "parameters" in config:
        raise QueryError("config: the parameters go in the input vector")
    allow_uncertified = config.pop("allow_uncertified", False) is True
    kind: QueryKind[Any, Any] = mmse.KIND if "observations" in config else expectation.KIND
    if kind is expectation.KIND:
        config["gradient"] = gradient
    elif gradient:
        raise _Refusal(400, "UnsupportedFeature", "a posterior has no gradient: leave out config.observations")
    model = (await service.model(model.bundle.name, read_request(kind.request, config).version)).answerer
    count = model.space.parameter_count
    if not (isinstance(given, list) and len(given) == 1 and isinstance(given[0], list) and len(given[0]) == count):
        raise QueryError(
            f"input: must be one vector of {count} numbers, for {', '.join(model.space.parameter_columns)}"
        )
    parameters = {name: given[0][span] for name, span in model.space.parameter_columns.items()}
    query = read_request(kind.request, config | {"parameters": parameters})
    answer: Answer | MmseAnswer | MmseAnswers = await service.answer(model, kind, query, lambda reply: reply)
    if isinstance(answer, MmseAnswers):
        raise QueryError(f"target: choose one entry, such as {answer.results[0].target}")
    # The protocol has no place for a flag, and an uncertified number must not pass for a certified one.
    derivatives = (answer.gradient or {}) if isinstance(answer, Answer) else {}
    for prefix, part in {"": answer, **{f"the derivative in {k}: ": each for k, each in derivatives.items()}}.items():
        if not (part.certified or allow_uncertified):
            message = f"{prefix}{part.warnings[0]}; set config.allow_uncertified to get it anyway"
            raise _Refusal(500, "InvalidOutput", message)
    return answer
