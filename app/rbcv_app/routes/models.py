"""The catalogue and the queries."""

import inspect
from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any

from fastapi import APIRouter, Request, Response
from fastapi.routing import APIRoute

from rbcv_app import handlers
from rbcv_app.http.openapi import PROBLEM_RESPONSES, with_body, with_file, with_query
from rbcv_core.answering import Answerer
from rbcv_core.contract.catalogue import Catalogue, ModelInfo
from rbcv_core.contract.requests import Options, option_types
from rbcv_core.contract.uploads import FileOptions, ObservationFile
from rbcv_core.queries.table import KINDS


class _DirectRoute(APIRoute):
    """These endpoints take the request and return the response, so FastAPI's dependency solving is skipped."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        return self.endpoint


router = APIRouter(prefix="/v1/models", tags=["Models"], responses=PROBLEM_RESPONSES, route_class=_DirectRoute)

_FORMAT = {"name": "format", "in": "query", "schema": {"type": "string", "enum": ["json", "csv"]}}
_UNCHANGED: dict[int | str, dict[str, Any]] = {304: {"description": "The ETag in If-None-Match still holds"}}
_ALSO_CSV: dict[int | str, dict[str, Any]] = {200: {"content": {handlers.CSV: {}}}}
_PARAMETERS = "Each parameter as its own key"
_AXES = (
    "Each fixed parameter as its own key, and `axis` once for each axis: "
    "NAME:COUNT, NAME:MIN:MAX:COUNT[:log] or NAME:1,2,5"
)


def _query_string_example(kind: handlers.Kind, model: Answerer) -> dict[str, Any] | None:
    if (body := kind.example(model)) is None:
        return None
    axes = [f"{name}:{axis['count']}" for name, axis in body.pop("axes", {}).items()]
    given = body.pop("parameters", {}).items()
    parameters = {name: ",".join(map(str, value)) if isinstance(value, list) else value for name, value in given}
    return ({"axis": axes[0]} if axes else {}) | parameters | body


def _add_routes(kind: handlers.Kind) -> None:
    async def post(request: Request) -> Response:
        return await handlers.post(kind, request)

    async def get(request: Request) -> Response:
        return await handlers.get(kind, request)

    path, formats, also_csv = f"/{{name}}/{kind.name}", [_FORMAT] * kind.csv, _ALSO_CSV if kind.csv else {}
    router.post(
        path,
        name=kind.name,
        description=inspect.getdoc(kind.function),
        response_model=kind.reply,
        responses=also_csv,
        openapi_extra=with_body(kind.request, kind.example, upload=kind.upload, more=formats),
    )(post)
    if not kind.get:
        return
    example, about = partial(_query_string_example, kind), _AXES if kind.gridded else _PARAMETERS
    router.get(
        path,
        name=f"poll_{kind.name}",
        description=f"The same {kind.reply.__name__.lower()}, with an ETag, for pollers.",
        response_model=kind.reply,
        responses=also_csv | _UNCHANGED,
        openapi_extra=with_query(kind.request, list(option_types(kind.request)), example, about, formats),
    )(get)
    router.head(path, name=f"poll_{kind.name}", include_in_schema=False)(get)


for _kind in KINDS:
    _add_routes(_kind)


@router.post(
    "/{name}/observations",
    response_model=ObservationFile,
    openapi_extra=with_file(FileOptions, [name for name in FileOptions.model_fields if name != "at"]),
)
async def observations(request: Request) -> Response:
    """Read a CSV, TSV or xlsx file into the observation groups that `mmse` takes. Nothing is stored."""
    return await handlers.observations(request)


@router.get("", response_model=Catalogue, responses=_UNCHANGED)
@router.head("", include_in_schema=False)
async def catalogue(request: Request) -> Response:
    """The models on offer, and the stored versions that cannot be served."""
    return await handlers.catalogue(request)


@router.get("/{name}", response_model=ModelInfo, responses=_UNCHANGED, openapi_extra=with_query(Options, ["version"]))
@router.head("/{name}", include_in_schema=False)
async def model(request: Request) -> Response:
    """A model's parameters, random inputs with their moments, outputs, versions and build record."""
    return await handlers.info(request)
