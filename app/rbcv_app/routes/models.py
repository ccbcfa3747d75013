"""The catalogue and the queries."""

from fastapi import APIRouter, Request, Response

from rbcv_app import handlers
from rbcv_app.http.openapi import PROBLEM_RESPONSES, with_body, with_file, with_query
from rbcv_core.answering import Answerer
from rbcv_core.contract.answers import Answer, Answers, MmseAnswer, MmseAnswers
from rbcv_core.contract.catalogue import Catalogue, ModelInfo
from rbcv_core.contract.requests import ExpectationRequest, ExpectationsRequest, MmseRequest, Options, OutputOptions
from rbcv_core.contract.uploads import FileOptions, ObservationFile

router = APIRouter(prefix="/v1/models", tags=["Models"], responses=PROBLEM_RESPONSES)

_OPTIONS = list(OutputOptions.model_fields)
_FILE_OPTIONS = [name for name in FileOptions.model_fields if name != "at"]


@router.post(
    "/{name}/expectation",
    response_model=Answer,
    openapi_extra=with_body(ExpectationRequest, lambda model: {"parameters": model.space.typical_parameters}),
)
async def expectation(request: Request) -> Response:
    """The mean, variance or standard deviation of an output, with a certified interval."""
    return await handlers.post(request, ExpectationRequest, Answerer.expectation)


@router.get(
    "/{name}/expectation",
    response_model=Answer,
    openapi_extra=with_query(
        ExpectationRequest, _OPTIONS, handlers.typical_query, "The model's parameters, each as its own key"
    ),
)
@router.head("/{name}/expectation", include_in_schema=False)
async def poll_expectation(request: Request) -> Response:
    """The same answer, for pollers."""
    return await handlers.get(request, ExpectationRequest, _OPTIONS, Answerer.expectation)


@router.post(
    "/{name}/expectations",
    response_model=Answers,
    openapi_extra=with_body(ExpectationsRequest, lambda model: {"points": [model.space.typical_parameters]}),
)
async def expectations(request: Request) -> Response:
    """One answer for each point."""
    return await handlers.post(request, ExpectationsRequest, Answerer.expectations)


@router.post(
    "/{name}/mmse",
    response_model=MmseAnswer | MmseAnswers,
    openapi_extra=with_body(MmseRequest, handlers.example_mmse, upload=True),
)
async def mmse(request: Request) -> Response:
    """The posterior mean of an output or a random input, given measurements.

    `interval` bounds the numerical error of that mean. It is not a credible interval.
    """
    return await handlers.mmse(request)


@router.post(
    "/{name}/observations", response_model=ObservationFile, openapi_extra=with_file(FileOptions, _FILE_OPTIONS)
)
async def observations(request: Request) -> Response:
    """Read a CSV, TSV or xlsx file into the observation groups that `mmse` takes. Nothing is stored."""
    return await handlers.observations(request, _FILE_OPTIONS)


@router.get("", response_model=Catalogue)
@router.head("", include_in_schema=False)
async def catalogue(request: Request) -> Response:
    """The models on offer, and the stored versions that cannot be served."""
    return await handlers.catalogue(request)


@router.get("/{name}", response_model=ModelInfo, openapi_extra=with_query(Options, ["version"]))
@router.head("/{name}", include_in_schema=False)
async def model(request: Request) -> Response:
    """A model's parameters, random inputs, outputs, versions and build record."""
    return await handlers.info(request)
