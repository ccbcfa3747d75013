"""Probes."""

from fastapi import APIRouter, Request

from rbcv_app.http.problems import HttpError
from rbcv_core.contract.answers import Reply

router = APIRouter(prefix="/health", tags=["Health"])


class Health(Reply):
    status: str


@router.get("/live")
@router.head("/live", include_in_schema=False)
async def live() -> Health:
    """The process answers."""
    return Health(status="live")


@router.get("/ready")
@router.head("/ready", include_in_schema=False)
async def ready(request: Request) -> Health:
    """The store is loaded and the kernels are compiled."""
    if not request.app.state.registry.ready:
        raise HttpError(503, "not-ready", "the service is starting or stopping", {"Retry-After": "1"})
    return Health(status="ready")
