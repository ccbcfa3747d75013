"""Puts the service together."""

from importlib.metadata import version

from fastapi import FastAPI, Request, Response
from fastapi.middleware.cors import CORSMiddleware
from fastapi.staticfiles import StaticFiles
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException
from starlette.routing import Match, Mount, Route

from rbcv_app.assets import STATIC
from rbcv_app.http.gate import Gate
from rbcv_app.http.problems import problem_response
from rbcv_app.routes import health, models, pages, umbridge
from rbcv_app.service import Service
from rbcv_app.settings import Settings, read_settings

_METHODS = ["GET", "HEAD", "POST"]


def _refusal(path: str, error: Exception) -> Response:
    return umbridge.refusal(path, error) or problem_response(error)


def _serves(request: Request, method: str) -> bool:
    scope = {"type": "http", "method": method, **{key: request.scope[key] for key in ("path", "headers")}}
    # A mounted folder matches every method, and serves only those that read.
    routes = (route for route in request.app.routes if method != "POST" or not isinstance(route, Mount))
    return any(route.matches(scope)[0] is Match.FULL for route in routes)


async def _routing_refusal(request: Request, error: Exception) -> Response:
    response = _refusal(request.scope["path"], error)
    if response.status_code == 405:
        # The router names only the methods of the first route on the path.
        response.headers["Allow"] = ", ".join(method for method in _METHODS if _serves(request, method))
    return response


def create_app(settings: Settings | None = None) -> FastAPI:
    """Without `settings`, they come from the environment."""
    service = Service(settings or read_settings())
    app: FastAPI = FastAPIOffline(
        title="rbcv",
        version=version("rbcv"),
        description="Certified expectations and Bayesian estimates of simulation outputs, in real time.",
        redoc_url=None,
        redirect_slashes=False,  # curl shows nothing of a redirect.
        swagger_ui_parameters={"validatorUrl": None, "tryItOutEnabled": True},
        lifespan=lambda _: service.running(),
    )
    app.state.service = service
    # Queries are matched first, and our own /openapi.json shadows FastAPI's.
    built_in, app.router.routes = app.router.routes, []
    for module in (models, health, umbridge, pages):
        app.router.routes += module.router.routes  # `include_router` would add a level of matching to each request.
    app.mount("/static", StaticFiles(directory=STATIC))
    app.router.routes += built_in
    for route in built_in:
        if isinstance(route, Route) and route.methods:
            route.methods.add("HEAD")

    app.add_exception_handler(HTTPException, _routing_refusal)
    app.add_middleware(Gate, service=service, refuse=_refusal)
    if service.settings.cors_origins:
        app.add_middleware(
            CORSMiddleware,
            allow_origins=service.settings.cors_origins,
            allow_methods=_METHODS,
            allow_headers=["*"],
            expose_headers=["ETag", "Retry-After", "X-Request-ID"],
        )
    return app
