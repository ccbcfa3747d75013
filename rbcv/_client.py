"""Queries a running service."""

import random
import time
from types import TracebackType
from typing import Any, Self, TypeVar
from urllib.parse import quote

import httpx
from pydantic import TypeAdapter, ValidationError

from rbcv._methods import Queries
from rbcv_core import errors
from rbcv_core.contract.catalogue import Catalogue, ModelInfo, ModelSummary
from rbcv_core.contract.problems import Problem
from rbcv_core.queries.kind import QueryKind, Reply, Request

Result = TypeVar("Result")

_LONGEST_WAIT = 30.0
_ERRORS: dict[str, type[errors.RbcvError]] = {
    "urn:rbcv:unknown-model": errors.UnknownModelError,
    "urn:rbcv:unavailable-model": errors.BundleError,
    "urn:rbcv:evaluation-failed": errors.EvaluationError,
    "urn:rbcv:upstream-failed": errors.UpstreamError,
    "urn:rbcv:deadline-exceeded": errors.DeadlineError,
}
_CATALOGUE, _INFO = TypeAdapter(Catalogue), TypeAdapter(ModelInfo)


class Client:
    """A connection to `rbcv serve`. Errors are those of a loaded model, plus `ServiceError`.

    It tries up to `retries` more times after overload or a lost connection, and honours Retry-After.
    """

    def __init__(
        self, url: str = "http://127.0.0.1:8000", *, api_key: str | None = None, timeout: float = 75, retries: int = 3
    ) -> None:
        self.url, self.retries = url, retries
        headers = {"Authorization": f"Bearer {api_key}"} if api_key else None
        try:
            self._http = httpx.Client(
                base_url=url if "://" in url else f"http://{url}", timeout=timeout, headers=headers
            )
        except httpx.InvalidURL as error:
            raise errors.ServiceError(f"{url!r} is not a URL: {error}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def models(self) -> list[ModelSummary]:
        return self._call(_CATALOGUE, "GET", "/v1/models").models

    def model(self, name: str, *, version: int | None = None) -> "RemoteModel":
        """Without `version`, each query goes to the newest."""
        return RemoteModel(self, name, version)

    def _call(self, reply_type: TypeAdapter[Result], method: str, path: str, **request: Any) -> Result:
        attempt = 0
        while True:
            # Queries change nothing, so any of them is safe to send again.
            wait = 0.1 * 2**attempt * (1 + random.random())
            try:
                reply = self._http.request(method, path, **request)
            except httpx.HTTPError as error:
                if attempt >= self.retries or isinstance(error, httpx.ReadTimeout):
                    raise errors.ServiceError(f"no reply from {self.url}: {type(error).__name__}: {error}") from error
            else:
                if reply.is_success:
                    break
                failure = _failure(reply)
                if attempt >= self.retries or not isinstance(failure, errors.OverloadedError):
                    raise failure
                asked = reply.headers.get("retry-after", "")
                wait += int(asked) if asked.isdecimal() else 0
            time.sleep(min(wait, _LONGEST_WAIT))
            attempt += 1
        try:
            return reply_type.validate_json(reply.content)
        except ValidationError:
            message = f"{self.url} is not an rbcv service: it replied {errors.shown(reply.text)}"
            raise errors.ServiceError(message, reply.status_code) from None


def _failure(reply: httpx.Response) -> errors.RbcvError:
    status = reply.status_code
    try:
        problem = Problem.model_validate_json(reply.content)
    except ValidationError:  # Perhaps a proxy's page.
        problem = Problem(type="", title="", status=status, detail=f"status {status}: {errors.shown(reply.text)}")
    if problem.type in _ERRORS:
        return _ERRORS[problem.type](problem.detail)
    if status in (413, 422):
        return errors.QueryError(problem.detail, problem.field or "", problem.value, problem.allowed or "")
    return (errors.OverloadedError if status in (429, 502, 503) else errors.ServiceError)(problem.detail, status)


class RemoteModel(Queries):
    """A served model. Get one from `Client.model`."""

    def __init__(self, client: Client, name: str, version: int | None) -> None:
        self.name, self.version = name, version
        self._client, self._path = client, f"/v1/models/{quote(name, safe='')}"

    def __repr__(self) -> str:
        return f"<rbcv model {self.name!r} at {self._client.url}>"

    @property
    def info(self) -> ModelInfo:
        return self._client._call(_INFO, "GET", self._path, params={"version": self.version} if self.version else None)

    def _answer(self, kind: QueryKind[Request, Reply], request: Request) -> Reply:
        # Defaults are left out, so that an older service takes a newer client's requests.
        body = request.model_copy(update={"version": request.version or self.version}).model_dump(exclude_defaults=True)
        return self._client._call(kind.reader, "POST", f"{self._path}/{kind.name}", json=body)
