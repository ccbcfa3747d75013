"""Reads bodies and query strings. FastAPI's own reading refuses `curl -d` and has no size limit."""

from collections.abc import AsyncGenerator, Collection, Iterable, Mapping
from typing import Any

from fastapi import Request
from starlette.formparsers import MultiPartException, MultiPartParser
from starlette.requests import ClientDisconnect

from rbcv_app.http.problems import HttpError
from rbcv_core.contract.requests import parse_json
from rbcv_core.errors import QueryError, unknown
from rbcv_core.text import decode, number_or_text
from rbcv_core.variables.spelling import as_declared

OPTION_PREFIX = "option."  # No parameter has a dot in its name.


async def read_body(request: Request) -> bytes:
    limit = request.app.state.service.settings.max_body_bytes
    declared = request.headers.get("content-length", "")
    size, chunks = int(declared) if declared.isdecimal() else 0, []
    if size <= limit:
        size = 0
        try:
            async for chunk in request.stream():
                if (size := size + len(chunk)) > limit:
                    break
                chunks.append(chunk)
        except ClientDisconnect:
            raise HttpError(400, "incomplete-body", "the body ended early") from None
    if size > limit:
        raise HttpError(413, "too-large", f"a body may have at most {limit} bytes")
    return b"".join(chunks)


def is_form(request: Request) -> bool:
    return request.headers.get("content-type", "").lower().startswith("multipart/form-data")


async def read_form(request: Request) -> tuple[bytes, dict[str, str]]:
    """The part named `file`, and the other parts as text."""
    body = await read_body(request)

    async def once() -> AsyncGenerator[bytes, None]:
        yield body

    parser = MultiPartParser(request.headers, once(), max_files=2, max_fields=16, max_part_size=len(body))
    parser.spool_max_size = len(body) + 1  # The service may have nowhere to write.
    try:
        form = await parser.parse()
        parts = [
            (key, part.encode() if isinstance(part, str) else await part.read()) for key, part in form.multi_items()
        ]
        fields = unique((key, decode(data)[0]) for key, data in parts if key != "file" and data)
    except (MultiPartException, ValueError) as error:
        raise QueryError(f"body: is not a valid form: {error}", "body") from None
    files = [data for key, data in parts if key == "file"]
    if len(files) != 1:
        raise QueryError(f"file: the form needs one part of this name, and has {len(files)}", "file")
    return files[0], fields


def unique(pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    found: dict[str, str] = {}
    for key, value in pairs:
        if key in found:
            raise QueryError(
                f"{key[:80]}: is given twice",
                key[:80],
                value,
                "one value; commas separate a vector's entries",
            )
        found[key] = value
    return found


def from_query_string(pairs: dict[str, str], parameters: Collection[str], options: Mapping[str, str]) -> dict[str, Any]:
    """The body that `?k2=2&confidence=0.99` stands for.

    A parameter's name wins over an option's, which can then be written `option.level`.
    `options` gives each option's JSON type.
    """
    body: dict[str, Any] = {"parameters": {}}
    for given, text in sorted(pairs.items()):  # Their order must not change an ETag.
        key = given.removeprefix(OPTION_PREFIX)
        if given in parameters or (given not in options and as_declared(given, parameters) in parameters):
            body["parameters"][given] = number_or_text(text)
        elif key not in options:
            known = [*parameters, *options]
            raise QueryError(unknown("parameter or option", given, known), given[:80], text, ", ".join(known))
        elif key in body:
            raise QueryError(f"{key}: is given twice", key, text, "one value")
        elif options[key] in ("number", "integer") and not text.startswith("["):
            body[key] = number_or_text(text)
        elif options[key] == "string":
            body[key] = text
        else:
            body[key] = parse_json(text.lower() if options[key] == "boolean" else text, key)
    return body
