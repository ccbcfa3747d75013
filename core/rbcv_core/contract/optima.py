"""What a caller may ask of an optimum, and what comes back."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationError, model_validator

from rbcv_core.contract.answers import Answer, Estimate, Source
from rbcv_core.contract.names import Guarantee, StatisticName, Tail
from rbcv_core.contract.posteriors import Groups
from rbcv_core.contract.requests import Options, OutputOptions, Parameters, few_keys
from rbcv_core.validation import Count, Number, Positive, Strict, faults, invalid, optional

MAX_VARIABLES, MAX_CONSTRAINTS, MAX_STARTS, MAX_EVALUATIONS = 20, 16, 32, 20_000
EVIDENCE = "log_evidence"
BEST_FOUND = "This is the best point that the search found. It is not proved to be the global optimum."

Range = Annotated[list[Number], Field(min_length=2, max_length=2)]


class Quantity(Strict):
    """A statistic of one scalar, with the keys of an expectation."""

    output: str | None = None
    """A scalar output, or an entry of an array such as `curve[3]`. Default: the model's first output."""
    statistic: StatisticName = "mean"
    above: Number | None = optional()
    below: Number | None = optional()
    level: Number | None = optional()
    tail: Tail | None = optional()
    rel_tol: Positive | None = optional()
    """With `abs_tol`, it replaces the request's tolerances."""
    abs_tol: Positive | None = optional()
    guarantee: Guarantee | None = optional()
    """Default: the request's."""

    @property
    def keys(self) -> dict[str, Any]:
        """Those that were given, for an expectation."""
        given = ((key, getattr(self, key)) for key in Quantity.model_fields)
        return {key: value for key, value in given if value is not None and (key, value) != ("statistic", EVIDENCE)}

    @model_validator(mode="after")
    def _complete(self) -> Self:
        try:
            OutputOptions(**self.keys)
        except ValidationError as error:
            fault = faults(error, self.keys)[0]
            raise invalid(fault.message, fault.field) from None
        return self


class Objective(Quantity):
    statistic: Literal[StatisticName, "log_evidence"] = "mean"  # type: ignore[assignment]
    observations: Groups | None = optional()
    """For `log_evidence`: the measurements, as `mmse` takes them."""

    @model_validator(mode="after")
    def _observed(self) -> Self:
        if self.statistic != EVIDENCE and self.observations is not None:
            raise invalid(f"go with statistic = {EVIDENCE}, not {self.statistic}", "observations")
        if self.statistic == EVIDENCE and not self.observations:
            raise invalid(f"are required for {EVIDENCE}", "observations")
        if self.statistic == EVIDENCE and self.output is not None:
            raise invalid(f"for {EVIDENCE}, each group of observations names its own", "output")
        return self

    @model_validator(mode="before")
    @classmethod
    def _bare_output(cls, data: Any) -> Any:
        return {"output": data} if isinstance(data, str) else data


class Constraint(Quantity):
    at_most: Number | None = optional()
    at_least: Number | None = optional()

    @model_validator(mode="after")
    def _limited(self) -> Self:
        if self.at_most is None and self.at_least is None:
            raise invalid("a constraint needs a limit: give at_most, at_least or both", "at_most")
        if self.at_most is not None and self.at_least is not None and self.at_least >= self.at_most:
            raise invalid(f"must exceed at_least ({self.at_least:.15g}): a whole interval must fit between", "at_most")
        for key in ("at_most", "at_least") if self.statistic == "probability" else ():
            if (limit := getattr(self, key)) is not None and not 0 < limit < 1:
                raise invalid(f"should be a probability strictly between 0 and 1, got {limit!r}", key)
        return self

    @property
    def limits(self) -> list[tuple[int, float]]:
        """Each (sign, limit) asks that sign * (value - limit) <= 0."""
        return [(sign, limit) for sign, limit in ((1, self.at_most), (-1, self.at_least)) if limit is not None]


class OptimumRequest(Options):
    abs_tol: Positive | None = None
    """The half-width to reach for the objective. A constraint has other units, so it takes only its own."""
    minimise: Objective | None = optional()
    maximise: Objective | None = optional()
    minimize: Objective | None = optional()
    """Another spelling of `minimise`."""
    maximize: Objective | None = optional()
    """Another spelling of `maximise`."""
    over: Annotated[list[str], Field(min_length=1, max_length=MAX_VARIABLES, fail_fast=True)] | None = optional()
    """The parameters to choose. Default: all that `parameters` leaves out."""
    parameters: Parameters = Field(default_factory=dict)
    """The values of the others."""
    within: Annotated[dict[str, Range], BeforeValidator(few_keys)] = Field(default_factory=dict)
    """[min, max] for a chosen parameter, in place of its whole range."""
    subject_to: list[Constraint] = Field(default_factory=list, max_length=MAX_CONSTRAINTS, fail_fast=True)
    starts: Annotated[Count, Field(le=MAX_STARTS)] = 4
    """The number of local searches."""
    max_evaluations: Annotated[Count, Field(ge=8, le=MAX_EVALUATIONS)] | None = optional()
    """The most points to try. Each takes an answer for the objective, and one for each constraint."""

    @model_validator(mode="after")
    def _one_objective(self) -> Self:
        if not self._objectives:
            raise invalid('is required, or else maximise: a statistic such as {"output": "mass"}', "minimise")
        if len(self._objectives) > 1:
            raise invalid(f"cannot be combined with {self._objectives[0]}", self._objectives[1])
        return self

    @property
    def _objectives(self) -> list[str]:
        return [key for key in ("minimise", "minimize", "maximise", "maximize") if getattr(self, key)]

    @property
    def objective(self) -> tuple[str, Objective]:
        """With its key, as the request spells it."""
        return self._objectives[0], getattr(self, self._objectives[0])


class ConstraintAnswer(Answer):
    at_most: float | None = None
    at_least: float | None = None
    met: bool
    """The answer is certified, and its whole interval is within the limits."""


class EvidenceAnswer(Estimate, Source):
    """The natural logarithm of the density of all the readings, under the prior and the noise."""

    statistic: Literal["log_evidence"]
    parameters: dict[str, float | list[float]]


class Optimum(Source):
    """The best point found, not proved to be global, and answers there from draws that the search never saw."""

    sense: Literal["minimise", "maximise"]
    over: list[str]
    parameters: dict[str, float | list[float]]
    """All of them, chosen or given."""
    objective: Answer | EvidenceAnswer
    constraints: list[ConstraintAnswer]
    feasible: bool
    """Every constraint is met. If not, this point came nearest; that does not prove that none is feasible."""
    certified: bool
    """The intervals of the objective and of every constraint are. It says nothing of optimality."""
    converged: bool
    """The search ended by itself, not for want of time or of `max_evaluations`."""
    evaluations: int
    """The points that the search tried."""
    samples: int
    """Model evaluations, of the search and of the final answers."""
    note: str = BEST_FOUND
    warnings: list[str]
    """About the search. Each answer has its own."""
