"""UM-Bridge 1.0: one input vector of parameters, and one output vector of estimate, lower and upper."""

from typing import Any

from fastapi import APIRouter, Request, Response
from fastapi.responses import JSONResponse

from rbcv_app.http.problems import problem_of
from rbcv_app.http.reading import read_body
from rbcv_app.service import service_of
from rbcv_core.answering import Answerer
from rbcv_core.contract.posteriors import MmseAnswers
from rbcv_core.contract.requests import parse_json, read_request
from rbcv_core.errors import QueryError, RbcvError, shown
from rbcv_core.queries import expectation, mmse
from rbcv_core.queries.kind import QueryKind

router = APIRouter(include_in_schema=False)

_UNSUPPORTED = ("Gradient", "ApplyJacobian", "ApplyHessian")
_PATHS = {f"/{route}" for route in ("Info", "ModelInfo", "InputSizes", "OutputSizes", "Evaluate", *_UNSUPPORTED)}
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
    return JSONResponse({"support": {"Evaluate": True, **dict.fromkeys(_UNSUPPORTED, False)}})


@router.post("/InputSizes")
async def input_sizes(request: Request) -> Response:
    return JSONResponse({"inputSizes": [(await _read(request))[0].space.parameter_count]})


@router.post("/OutputSizes")
async def output_sizes(request: Request) -> Response:
    await _read(request)
    return JSONResponse({"outputSizes": [3]})


async def _unsupported(request: Request) -> Response:
    await _read(request)
    raise _Refusal(400, "UnsupportedFeature", "rbcv models support only Evaluate")


for _route in _UNSUPPORTED:
    router.post(f"/{_route}")(_unsupported)


@router.post("/Evaluate")
async def evaluate(request: Request) -> Response:
    """`config` holds the options of `expectation`, or with `observations` those of `mmse`."""
    service, (model, body) = service_of(request), await _read(request)
    config, given = body.get("config") or {}, body.get("input")
    if not isinstance(config, dict):
        raise QueryError(f"config: must be an object, got {shown(config)}")
    if "parameters" in config:
        raise QueryError("config: the parameters go in the input vector")
    allow_uncertified = config.pop("allow_uncertified", False) is True
    kind: QueryKind[Any, Any] = mmse.KIND if "observations" in config else expectation.KIND
    model = (await service.model(model.bundle.name, read_request(kind.request, config).version)).answerer
    count = model.space.parameter_count
    if not (isinstance(given, list) and len(given) == 1 and isinstance(given[0], list) and len(given[0]) == count):
        raise QueryError(
            f"input: must be one vector of {count} numbers, for {', '.join(model.space.parameter_columns)}"
        )
    parameters = {name: given[0][span] for name, span in model.space.parameter_columns.items()}
    query = read_request(kind.request, config | {"parameters": parameters})
    answer = await service.answer(model, kind, query, lambda reply: reply)
    if isinstance(answer, MmseAnswers):
        raise QueryError(f"target: choose one entry, such as {answer.results[0].target}")
    # The protocol has no place for a flag, and an uncertified interval must not pass for a certified one.
    if not (answer.certified or allow_uncertified):
        raise _Refusal(500, "InvalidOutput", f"{answer.warnings[0]}; set config.allow_uncertified to get it anyway")
    return JSONResponse({"output": [[answer.estimate, answer.interval.lower, answer.interval.upper]]})
