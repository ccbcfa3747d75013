"""Between the routes and the models: read a request, compute off the event loop, write the reply."""

from collections.abc import Callable, Collection
from typing import Any, TypeVar

from fastapi import Request, Response
from pydantic import BaseModel
from starlette.concurrency import run_in_threadpool

from rbcv_app.http.reading import from_query_string, read_json, unique
from rbcv_app.registry import Registry
from rbcv_core.answering import Answerer
from rbcv_core.contract.requests import Options, read_request

Query = TypeVar("Query", bound=Options)


def _registry(request: Request) -> Registry:
    registry: Registry = request.app.state.registry
    return registry


def _json(reply: BaseModel) -> Response:
    return Response(reply.model_dump_json(), media_type="application/json")


def typical_query(model: Answerer) -> dict[str, Any]:
    values = model.typical_parameters.items()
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
