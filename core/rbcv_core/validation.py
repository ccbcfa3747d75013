"""Strict pydantic models, and their errors in a user's words."""

import functools
import re
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, NamedTuple, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator
from pydantic_core import ErrorDetails, PydanticCustomError

from rbcv_core.errors import shown, unknown

# Plain `float` would take NaN, infinity, true and "2".
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
Count = Annotated[int, Field(strict=True, ge=1)]


_MOST_ERRORS = 60


class Strict(BaseModel):
    """An immutable model that refuses unknown keys, suggests the near miss, and takes keywords in any letter case."""

    model_config = ConfigDict(frozen=True, extra="forbid", use_attribute_docstrings=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if isinstance(data, Mapping):
            fields = cls.__pydantic_fields__
            for key in data:
                if key not in fields:
                    raise invalid(unknown("key", key, fields), str(key))
            for key, tag, keywords in _keyword_fields(cls):
                data = _respelt(data, key, tag, keywords)
        return data


@functools.cache
def _keyword_fields(model: type[BaseModel]) -> list[tuple[str, str | None, dict[str, str]]]:
    """Each key that takes a keyword, or a table whose key `tag` does; and its keywords, by their folded spelling."""
    found = []
    for key, field in model.__pydantic_fields__.items():
        tag = field.discriminator if isinstance(field.discriminator, str) else None
        types = [m.model_fields[tag].annotation for m in get_args(field.annotation)] if tag else [field.annotation]
        if keywords := {word.casefold(): word for annotation in types for word in _keywords(annotation)}:
            found.append((key, tag, keywords))
    return found


def _keywords(annotation: Any) -> list[str]:
    if get_origin(annotation) is Literal:
        return [word for word in get_args(annotation) if isinstance(word, str)]
    return [word for part in get_args(annotation) for word in _keywords(part)]


def _respelt(data: Mapping[str, Any], key: str, tag: str | None, keywords: dict[str, str]) -> Mapping[str, Any]:
    value = data.get(key)
    if tag and isinstance(value, Mapping):
        return {**data, key: _respelt(value, tag, None, keywords)}
    if not tag and isinstance(value, str) and (word := keywords.get(value.casefold(), value)) != value:
        return {**data, key: word}
    return data


def optional() -> Any:
    """A field that JSON leaves out when it is unset, since an older client or service refuses its key."""
    return Field(default=None, exclude_if=lambda value: value is None)


def invalid(message: str, key: str = "") -> PydanticCustomError:
    """An error for a validator to raise about `key`, a path below the value being checked."""
    return PydanticCustomError("invalid", "{message}", {"key": key, "message": message})


class Fault(NamedTuple):
    field: str
    message: str
    value: object

    def __str__(self) -> str:
        return f"{self.field}: {self.message}" if self.field else self.message

    @property
    def allowed(self) -> str:
        """What the field may hold; empty if the message does not say."""
        found = re.search(r"^\w* ?should (?:be|hold|have) (.+?), got |.*Choose from: (.+)", self.message, re.DOTALL)
        return (found[1] or found[2]) if found else ""


def faults(error: ValidationError, data: object) -> list[Fault]:
    """One fault for each bad field of `data`."""
    found: dict[str, Fault] = {}
    for detail in error.errors(include_url=False)[:_MOST_ERRORS]:
        fault = _fault(detail, data)
        # A union fails once for each member: prefer the member whose type was right.
        if fault.field not in found or not detail["type"].endswith("_type"):
            found[fault.field] = fault
    prefixes = {field[: field.rindex("[")] for field in found if "[" in field}
    return [fault for field, fault in found.items() if field not in prefixes]


def _fault(detail: ErrorDetails, data: object) -> Fault:
    kind, context, value = detail["type"], detail.get("ctx", {}), detail["input"]
    field = _path(detail["loc"], data, missing=kind == "missing")
    key = ""
    if kind == "invalid":
        key, message = context["key"], context["message"]
        value = value.get(key) if isinstance(value, Mapping) else value
    elif kind == "missing":
        message, value = "is required", None
    elif kind == "union_tag_not_found":
        key, message, value = context["discriminator"].strip("'"), "is required", None
    elif kind == "union_tag_invalid":
        key, value = context["discriminator"].strip("'"), context["tag"]
        message = unknown(key, value, context["expected_tags"].replace("'", "").split(", "))
    elif kind == "literal_error":
        message = unknown("value", value, context["expected"].replace(" or ", ", ").replace("'", "").split(", "))
    elif kind in ("model_type", "model_attributes_type", "dict_type"):
        message = f"should hold keys and values, got {shown(value)}"
    elif kind in ("greater_than_equal", "less_than_equal"):
        limit = f"at least {context['ge']:.15g}" if "ge" in context else f"at most {context['le']:.15g}"
        message = f"should be {limit}, got {shown(value)}"
    else:
        message = f"{detail['msg'].removeprefix('Input ').removeprefix('Value error, ')}, got {shown(value)}"
    return Fault(".".join(part for part in (field, key[:80]) if part), message, value)


def _path(location: Sequence[int | str], data: Any, *, missing: bool) -> str:
    """The location as the user wrote it: pydantic's names for union members are left out."""
    path = ""
    for position, part in enumerate(location):
        if isinstance(part, int) and isinstance(data, list | tuple) and part < len(data):
            path, data = f"{path}[{part}]", data[part]
        elif isinstance(data, Mapping) and part in data:
            path, data = f"{path}.{str(part)[:80]}", data[part]
        elif missing and position == len(location) - 1:
            path = f"{path}.{part}"
    return path.removeprefix(".")
