"""Probes and metrics."""

import asyncio

from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST

from rbcv_app.http.openapi import PROBLEM_RESPONSES
from rbcv_app.service import service_of
from rbcv_core.contract.answers import Reply

router = APIRouter(tags=["Operations"])


class Health(Reply):
    status: str


@router.get("/health/live")
@router.head("/health/live", include_in_schema=False)
async def live() -> Health:
    """The process answers."""
    return Health(status="live")


@router.get("/health/ready", responses={503: PROBLEM_RESPONSES[503]})
@router.head("/health/ready", include_in_schema=False)
async def ready(request: Request) -> Health:
    """The store is loaded and the kernels are compiled."""
    service_of(request).require_ready()
    return Health(status="ready")


@router.get("/metrics", response_class=PlainTextResponse, responses={401: PROBLEM_RESPONSES[401]})
@router.head("/metrics", include_in_schema=False)
async def metrics(request: Request) -> Response:
    """For Prometheus, summed over the workers."""
    return Response(await asyncio.to_thread(service_of(request).metrics.text), media_type=CONTENT_TYPE_LATEST)
