"""Requests that run on a given model, for the OpenAPI page. None where the model offers no such query."""

from typing import Any

from rbcv_core.answering import Answerer

Example = dict[str, Any] | None


def expectation(model: Answerer) -> Example:
    return {"parameters": model.space.typical_parameters}


def expectations(model: Answerer) -> Example:
    return {"points": [model.space.typical_parameters]}


def query_string(model: Answerer) -> Example:
    values = model.space.typical_parameters.items()
    return {name: ",".join(map(str, value)) if isinstance(value, list) else value for name, value in values}


def surface(model: Answerer) -> Example:
    parameters = dict(model.space.typical_parameters)
    if not parameters:
        return None
    del parameters[name := next(iter(parameters))]
    return {"axes": {name: {"count": 5}}, "parameters": parameters}


def surface_query_string(model: Answerer) -> Example:
    parameters = query_string(model)
    if not parameters:
        return None
    del parameters[name := next(iter(parameters))]
    return {"axis": f"{name}:5", **parameters}


def mmse(model: Answerer) -> Example:
    example = model.bundle.example_mmse
    return example.model_dump(exclude_defaults=True) if example else None
