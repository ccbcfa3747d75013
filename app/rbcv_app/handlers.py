"""Between the routes and the models: read a request, compute off the event loop, write the reply."""

import asyncio
import re
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from fastapi import Request, Response
from pydantic import BaseModel

from rbcv_app.http.caching import entity_tag, not_modified, validators
from rbcv_app.http.reading import OPTION_PREFIX, from_query_string, is_form, read_body, read_form, unique
from rbcv_app.registry import Loaded
from rbcv_app.service import Service, service_of
from rbcv_core.contract.axes import read_axes
from rbcv_core.contract.requests import Options, option_types, parse_json, read_request
from rbcv_core.contract.uploads import FileOptions, ObservationFile
from rbcv_core.errors import QueryError, unknown
from rbcv_core.queries.kind import QueryKind
from rbcv_core.readers.uploads import read_file

Kind = QueryKind[Any, Any]

JSON, CSV = "application/json", "text/csv"
_RELEASE = version("rbcv")
_SMALL_BODY = 1 << 16
_FILE_OPTIONS = option_types(FileOptions)


async def _computed(
    service: Service, loaded: Loaded, kind: Kind, query: Options, media_type: str, notes: Sequence[str] = ()
) -> bytes:
    """`notes` join the warnings of each answer."""

    def write(reply: Any) -> bytes:
        for answer in getattr(reply, "results", [reply]) if notes else ():
            answer.warnings.extend(notes)
        text: str = reply.to_csv() if media_type == CSV else reply.model_dump_json()
        return text.encode()

    return await service.answer(loaded.answerer, kind, query, write)


def _media_type(request: Request, kind: Kind, asked: str | None) -> str:
    if asked not in (None, "json", "csv"):
        raise QueryError(f"format: {unknown('format', asked, ['json', 'csv'])}", "format", asked, "json, csv")
    if not kind.csv:
        return JSON
    return CSV if asked == "csv" or (asked is None and _prefers_csv(request.headers.get("accept", ""))) else JSON


def _prefers_csv(accept: str) -> bool:
    weights = {}
    for entry in accept.lower().split(","):
        weight = re.search(r";\s*q=([01](\.[0-9]*)?)", entry)
        weights[entry.partition(";")[0].strip()] = float(weight[1]) if weight else 1.0
    return weights.get(CSV, 0.0) > weights.get(JSON, 0.0)


def _reply(body: bytes, media_type: str, loaded: Loaded, kind: Kind, headers: dict[str, str] | None = None) -> Response:
    if media_type == CSV:
        name = loaded.answerer.bundle.name
        headers = (headers or {}) | {"Content-Disposition": f'attachment; filename="{name}-{kind.name}.csv"'}
    return Response(body, headers=headers, media_type=media_type)


async def _parsed(service: Service, data: bytes, kind: Kind) -> Any:
    """A large body is read off the event loop."""
    if len(data) <= _SMALL_BODY:
        return read_request(kind.request, parse_json(data))
    return await service.compute.run(lambda: read_request(kind.request, parse_json(data)), "slow")


async def _from_form(request: Request, kind: Kind) -> tuple[Any, list[str]]:
    """A form holds a file of observations, how to read it, and the rest of the request as JSON."""
    data, fields = await read_form(request)
    body = parse_json(fields.pop("request", ""), "request")
    for name in fields.keys() - FileOptions.model_fields.keys():
        message = f"{unknown('form field', name, ['file', 'request', *FileOptions.model_fields])}"
        raise QueryError(f"{message}. Parameters and options go in `request`, as JSON", name[:80], fields[name])
    found = await _read_file(request, data, fields)
    if isinstance(body, dict) and isinstance(body.setdefault("observations", []), list):
        body["observations"] += found.observations
    return read_request(kind.request, body), [f"file: {note}" for note in found.notes]


async def post(kind: Kind, request: Request) -> Response:
    """Unless it is a form with a file, the body is JSON, whatever its content type says."""
    service, name = service_of(request), request.path_params["name"]
    if kind.upload and is_form(request):
        query, notes = await _from_form(request, kind)
    else:
        await service.model(name)
        query, notes = await _parsed(service, await read_body(request), kind), []
    in_url = dict(request.query_params) if request.scope["query_string"] else {}
    asked = in_url.pop("format", None) if kind.csv else None
    for stray in in_url:
        raise QueryError(f"{stray[:80]}: this POST takes its options in the body, not in the URL", stray[:80])
    loaded = await service.model(name, query.version)
    media_type = _media_type(request, kind, asked)
    return _reply(await _computed(service, loaded, kind, query, media_type, notes), media_type, loaded, kind)


def _pinned_version(pairs: dict[str, str]) -> int | None:
    """From a query string that may hold nothing else."""
    if not pairs:
        return None
    return read_request(Options, {"version": from_query_string(pairs, (), {"version": "integer"})["version"]}).version


async def get(kind: Kind, request: Request) -> Response:
    """An answer depends only on the bundle and the query, so its tag is known before it is computed."""
    service, name, pairs = service_of(request), request.path_params["name"], request.query_params.multi_items()
    loaded = await service.model(name)
    keys = {"version", f"{OPTION_PREFIX}version"} - loaded.answerer.space.parameters.keys()
    loaded = await service.model(name, _pinned_version({key: text for key, text in pairs if key in keys}))
    axes = [text for key, text in pairs if key == "axis"] if kind.gridded else []
    rest = unique(pair for pair in pairs if not (axes and pair[0] == "axis"))
    body = from_query_string(rest, loaded.answerer.space.parameters, kind.options)
    media_type = _media_type(request, kind, body.pop("format", None))
    if kind.gridded and not axes:
        raise QueryError("axis: is required, such as axis=NAME:20", "axis", None, "NAME:COUNT")
    try:
        query = read_request(kind.request, body | {"axes": read_axes(axes)} if axes else body)
    except QueryError as error:
        if error.field in body or error.field not in loaded.answerer.space.parameters:
            raise
        hint = f"This model has a parameter of that name, so write the option as {OPTION_PREFIX}{error.field}"
        raise QueryError(f"{error}. {hint}", error.field, error.value, error.allowed) from None

    model = loaded.answerer
    tag = entity_tag(
        _RELEASE, model.bundle.checksum, str(model.version), kind.name, media_type, query.model_dump_json()
    )
    if unchanged := not_modified(request, tag):
        service.metrics.cache.labels("not_modified").inc()
        return unchanged
    content = service.cache.get(tag)
    service.metrics.cache.labels("computed" if content is None else "cached").inc()
    if content is None:
        content = await _computed(service, loaded, kind, query, media_type)
        if service.cache.getsizeof(content) <= service.cache.maxsize / 4:
            service.cache[tag] = content
    return _reply(content, media_type, loaded, kind, validators(tag))


def _described(request: Request, reply: BaseModel) -> Response:
    body = reply.model_dump_json().encode()
    tag = entity_tag(body)
    return not_modified(request, tag) or Response(body, headers=validators(tag), media_type=JSON)


async def catalogue(request: Request) -> Response:
    return _described(request, (await service_of(request).started()).catalogue())


async def info(request: Request) -> Response:
    service, pinned = service_of(request), _pinned_version(unique(request.query_params.multi_items()))
    loaded = await service.model(request.path_params["name"], pinned)
    # The first call computes the inputs' moments.
    return _described(request, await asyncio.to_thread(loaded.answerer.info, service.registry.versions(loaded)))


async def _read_file(request: Request, data: bytes, fields: dict[str, str]) -> ObservationFile:
    """A field named after a parameter is a setting of the measurements, as is each key of the JSON field `at`."""
    service = service_of(request)
    model = (await service.model(request.path_params["name"])).answerer
    at = parse_json(fields.pop("at", ""), "at")
    given = from_query_string(fields, model.space.parameters, _FILE_OPTIONS)
    settings = given.pop("parameters")
    options = read_request(FileOptions, given | {"at": at | settings if isinstance(at, dict) else at})
    model.space.pack(model.space.typical_parameters | options.at, "at")
    return await service.compute.run(
        lambda: read_file(data, options, model.bundle.outputs, model.space.parameters), "slow"
    )


async def observations(request: Request) -> Response:
    data, fields = await read_form(request) if is_form(request) else (await read_body(request), {})
    found = await _read_file(request, data, unique(request.query_params.multi_items()) | fields)
    return Response(found.model_dump_json(), media_type=JSON)
