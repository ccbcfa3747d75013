"""A request for an optimum, as functions on the unit cube that the optimiser can use."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from rbcv_core.answering.answerer import Answerer
from rbcv_core.answering.optimiser import Measured
from rbcv_core.answering.overflow import finite_arithmetic
from rbcv_core.answering.risks import PROBABILITY_TOLERANCE
from rbcv_core.contract.optima import MAX_VARIABLES, EvidenceAnswer, OptimumRequest, Quantity
from rbcv_core.contract.posteriors import ObservationGroup
from rbcv_core.contract.requests import RAREST_TAIL, Options, OutputOptions
from rbcv_core.deadline import checkpoint
from rbcv_core.errors import EvaluationError, QueryError, UpstreamError
from rbcv_core.estimation.estimates import Numbers
from rbcv_core.records import Floats
from rbcv_core.variables.laws import FARTHEST
from rbcv_core.variables.space import Space

_GUIDED_WIDTH = 2.0  # over the root of `runs`: the relative half-width of a probability that an emulator guides


class Box:
    """Maps the unit cube onto the ranges of the chosen parameters, each on its own scale."""

    def __init__(self, space: Space, request: OptimumRequest) -> None:
        given, within = space.respelt(request.parameters, "parameters"), space.respelt(request.within, "within")
        left = [name for name in space.parameter_columns if name not in given]
        self.space, self.names = space, [*space.respelt({name: name for name in request.over or left}, "over")]
        for name in self.names:
            if name in given or name in space.constants:
                why = "is also given a value in `parameters`" if name in given else "is a constant"
                raise QueryError(f"over: {name} {why}, so it cannot be chosen", "over", name, ", ".join(left))
        spans = [space.parameter_columns[name] for name in self.names]
        self.columns = [column for span in spans for column in range(span.start, span.stop)]
        if not 0 < len(self.columns) <= MAX_VARIABLES:
            allowed = f"parameters with 1 to {MAX_VARIABLES} entries in all"
            raise QueryError(f"over: choose {allowed}, not {len(self.columns)}", "over", self.names, allowed)
        for name, (low, high) in within.items():
            complaint = space.parameters[name].complaint(low) or space.parameters[name].complaint(high)
            if complaint or low >= high or name not in self.names:
                complaint = complaint or "must be [min, max] with min < max, for a parameter in `over`"
                raise QueryError(f"within.{name}: {complaint}", f"within.{name}", [low, high])
        ranges = {name: [space.parameters[name].min, space.parameters[name].max] for name in self.names} | within
        self._ends = [space.pack(given | {name: ends[side] for name, ends in ranges.items()}) for side in (0, 1)]

    def rows(self, points: Floats) -> Floats:
        low, high = self._ends
        unit = np.zeros((len(points), low.shape[1]))
        unit[:, self.columns] = points
        start, end = self.space.to_unit(low), self.space.to_unit(high)
        rows = self.space.from_unit(start + unit * (end - start)).clip(low, high)
        # SLSQP ends within round-off of a face.
        return np.where(np.isclose(unit, 0, 0, 1e-12), low, np.where(np.isclose(unit, 1, 0, 1e-12), high, rows))


class Criterion:
    """A statistic of an output."""

    def __init__(self, options: OutputOptions) -> None:
        self.options, self.batched = options, not options.is_risk

    def numbers(self, model: Answerer, rows: Floats) -> Floats:
        """Shape (fields of `Numbers`, points)."""
        return model.estimates(rows, (str(self.options.output),), self.options).table[:, :, 0]

    def answer(self, model: Answerer, row: Floats, **changes: Any) -> Any:
        return model.answers(row, self.options.model_copy(update=changes))[0]

    def scaled(self, values: Any) -> Floats:
        """A probability spans many decades, while its normal score is about linear in a design."""
        probability = self.options.statistic == "probability"
        return np.asarray(special.ndtri(values).clip(-FARTHEST, FARTHEST) if probability else values)


class Evidence(Criterion):
    def __init__(self, options: OutputOptions, observations: list[ObservationGroup]) -> None:
        self.options, self.batched, self.observations = options, False, observations

    def numbers(self, model: Answerer, rows: Floats) -> Floats:
        found = self.answer(model, rows)
        fields = vars(found) | vars(found.interval) | vars(found.error_budget)
        return np.array([[fields[name] or 0.0] for name in Numbers._fields])

    def answer(self, model: Answerer, row: Floats, **changes: Any) -> Any:
        parameters, options = model.space.unpack(row), self.options.model_copy(update=changes)
        try:
            found = model.posteriors.log_evidence(self.observations, parameters, options)
        except QueryError as error:  # Data that contradict these parameters may well suit others.
            raise EvaluationError(str(error)) if isinstance(error.__cause__, EvaluationError) else error from None
        return EvidenceAnswer(**model.source, **dict(found), statistic="log_evidence", parameters=parameters)


class Column(NamedTuple):
    """sign * (criterion - limit), which is to be at most 0; or with no limit, as small as can be."""

    criterion: Criterion
    sign: int
    limit: float | None = None

    def as_quantile(self, runs: int | None) -> "Column":
        """P(y > t) <= p is the same limit as quantile(y, 1 - p) <= t, and likewise for the other sides.

        Away from the limit a probability is flat at 0 or 1, while the quantile still points to it. The level leaves
        room for twice the tolerance of the probability's final answer.
        """
        options, sign, limit = self.criterion.options, self.sign, self.limit
        if limit is None or options.guarantee == "proved" or (options.above is None) == (options.below is None):
            return self
        rarer = min(limit, 1 - limit)
        tolerance = max(options.abs_tol or 0.0, (options.rel_tol or 0.0) * limit) or PROBABILITY_TOLERANCE * rarer
        if runs:
            tolerance = max(tolerance, _GUIDED_WIDTH * rarer / runs**0.5)
        if rarer < 2 * RAREST_TAIL:
            return self
        aim, upper = limit - sign * min(2 * tolerance, rarer / 2), options.below is None
        keys = dict.fromkeys(["above", "below", "abs_tol", "rel_tol"]) | {"level": 1 - aim if upper else aim}
        quantile = Criterion(options.model_copy(update={**keys, "statistic": "quantile"}))
        return Column(quantile, sign, options.above) if upper else Column(quantile, -sign, options.below)


class Design:
    """Measures the objective and each limit of each constraint, on the model's stored draws."""

    def __init__(self, model: Answerer, request: OptimumRequest, confidence: float) -> None:
        self.model, self.box = model, Box(model.space, request)
        shared = {name: getattr(request, name) for name in Options.model_fields} | {"seed": None, "runs": None}

        def options(field: str, quantity: Quantity, **own: Any) -> OutputOptions:
            own |= {"rel_tol": None, "abs_tol": None} if quantity.rel_tol or quantity.abs_tol else {}
            output = model.bundle.model.output_named(quantity.output, f"{field}.output")
            asked = OutputOptions(**{**shared, **own, **quantity.keys, "output": output})
            return asked.model_copy(update={"confidence": confidence})  # It may be higher than a request can ask.

        key, asked = request.objective
        self.objective = Criterion(options(key, asked))
        if asked.observations:
            self.objective = Evidence(self.objective.options, asked.observations)
        self.constraints = [
            Criterion(options(f"subject_to[{i}]", each, abs_tol=None)) for i, each in enumerate(request.subject_to)
        ]
        self._stated = [Column(self.objective, 1 if key.startswith("min") else -1)]
        for criterion, constraint in zip(self.constraints, request.subject_to, strict=True):
            self._stated += [Column(criterion, *limit) for limit in constraint.limits]
        self.columns = [column.as_quantile(request.runs) for column in self._stated]
        self.samples = 0
        self.failure: EvaluationError | None = None  # the first

    def restate(self, screened: Measured) -> bool:
        """Goes back to the probability where its quantile meets an atom, and so is the flatter. Says whether it did."""
        before = list(self.columns)
        for index, values in enumerate(screened.values.T):
            values = np.append(values[np.isfinite(values)], 0.0)
            if len(np.unique(values)) < len(values):
                self.columns[index] = self._stated[index]
        return self.columns != before

    def measure(self, points: Floats) -> Measured:
        rows, shape = self.box.rows(points), (len(points), len(self.columns))
        found = Measured(np.full(shape, np.nan), np.zeros(shape), np.ones(len(points), dtype=bool))
        defined = np.arange(len(points))
        for index, (criterion, sign, limit) in enumerate(self.columns):
            numbers = Numbers(*self._where_defined(criterion, rows[defined]))
            value, end = criterion.scaled([numbers.estimate, numbers.upper if sign > 0 else numbers.lower])
            # Where no draw crosses a threshold, the interval says nothing of the noise near the limit.
            flat = np.isin(numbers.estimate, (0, 1)) & (criterion.options.statistic == "probability")
            found.values[defined, index] = sign * (value - (0 if limit is None else criterion.scaled(limit)))
            found.noise[defined, index] = np.where(flat, 0.0, np.abs(end - value))
            found.certified[defined] &= numbers.certified == 1
            self.samples += int(np.nansum(numbers.samples))
            defined = defined[np.isfinite(value)]
        return found

    def _where_defined(self, criterion: Criterion, rows: Floats) -> Floats:
        """All points at once where that is quicker; and else, or if one of them fails, one by one."""
        if len(rows) == 1 or (len(rows) and self.model.bundle.model.cheap and criterion.batched):
            checkpoint()
            try:
                with finite_arithmetic():
                    return criterion.numbers(self.model, rows)
            except UpstreamError:
                raise
            except EvaluationError as error:
                self.failure = self.failure or error
        table = np.full((len(Numbers._fields), len(rows)), np.nan)
        for point in range(len(rows)) if len(rows) > 1 else ():
            table[:, [point]] = self._where_defined(criterion, rows[[point]])
        return table
