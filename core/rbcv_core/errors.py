"""The errors that rbcv raises on purpose. Each message names its cause."""

import difflib
from collections.abc import Iterable


class RbcvError(Exception):
    """Base of every rbcv error."""


class SpecError(RbcvError):
    """A spec, or a file that it names, cannot be used."""


class BuildError(RbcvError):
    """A valid spec describes a model that cannot be built or certified."""


class EvaluationError(RbcvError):
    """The model failed, or returned no finite value, at some input."""


class UpstreamError(EvaluationError):
    """The server behind a model cannot be reached."""


class DeadlineError(RbcvError):
    """A query took longer than the service allows."""


class ServiceError(RbcvError):
    """The service could not be reached, or refused for a reason of its own. `status` is None without a reply."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class OverloadedError(ServiceError):
    """The service was still overloaded after every retry."""


class BundleError(RbcvError):
    """A bundle cannot be read or written."""


class UnknownModelError(RbcvError):
    """The store holds no such model or version."""


class QueryError(RbcvError):
    """A request is malformed or out of range."""

    def __init__(self, message: str, field: str = "", value: object = None, allowed: str = "") -> None:
        super().__init__(message)
        self.field = field
        self.value = value
        self.allowed = allowed


def shown(value: object, limit: int = 80) -> str:
    """A user's value for a message, cut short so that a huge input makes no huge error."""
    text = repr(value)
    return text if len(text) <= limit else text[: limit - 3] + "..."


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Say that `name` is not one of `known`, with the near miss if there is one."""
    choices = list(known)
    folded = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(str(name)[:200].lower(), folded, n=1, cutoff=0.5 if len(str(name)) <= 4 else 0.6)
    hint = f"; did you mean {folded[near[0]]!r}?" if near else "."
    listing = f"Choose from: {', '.join(choices)}" if choices else "There are none"
    return f"unknown {kind} {shown(name)}{hint} {listing}"
