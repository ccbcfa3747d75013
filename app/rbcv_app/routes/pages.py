"""The dashboard, and the OpenAPI document."""

from fastapi import APIRouter, Request, Response
from fastapi.responses import FileResponse, JSONResponse

from rbcv_app.assets import STATIC, plotly_script
from rbcv_app.http.openapi import document
from rbcv_app.service import service_of

router = APIRouter(include_in_schema=False)

_READ = ["GET", "HEAD"]
# plotly.js sets styles inline. No script may run but the service's own, and nothing may load from elsewhere.
_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:"


@router.api_route("/", methods=_READ)
async def dashboard() -> Response:
    return FileResponse(
        STATIC / "index.html", headers={"Content-Security-Policy": _POLICY, "Cache-Control": "no-cache"}
    )


@router.api_route("/static/plotly.min.js", methods=_READ)
async def plotly() -> Response:
    return FileResponse(plotly_script(), headers={"Cache-Control": "max-age=86400"})


@router.api_route("/openapi.json", methods=_READ)
async def openapi(request: Request) -> Response:
    """Its examples name the models, so they need the API key."""
    service = service_of(request)
    loaded = (await service.started()).current if request.scope["authorised"] else {}
    models = {name: model.answerer for name, model in loaded.items()}
    return JSONResponse(document(request.app, models, secured=bool(service.settings.api_keys)))
