"""Certified expectations and Bayesian estimates of simulation outputs.

Only the names exported here are public.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rbcv._building import build
    from rbcv._checking import check
    from rbcv._client import Client, RemoteModel
    from rbcv._loading import LoadedModel, load
    from rbcv._verifying import verify
    from rbcv_core.contract.answers import Answer, Derivative, ErrorBudget, EstimatedModelError, Interval
    from rbcv_core.contract.catalogue import ModelInfo, ModelSummary
    from rbcv_core.contract.marginals import Check, InputDensity, InputSummary
    from rbcv_core.contract.optima import ConstraintAnswer, EvidenceAnswer, Optimum
    from rbcv_core.contract.posteriors import CredibleRange, Density, MmseAnswer
    from rbcv_core.contract.verification import Verification
    from rbcv_core.errors import (
        BuildError,
        BundleError,
        DeadlineError,
        EvaluationError,
        OverloadedError,
        QueryError,
        RbcvError,
        ServiceError,
        SpecError,
        UnknownModelError,
    )
    from rbcv_core.queries.distribution import Distribution
    from rbcv_core.queries.field import Field
    from rbcv_core.queries.inputs import Inputs
    from rbcv_core.queries.posterior import Posterior
    from rbcv_core.queries.sensitivity import Sensitivity
    from rbcv_core.queries.surface import Surface

__all__ = [
    "Answer",
    "BuildError",
    "BundleError",
    "Check",
    "Client",
    "ConstraintAnswer",
    "CredibleRange",
    "DeadlineError",
    "Density",
    "Derivative",
    "Distribution",
    "ErrorBudget",
    "EstimatedModelError",
    "EvaluationError",
    "EvidenceAnswer",
    "Field",
    "InputDensity",
    "InputSummary",
    "Inputs",
    "Interval",
    "LoadedModel",
    "MmseAnswer",
    "ModelInfo",
    "ModelSummary",
    "Optimum",
    "OverloadedError",
    "Posterior",
    "QueryError",
    "RbcvError",
    "RemoteModel",
    "Sensitivity",
    "ServiceError",
    "SpecError",
    "Surface",
    "UnknownModelError",
    "Verification",
    "build",
    "check",
    "load",
    "verify",
]

# Searched in order, the lightest first: nothing numerical is imported until a name needs it.
_MODULES = (
    "rbcv_core.errors",
    "rbcv_core.contract.answers",
    "rbcv_core.contract.posteriors",
    "rbcv_core.contract.optima",
    "rbcv_core.contract.catalogue",
    "rbcv_core.contract.marginals",
    "rbcv_core.contract.verification",
    "rbcv._methods",  # It imports the answer of each kind of query.
    "rbcv._client",
    "rbcv._loading",
    "rbcv._checking",
    "rbcv._building",
    "rbcv._verifying",
)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("rbcv")
    if name not in __all__:
        raise AttributeError(f"module 'rbcv' has no attribute {name!r}")
    found = (getattr(import_module(module), name, None) for module in _MODULES)
    # A module may also hold a library's name, such as pydantic's `Field`.
    globals()[name] = next(value for value in found if value and value.__module__.startswith("rbcv"))
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
