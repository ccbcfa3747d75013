"""The catalogue and the queries."""

from collections.abc import Callable, Coroutine
from typing import Any

from fastapi import APIRouter, Request, Response
from fastapi.routing import APIRoute

from rbcv_app import handlers
from rbcv_app.http.openapi import PROBLEM_RESPONSES, with_body, with_file, with_query
from rbcv_app.routes import examples
from rbcv_core.answering import Answerer
from rbcv_core.contract.answers import Answer, Answers, MmseAnswer, MmseAnswers
from rbcv_core.contract.catalogue import Catalogue, ModelInfo
from rbcv_core.contract.requests import ExpectationRequest, ExpectationsRequest, MmseRequest, Options, OutputOptions
from rbcv_core.contract.surfaces import Surface, SurfaceRequest
from rbcv_core.contract.uploads import FileOptions, ObservationFile


class _DirectRoute(APIRoute):
    """These endpoints take the request and return the response, so FastAPI's dependency solving is skipped."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        return self.endpoint


router = APIRouter(prefix="/v1/models", tags=["Models"], responses=PROBLEM_RESPONSES, route_class=_DirectRoute)

_OPTIONS = list(OutputOptions.model_fields)
_SURFACE_OPTIONS = [*_OPTIONS, "simultaneous", "observations", "target"]
_FORMAT = {"name": "format", "in": "query", "schema": {"type": "string", "enum": ["json", "csv"]}}
_UNCHANGED: dict[int | str, dict[str, Any]] = {304: {"description": "The ETag in If-None-Match still holds"}}
_ALSO_CSV: dict[int | str, dict[str, Any]] = {200: {"content": {handlers.CSV: {}}}}


@router.post(
    "/{name}/expectation", response_model=Answer, openapi_extra=with_body(ExpectationRequest, examples.expectation)
)
async def expectation(request: Request) -> Response:
    """The mean, variance or standard deviation of an output, with a certified interval."""
    return await handlers.post(request, ExpectationRequest, Answerer.expectation)


@router.get(
    "/{name}/expectation",
    response_model=Answer,
    responses=_UNCHANGED,
    openapi_extra=with_query(ExpectationRequest, _OPTIONS, examples.query_string, "Each parameter as its own key"),
)
@router.head("/{name}/expectation", include_in_schema=False)
async def poll_expectation(request: Request) -> Response:
    """The same answer, with an ETag, for pollers."""
    return await handlers.get(request, ExpectationRequest, _OPTIONS, Answerer.expectation)


@router.post(
    "/{name}/expectations", response_model=Answers, openapi_extra=with_body(ExpectationsRequest, examples.expectations)
)
async def expectations(request: Request) -> Response:
    """One answer for each point."""
    return await handlers.post(request, ExpectationsRequest, Answerer.expectations)


@router.post(
    "/{name}/surface",
    response_model=Surface,
    responses=_ALSO_CSV,
    openapi_extra=with_body(SurfaceRequest, examples.surface, more=[_FORMAT]),
)
async def surface(request: Request) -> Response:
    """A statistic or a posterior mean on a grid of parameters, with an interval at every point."""
    return await handlers.post(request, SurfaceRequest, Answerer.surface)


@router.get(
    "/{name}/surface",
    response_model=Surface,
    responses=_ALSO_CSV | _UNCHANGED,
    openapi_extra=with_query(
        SurfaceRequest,
        _SURFACE_OPTIONS,
        examples.surface_query_string,
        "Each fixed parameter as its own key, and `axis` once for each axis: "
        "NAME:COUNT, NAME:MIN:MAX:COUNT[:log] or NAME:1,2,5",
        [_FORMAT],
    ),
)
@router.head("/{name}/surface", include_in_schema=False)
async def poll_surface(request: Request) -> Response:
    """The same surface, with an ETag, for pollers."""
    return await handlers.get(request, SurfaceRequest, [*_SURFACE_OPTIONS, "format", "axis"], Answerer.surface)


@router.post(
    "/{name}/mmse",
    response_model=MmseAnswer | MmseAnswers,
    openapi_extra=with_body(MmseRequest, examples.mmse, upload=True),
)
async def mmse(request: Request) -> Response:
    """The posterior mean of an output or a random input, given measurements.

    `interval` bounds the numerical error of that mean. It is not a credible interval.
    """
    return await handlers.mmse(request)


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
    """A model's parameters, random inputs, outputs, versions and build record."""
    return await handlers.info(request)
