"""Response surfaces: a statistic or a posterior mean on a grid of parameters."""

import itertools
import math
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StrictBool, model_validator

from rbcv_core.contract.answers import Levels, Source
from rbcv_core.contract.axes import MAX_SURFACE_POINTS, Axis
from rbcv_core.contract.display import BAND_COLUMNS, band_csv
from rbcv_core.contract.names import Promise, StatisticName
from rbcv_core.contract.posteriors import Groups, MmseRequest
from rbcv_core.contract.requests import OutputOptions, Parameters, StatisticOptions, few_keys
from rbcv_core.queries.kind import QueryKind
from rbcv_core.validation import invalid

if TYPE_CHECKING:
    from rbcv_core.answering import Answerer

MAX_AXES = 16


class SurfaceRequest(OutputOptions):
    axes: Annotated[dict[str, Axis], Field(min_length=1, max_length=MAX_AXES), BeforeValidator(few_keys)]
    """By parameter. The reply's arrays are nested in this order."""
    parameters: Parameters = Field(default_factory=dict)
    """The parameters that are not axes."""
    simultaneous: StrictBool = False
    """Widen the intervals into a band that holds at all points at once."""
    observations: Groups | None = None
    """With observations, the surface is of the posterior of `target`."""
    target: str | None = None

    @property
    def points(self) -> int:
        return math.prod(map(len, self.axes.values()))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.points > MAX_SURFACE_POINTS:
            raise invalid(f"they make {self.points} points, and the limit is {MAX_SURFACE_POINTS}", "axes")
        if self.observations is None and self.target is not None:
            raise invalid("needs observations; without them, name an output", "target")
        if self.observations is not None and self.output is not None:
            raise invalid("give a posterior, which takes a target but no output", "observations")
        if self.observations is not None and self.statistic != "mean" and not self.is_risk:
            raise invalid(
                f"give a posterior's mean, probability, quantile or cvar, not its {self.statistic}", "observations"
            )
        if self.observations is not None:
            self.require_calibrated()
        return self


class Surface(Levels, Source):
    """`estimate`, `lower`, `upper`, `certified` and `converged` are nested arrays, in the order of `axes`."""

    output: str | None
    target: str | None
    """A posterior has a target in place of an output."""
    statistic: Literal[StatisticName, "posterior_mean"]
    axes: dict[str, list[float]]
    parameters: dict[str, float | list[float]]
    confidence: float
    simultaneous: bool
    guarantee: Promise = "calibrated"
    unseen_probability: float | None = None
    """As in an answer: the largest over the points."""
    left_out_probability: float | None = None
    """As in an answer: the largest over the points."""
    estimate: list[Any]
    lower: list[Any]
    upper: list[Any]
    certified: list[Any]
    converged: list[Any]
    samples: int
    """Model evaluations, over all points."""
    warnings: list[str]
    """The first of each kind, with where it arose."""

    def to_csv(self) -> str:
        """One row for each point; the last axis varies fastest."""
        columns = [getattr(self, name) for name in BAND_COLUMNS]
        for _ in range(len(self.axes) - 1):
            columns = [list(itertools.chain.from_iterable(column)) for column in columns]
        headers = [f"axes.{axis}" if axis in BAND_COLUMNS else axis for axis in self.axes]
        return band_csv(headers, itertools.product(*self.axes.values()), columns)


def answer(model: "Answerer", request: SurfaceRequest) -> Surface:
    """A statistic of an output or of a posterior on a grid of parameters, with an interval at every point."""
    from rbcv_core.answering.bands import band_fields
    from rbcv_core.answering.grids import Grid

    grid = Grid(model.space, request.axes, request.parameters)
    options = request.jointly(request.points) if request.simultaneous else request
    output = target = None
    if request.observations is None:
        output = model.bundle.model.output_named(request.output)
        found = model.estimates(grid.rows, (output,), options)
    else:
        shared = {name: getattr(options, name) for name in (*StatisticOptions.model_fields, "target", "observations")}
        target, found = model.posterior_estimates(grid.rows, MmseRequest.model_construct(**shared))
    return Surface(
        **model.source,
        output=output,
        target=target,
        statistic=request.statistic if target is None or request.is_risk else "posterior_mean",
        **request.levels,
        axes=grid.axes,
        parameters=grid.fixed,
        confidence=request.confidence,
        simultaneous=request.simultaneous,
        guarantee=model.promise(request),
        **band_fields(found, grid.shape, lambda point, _: grid.describe(point)),
    )


def example(model: "Answerer") -> dict[str, Any] | None:
    parameters = dict(model.space.typical_parameters)
    if not parameters:
        return None
    del parameters[name := next(iter(parameters))]
    return {"axes": {name: {"count": 5}}, "parameters": parameters}


KIND = QueryKind("surface", SurfaceRequest, Surface, answer, example, get=True, size=lambda asked: asked.points)
