"""The OpenAPI document. Routes read their own input, so they declare it here."""

from collections.abc import Callable
from typing import Any

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi
from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from rbcv_core.answering import Answerer
from rbcv_core.contract.problems import MEDIA_TYPE, Problem

Example = Callable[[Answerer], dict[str, Any] | None]

_REFERENCE = "#/components/schemas/{model}"
_PROBLEMS = {
    400: "The body ended early",
    401: "The service needs an API key",
    404: "No such model or version",
    413: "The request is too large",
    422: "Bad or out-of-range input",
    429: "Too many requests are waiting; see Retry-After",
    502: "The server behind a UM-Bridge model failed",
    503: "Not ready, or out of time",
}
_FILE = {"type": "string", "format": "binary"}
_bodies: dict[str, tuple[type[BaseModel], Example]] = {}

PROBLEM_RESPONSES: dict[int | str, dict[str, Any]] = {
    status: {
        "description": text,
        "content": {MEDIA_TYPE: {"schema": {"$ref": _REFERENCE.format(model="Problem")}}},
    }
    for status, text in _PROBLEMS.items()
}


def _name() -> dict[str, Any]:
    return {"name": "name", "in": "path", "required": True, "schema": {"type": "string"}}


def with_body(
    kind: type[BaseModel], example: Example, *, upload: bool = False, more: list[dict[str, Any]] | None = None
) -> dict[str, Any]:
    """`openapi_extra` for a route that takes a JSON body. `example` makes one that runs on a given model."""
    _bodies[kind.__name__] = (kind, example)
    content: dict[str, Any] = {"application/json": {"schema": {"$ref": _REFERENCE.format(model=kind.__name__)}}}
    if upload:
        texts = ("request", "output", "noise_std", "noise", "dof", "at", "column", "decimal", "sheet")
        fields = {"file": _FILE, **{name: {"type": "string"} for name in texts}}
        content["multipart/form-data"] = {"schema": {"type": "object", "properties": fields, "required": ["file"]}}
    return {
        "parameters": [_name(), *(more or [])],
        "requestBody": {"required": True, "content": content},
        "x-body": kind.__name__,
    }


def with_query(
    kind: type[BaseModel],
    options: list[str],
    example: Example | None = None,
    about: str = "",
    more: list[dict[str, Any]] | None = None,
) -> dict[str, Any]:
    """`openapi_extra` for a route that takes some of `kind`'s fields, and free keys, in its query string."""
    fields = kind.model_json_schema()["properties"]
    listed = [_name(), *(more or [])]
    for option in options:
        schema = fields[option].get("anyOf", [fields[option]])[0]
        schema = {"type": "string", "contentMediaType": "application/json"} if schema.get("type") == "array" else schema
        listed.append(
            {
                "name": option,
                "in": "query",
                "schema": schema,
                "description": fields[option].get("description", ""),
            }
        )
    if example is None:
        return {"parameters": listed}
    _bodies[f"{kind.__name__}?"] = (kind, example)
    free = {"type": "object", "additionalProperties": {"type": ["number", "string"]}}
    listed.insert(
        1,
        {
            "name": "parameters",
            "in": "query",
            "style": "form",
            "explode": True,
            "schema": free,
            "description": about,
        },
    )
    return {"parameters": listed, "x-body": f"{kind.__name__}?"}


def with_file(kind: type[BaseModel], options: list[str]) -> dict[str, Any]:
    """`openapi_extra` for a route whose body is a file."""
    body = {"required": True, "content": {"application/octet-stream": {"schema": _FILE}}}
    return with_query(kind, options) | {"requestBody": body}


def document(app: FastAPI, models: dict[str, Answerer], *, secured: bool) -> dict[str, Any]:
    """With examples for the models that are loaded now."""
    schema = get_openapi(title=app.title, version=app.version, description=app.description, routes=app.routes)
    kinds: list[type[BaseModel]] = [Problem, *(kind for kind, _ in _bodies.values())]
    definitions = models_json_schema([(kind, "validation") for kind in kinds], ref_template=_REFERENCE)[1]["$defs"]
    schema["components"]["schemas"] = definitions | schema["components"]["schemas"]
    if secured:
        schema["components"]["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
        schema["security"] = [{"key": []}]
    for path in schema["paths"].values():
        for operation in path.values():
            _add_examples(operation, models)
    return schema


def _add_examples(operation: dict[str, Any], models: dict[str, Answerer]) -> None:
    body = operation.pop("x-body", None)
    made = {name: _bodies[body][1](model) if body else {} for name, model in models.items()}
    examples = {name: {"summary": name, "value": value} for name, value in made.items() if value is not None}
    for parameter in operation.get("parameters", []):
        if parameter["name"] == "name":
            parameter["examples"] = {name: {"summary": name, "value": name} for name in examples}
        elif parameter["name"] == "parameters":
            parameter["examples"] = examples
    if body and "requestBody" in operation:
        operation["requestBody"]["content"]["application/json"]["examples"] = examples
