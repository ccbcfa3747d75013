"""Puts the service together."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.metadata import version

from fastapi import FastAPI
from fastapi_offline import FastAPIOffline
from threadpoolctl import threadpool_limits

from rbcv_app.http.openapi import document
from rbcv_app.http.problems import handle_problems
from rbcv_app.registry import Registry
from rbcv_app.routes import health, models
from rbcv_app.settings import Settings, read_settings
from rbcv_core.storage.store import Store


def create_app(settings: Settings | None = None) -> FastAPI:
    """Without `settings`, they come from the environment."""
    settings = settings or read_settings()
    registry = Registry(Store(settings.store), allow_code=settings.allow_code)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        await asyncio.to_thread(registry.refresh)
        # The matrices are tiny: BLAS threads would only compete with the requests.
        with threadpool_limits(1):
            yield

    app = FastAPIOffline(
        title="rbcv",
        version=version("rbcv"),
        description="Certified expectations and Bayesian estimates of simulation outputs, in real time.",
        redoc_url=None,
        swagger_ui_parameters={"validatorUrl": None, "tryItOutEnabled": True},
        lifespan=lifespan,
    )
    app.state.settings, app.state.registry = settings, registry
    app.include_router(models.router)
    app.include_router(health.router)
    handle_problems(app)
    app.openapi = lambda: document(app, registry.current)  # type: ignore[method-assign]
    return app
