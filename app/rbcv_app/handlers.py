"""Between the routes and the models: read a request, compute off the event loop, write the reply."""

from collections.abc import Callable, Collection
from typing import Any, TypeVar

from fastapi import Request, Response
from pydantic import BaseModel
from starlette.concurrency import run_in_threadpool

from rbcv_app.http.reading import from_query_string, is_form, read_body, read_form, read_json, unique
from rbcv_app.registry import Registry
from rbcv_core.answering import Answerer
from rbcv_core.contract.answers import MmseAnswers
from rbcv_core.contract.requests import MmseRequest, Options, parse_json, read_request
from rbcv_core.contract.uploads import FileOptions, ObservationFile, read_file

Query = TypeVar("Query", bound=Options)


def _registry(request: Request) -> Registry:
    registry: Registry = request.app.state.registry
    return registry


def _json(reply: BaseModel) -> Response:
    return Response(reply.model_dump_json(), media_type="application/json")


def typical_query(model: Answerer) -> dict[str, Any]:
    values = model.space.typical_parameters.items()
    return {name: ",".join(map(str, value)) if isinstance(value, list) else value for name, value in values}


async def _answer(request: Request, query: Query, compute: Callable[[Answerer, Query], BaseModel]) -> Response:
    name = request.path_params["name"]
    return _json(await run_in_threadpool(lambda: compute(_registry(request).get(name, query.version), query)))


async def post(request: Request, kind: type[Query], compute: Callable[[Answerer, Query], BaseModel]) -> Response:
    _registry(request).get(request.path_params["name"])
    return await _answer(request, read_request(kind, await read_json(request)), compute)


async def get(
    request: Request,
    kind: type[Query],
    options: Collection[str],
    compute: Callable[[Answerer, Query], BaseModel],
) -> Response:
    parameters = _registry(request).get(request.path_params["name"]).space.parameters
    body = from_query_string(unique(request.query_params.multi_items()), parameters, options)
    return await _answer(request, read_request(kind, body), compute)


async def catalogue(request: Request) -> Response:
    return _json(_registry(request).catalogue())


async def info(request: Request) -> Response:
    body = from_query_string(unique(request.query_params.multi_items()), (), ["version"])
    version = read_request(Options, {"version": body.get("version")}).version
    return _json(await run_in_threadpool(_registry(request).info, request.path_params["name"], version))


def example_mmse(model: Answerer) -> dict[str, Any] | None:
    example = model.bundle.example_mmse
    return example.model_dump(exclude_defaults=True) if example else None


async def _read_file(model: Answerer, data: bytes, fields: dict[str, str], options: Collection[str]) -> ObservationFile:
    """A field named after a parameter is a setting of the measurements, as is each key of the JSON field `at`."""
    at = parse_json(fields.pop("at", ""), "at")
    given = from_query_string(fields, model.space.parameters, options)
    settings = given.pop("parameters")
    parsed = read_request(FileOptions, given | {"at": at | settings if isinstance(at, dict) else at})
    return await run_in_threadpool(read_file, data, parsed, model.bundle.outputs, model.space.parameters)


async def observations(request: Request, options: Collection[str]) -> Response:
    model, fields = _registry(request).get(request.path_params["name"]), unique(request.query_params.multi_items())
    data, more = await read_form(request) if is_form(request) else (await read_body(request), {})
    return _json(await _read_file(model, data, fields | more, options))


async def mmse(request: Request) -> Response:
    """A form holds a file of observations, how to read it, and the rest of the request as JSON."""
    if not is_form(request):
        return await post(request, MmseRequest, Answerer.mmse)
    model = _registry(request).get(request.path_params["name"])
    data, fields = await read_form(request)
    body = parse_json(fields.pop("request", ""), "request")
    found = await _read_file(model, data, fields, FileOptions.model_fields)
    if isinstance(body, dict) and isinstance(body.setdefault("observations", []), list):
        body["observations"] += found.observations

    def compute(answerer: Answerer, query: MmseRequest) -> BaseModel:
        reply = answerer.mmse(query)
        for answer in reply.results if isinstance(reply, MmseAnswers) else [reply]:
            answer.warnings.extend(f"file: {note}" for note in found.notes)
        return reply

    return await _answer(request, read_request(MmseRequest, body), compute)
