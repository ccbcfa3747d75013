"""How a spec declares, and the catalogue describes, random inputs and their dependence."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, PlainSerializer, model_validator

from rbcv_core.contract.variables import Argument, Described, Size
from rbcv_core.errors import unknown
from rbcv_core.validation import Count, Number, Strict, invalid, optional

LawName = Literal[
    "uniform",
    "normal",
    "lognormal",
    "truncated_normal",
    "beta",
    "gamma",
    "triangular",
    "gumbel",
    "weibull",
    "exponential",
    "log_uniform",
    "student_t",
    "bernoulli",
    "binomial",
    "poisson",
    "categorical",
    "empirical",
]
SCIPY = "scipy."

_INFINITIES = {"Infinity": math.inf, "-Infinity": -math.inf}  # JSON has no number for them.


def _from_json(value: Any) -> Any:
    if isinstance(value, list):
        return [_INFINITIES.get(entry, entry) if isinstance(entry, str) else entry for entry in value]
    return _INFINITIES.get(value, value) if isinstance(value, str) else value


def _to_json(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_to_json, value))
    return next((word for word, number in _INFINITIES.items() if value == number), value)


def _not_nan(value: float) -> float:
    if math.isnan(value):
        raise ValueError("should be a number")
    return value


_Extended = Annotated[float, Field(strict=True), AfterValidator(_not_nan)]
Bound = Annotated[
    _Extended | str | Annotated[list[_Extended], Field(min_length=1)],
    BeforeValidator(_from_json),
    PlainSerializer(_to_json, when_used="json"),
]
"""An argument that may be infinite."""


class Truncation(Strict):
    """The law is conditioned on lying from `min` to `max`, both included."""

    min: Bound | None = optional()
    """The least value. Leave it out for none."""
    max: Bound | None = optional()
    """The greatest value. Leave it out for none."""


class RandomInput(Described):
    """A random input. Its law's arguments are numbers, lists, or expressions in parameters and earlier inputs."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Bound] = Field(init=False)  # a scipy law's arguments, under scipy's names

    law: LawName | Annotated[str, Field(pattern=r"^scipy\.\w+$")]
    """The name of a law, or `scipy.NAME` for a univariate distribution of scipy.stats."""
    size: Size = 1
    """The number of entries. They are independent, unless `correlations` ties them."""
    min: Bound | None = None
    """The lower end of a uniform, log_uniform, triangular, beta or truncated_normal law."""
    max: Bound | None = None
    """Its upper end."""
    mean: Argument | None = None
    """Of a normal, poisson or exponential law; with `std`, of a lognormal, gumbel, weibull, gamma, beta or uniform."""
    std: Argument | None = None
    """The standard deviation, before any truncation."""
    mu: Argument | None = None
    """The mean of a lognormal input's logarithm."""
    sigma: Argument | None = None
    """The standard deviation of a lognormal input's logarithm."""
    alpha: Argument | None = None
    """A beta law's first shape."""
    beta: Argument | None = None
    """A beta law's second shape."""
    shape: Argument | None = None
    """Of a gamma or weibull law."""
    scale: Argument | None = None
    """Of a gamma, weibull, gumbel or student_t law."""
    mode: Argument | None = None
    """The peak of a triangular law."""
    location: Argument | None = optional()
    """Shifts a gumbel, student_t, weibull or exponential law."""
    rate: Argument | None = optional()
    """Of an exponential law: 1 / mean."""
    dof: Argument | None = optional()
    """The degrees of freedom of a student_t law."""
    n: Argument | None = optional()
    """A binomial law's number of trials."""
    p: Argument | None = optional()
    """The probability of success in a bernoulli or binomial law."""
    values: Annotated[list[Number], Field(min_length=1)] | None = optional()
    """Of a categorical law."""
    weights: Argument | None = optional()
    """One for each of `values`, in proportion to its probability."""
    truncate: Truncation | None = optional()
    """Conditions any law on lying from `min` to `max`."""
    file: str | None = optional()
    """The CSV or xlsx file of an empirical law, relative to the spec's folder."""
    column: str | Count | None = optional()
    """Its header, or without quotes its position from 1."""
    sheet: str | None = optional()
    """The workbook's sheet that holds the column."""
    decimal: Literal[".", ","] | None = optional()
    """The file's decimal mark, where it is ambiguous."""

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        """Only a scipy law may have keys of its own."""
        if not isinstance(data, Mapping):
            return data
        if isinstance(law := data.get("law"), str):
            data = {**data, "law": (law := law.lower().replace("scipy.stats.", SCIPY))}
            if law.startswith(SCIPY) and law.removeprefix(SCIPY).isidentifier():
                return data
        if "law" in data and law not in get_args(LawName):
            raise invalid(unknown("law", law, [*get_args(LawName), f"{SCIPY}NAME"]), "law")
        for key in data:
            if key not in cls.__pydantic_fields__:
                raise invalid(unknown("key", key, cls.__pydantic_fields__), str(key))
        return data

    @property
    def arguments(self) -> dict[str, float | str | list[float]]:
        return self.model_dump(exclude={"law", "size", "unit", "description", "truncate"}, exclude_none=True)


Coefficients = Number | str | list[list[Number | str]]


class Correlation(Strict):
    """Inputs that a normal copula ties together. Give one coefficient for all their pairs, or a matrix."""

    inputs: Annotated[list[str], Field(min_length=1)]
    """Names, or entries such as `z[0]`. A vector's name stands for all its entries."""
    spearman: Coefficients | None = None
    """The rank correlation: a number, an expression in the parameters, or a matrix of them."""
    pearson: Coefficients | None = None
    """The linear correlation of the inputs themselves, in the same forms."""

    @model_validator(mode="after")
    def _one_measure(self) -> Self:
        if (self.spearman is None) == (self.pearson is None):
            raise invalid("needs either `spearman` or `pearson`")
        return self
