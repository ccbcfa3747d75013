"""What a caller may ask."""

from typing import Annotated, Any, Self, TypedDict, TypeVar, get_args

from pydantic import (
    BeforeValidator,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)
from pydantic_core import from_json

from rbcv_core.contract.names import Guarantee, RiskName, StatisticName, Tail
from rbcv_core.contract.variables import MAX_DIMENSION
from rbcv_core.errors import QueryError
from rbcv_core.text import decode
from rbcv_core.validation import Count, Number, Positive, Strict, faults, invalid, optional

MAX_SAMPLES = 20_000_000
LEAST_RUNS = 32  # of a real model, for a t interval of its difference from an emulator
RAREST_TAIL = 1e-12  # of a quantile. Draws end at 2e-16, and a level nearer to 1 has few digits left.


def few_keys(data: Any) -> Any:
    """Checked first: pydantic would report each bad entry before it counted them."""
    if isinstance(data, dict) and len(data) > MAX_DIMENSION:
        raise invalid(f"may have {MAX_DIMENSION} keys, not {len(data)}")
    return data


Vector = Annotated[list[Number], Field(max_length=MAX_DIMENSION, fail_fast=True)]
Parameters = Annotated[dict[str, Number | Vector], BeforeValidator(few_keys)]


def _whole(value: Any) -> Any:
    """So that 1e5 is a count."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


Budget = Annotated[Count, Field(ge=64, le=MAX_SAMPLES), BeforeValidator(_whole)]
Seed = Annotated[int, Field(strict=True, ge=0, le=2**53)]


class Options(Strict):
    """What every query may set."""

    confidence: Annotated[Number, Field(ge=0.5, le=0.9999)] = 0.95
    """The probability that the interval holds."""
    rel_tol: Positive | None = None
    """The half-width to reach, relative to the estimate."""
    abs_tol: Positive | None = None
    """The half-width to reach. With `rel_tol` too, meeting either is enough."""
    max_samples: Budget | None = None
    """The most model evaluations to spend on one answer. Default: the model's own budget."""
    seed: Seed | None = None
    """Use fresh draws from this seed instead of the stored ones."""
    version: Annotated[Count, Field(le=10**9)] | None = None
    """The model's version. Default: the newest."""
    guarantee: Guarantee = "calibrated"
    """`proved` gives a wider interval that holds at any sample size. A moment needs an output with `bounds`."""
    runs: Annotated[Count, Field(ge=LEAST_RUNS, le=MAX_SAMPLES), BeforeValidator(_whole)] | None = optional()
    """With an emulator: run the real model so often for each answer, which then has an ordinary interval."""

    def jointly(self, count: int) -> Self:
        """The options for each of `count` intervals, so that all hold at once with the asked confidence.

        Each gets the risk (1 - confidence) / count: Bonferroni's bound holds however their errors are correlated.
        """
        return self.model_copy(update={"confidence": 1 - (1 - self.confidence) / count})

    def require_calibrated(self) -> None:
        """For a posterior, whose statistics are ratios of means with no known range."""
        if self.guarantee == "proved":
            raise invalid("a posterior has no proved interval. Choose from: calibrated", "guarantee")


class OptionKeywords(TypedDict, total=False):
    """`Options`, as keyword arguments."""

    confidence: float
    rel_tol: float | None
    abs_tol: float | None
    max_samples: int | None
    seed: int | None
    version: int | None
    guarantee: Guarantee
    runs: int | None


class StatisticKeywords(OptionKeywords, total=False):
    """`StatisticOptions` but for `statistic`, as keyword arguments."""

    above: float | None
    below: float | None
    level: float | None
    tail: Tail | None


class PointKeywords(StatisticKeywords, total=False):
    """`PointOptions` but for `output` and `statistic`, as keyword arguments."""

    gradient: bool


_RISKS = get_args(RiskName)
_TAKEN_BY = {"above": ["probability"], "below": ["probability"], "level": ["quantile", "cvar"], "tail": ["cvar"]}


class StatisticOptions(Options):
    statistic: StatisticName = "mean"
    above: Number | None = optional()
    """For a `probability`: that of a value strictly above this."""
    below: Number | None = optional()
    """For a `probability`: that of a value strictly below this. With `above` too, of a value between them."""
    level: Number | None = optional()
    """For a `quantile` or `cvar`: the probability of a value at or below the quantile."""
    tail: Tail | None = optional()
    """For `cvar`: `upper`, the default, is the mean of the values above the quantile; `lower`, of those below it."""

    @field_validator("statistic", mode="before")
    @classmethod
    def _not_var(cls, name: Any) -> Any:
        """It has two meanings, and the nearest spelling, "cvar", is neither."""
        if isinstance(name, str) and name.lower() == "var":
            choices = ", ".join(get_args(cls.model_fields["statistic"].annotation))
            hint = "did you mean 'variance', or 'quantile' for the value at risk?"
            raise invalid(f"unknown value {name!r}; {hint} Choose from: {choices}")
        return name

    @model_validator(mode="after")
    def _complete(self) -> Self:
        for key, statistics in _TAKEN_BY.items():
            if getattr(self, key) is not None and self.statistic not in statistics:
                raise invalid(f"goes with statistic = {' or '.join(statistics)}, not {self.statistic}", key)
        if self.statistic == "probability":
            if self.above is None and self.below is None:
                raise invalid("a probability needs a threshold: give above, below or both", "above")
            if self.above is not None and self.below is not None and self.above >= self.below:
                message = f"must exceed above ({self.above:.15g}), as both ask for a value between them"
                raise invalid(f"{message}. For a value outside, subtract that probability from 1", "below")
        elif self.statistic in _TAKEN_BY["level"]:
            if self.level is None:
                raise invalid(f"is required for a {self.statistic}: a probability, such as 0.99", "level")
            if not RAREST_TAIL <= self.level <= 1 - RAREST_TAIL:
                message = f"should be a probability from {RAREST_TAIL:g} to 1 - {RAREST_TAIL:g}, got {self.level!r}"
                raise invalid(message, "level")
        return self

    @property
    def is_risk(self) -> bool:
        return self.statistic in _RISKS

    @property
    def levels(self) -> dict[str, Any]:
        """What a reply repeats beside `statistic`."""
        return {"above": self.above, "below": self.below, "level": self.level, "tail": self.tail}


class OutputOptions(StatisticOptions):
    output: str | None = None
    """A scalar output, or an entry of an array such as `curve[3]`. Default: the model's first output."""


class PointOptions(OutputOptions):
    gradient: Annotated[bool, Field(strict=True)] = Field(default=False, exclude_if=lambda asked: not asked)
    """Also give the derivatives of a mean, variance, std or probability in the parameters, each with an interval."""

    @model_validator(mode="after")
    def _differentiable(self) -> Self:
        if self.gradient and self.statistic in _TAKEN_BY["level"]:
            message = f"goes with a mean, variance, std or probability, not a {self.statistic}"
            raise invalid(f"{message}. Ask for the gradient of the probability beyond the quantile instead", "gradient")
        if self.gradient and self.guarantee == "proved":
            message = "a derivative has no proved interval, since its step error is only estimated"
            raise invalid(f"{message}. Choose from: calibrated", "guarantee")
        return self


class ExpectationRequest(PointOptions):
    parameters: Parameters = Field(default_factory=dict)
    """A value for each parameter that has no default. A vector takes one number for all its entries."""


Request = TypeVar("Request", bound=Strict)


def read_request(kind: type[Request], data: Any) -> Request:
    """Validate `data`, or raise a `QueryError` about its first bad field."""
    try:
        return kind.model_validate(data)
    except ValidationError as error:
        fault = faults(error, data)[0]
        stray = isinstance(data, dict) and fault.field in data and fault.message.startswith("unknown key")
        hint = ". A model's parameters go under `parameters`" if stray and "parameters" in kind.model_fields else ""
        raise QueryError(f"{fault}{hint}", fault.field, fault.value, fault.allowed) from None


def option_types(kind: type[Strict]) -> dict[str, str]:
    """The JSON type of each field that a query string may hold under its own name. Commas make a list of numbers."""
    fields = {name: field.get("anyOf", [field])[0] for name, field in kind.model_json_schema()["properties"].items()}
    types = {name: field.get("items", field).get("type", "object") for name, field in fields.items()}
    return {name: found for name, found in types.items() if name not in ("parameters", "axes")}


def parse_json(data: bytes | str, field: str = "body") -> Any:
    """Nothing counts as an empty object. The parser refuses nesting beyond 200 levels."""
    try:
        text = data if isinstance(data, str) else decode(data)[0]
        return from_json(text) if text.strip() else {}
    except ValueError as error:
        raise QueryError(f"{field}: is not valid JSON: {error}", field, None, "a JSON object") from None
