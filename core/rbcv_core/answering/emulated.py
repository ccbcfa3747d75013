"""An opened bundle that has an emulator. Only a request with `runs` reaches the real model."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from rbcv_core.answering.answerer import Answerer, Reply, Request
from rbcv_core.answering.emulated_gradients import emulated_gradient
from rbcv_core.answering.emulated_statistics import EmulatedStatistics
from rbcv_core.answering.sensitivities import around_emulator, sobol_goal, unknown_indices
from rbcv_core.contract.answers import Answer
from rbcv_core.contract.names import Promise
from rbcv_core.contract.requests import Options, OutputOptions, PointOptions
from rbcv_core.errors import BundleError, EvaluationError, QueryError
from rbcv_core.estimation.estimates import Estimates
from rbcv_core.external.base import ExternalModel
from rbcv_core.models.base import Entries, Model
from rbcv_core.models.emulator import CorrectedModel, EmulatedModel
from rbcv_core.records import Flags, Floats
from rbcv_core.storage.bundle import Bundle

Asked = TypeVar("Asked", bound=Options)

_FREE_SAMPLES = 8192  # of the polynomial in a first round, as for any cheap model


def _with_model(bundle: Bundle, model: Model, **bank: Any) -> Bundle:
    """The same settings for sampling another model."""
    (stored,) = bundle.banks
    first = stored.bank.first.replaced(coarse=min(model.sizes), fine=max(model.sizes))
    no_points = np.empty((0, model.space.dimension))
    banks = [stored.replaced(bank=stored.bank.replaced(first=first, fit_points=no_points, **bank))]
    return bundle.model_copy(update={"model": model, "banks": banks})


class Emulated(Answerer):
    """As an `Answerer`, its model is the emulator."""

    def __init__(self, stored: Bundle, version: int, *, allow_code: bool = True) -> None:
        assert stored.emulator
        self.stored, self._allow_code = stored, allow_code
        self.model = EmulatedModel(space=stored.model.space, polynomials=stored.emulator.polynomials)
        super().__init__(_with_model(stored, self.model, direct_samples=_FREE_SAMPLES), version)
        self.statistics = EmulatedStatistics(stored.emulator, self.model, stored.defaults)
        self._views: tuple[Answerer, Answerer] | None = None

    def _opened(self) -> tuple[Answerer, Answerer]:
        """The real model is tried when it is first needed, and again after each failure."""
        if self._views is None:
            model, need = self.stored.model, "runs: this request needs the real model"
            if isinstance(model, ExternalModel) and not self._allow_code:
                message = f"a {self.stored.kind} model runs code or calls out, so it runs only with --allow-code"
                raise QueryError(f"{need}, but {message}. Without `runs`, the emulator answers", "runs")
            try:
                model.require_unchanged()
            except (BundleError, EvaluationError) as error:
                raise QueryError(f"{need}, but {error}. Without `runs`, the emulator answers", "runs") from None
            both = _with_model(self.stored, CorrectedModel(space=model.space, emulated=self.model, real=model))
            self._views = Answerer(self.stored, self.version), Answerer(both, self.version)
        return self._views

    @property
    def real(self) -> Answerer:
        """Samples the real model alone."""
        return self._opened()[0]

    @property
    def corrected(self) -> Answerer:
        """Samples the real model's difference from the emulator."""
        return self._opened()[1]

    def run(self, function: Callable[[Answerer, Request], Reply], request: Request) -> Reply:
        if isinstance(request, Options) and request.guarantee == "proved" and not request.runs:
            raise QueryError("guarantee: an emulator proves nothing; give `runs`", "guarantee", "proved", "calibrated")
        try:
            return super().run(function, request)
        except QueryError as error:
            if error.field != "max_samples" or not getattr(request, "runs", None):
                raise
            raise QueryError(str(error).replace("max_samples", "runs"), "runs", error.value, error.allowed) from None

    def promise(self, options: Options) -> Promise:
        return options.guarantee if options.runs else "emulated"

    def is_dear(self, options: Options) -> bool:
        return bool(getattr(options, "runs", None)) and not self.stored.model.cheap

    def half(self, part: int) -> Answerer:
        return self

    def _estimates(self, rows: Floats, entries: Entries, options: OutputOptions) -> Estimates:
        if options.runs:
            return self._sampler(options)._estimates(rows, entries, budgeted(options))
        if options.is_risk:
            return super()._estimates(rows, entries, options)
        return self.statistics.moments(rows, entries, options)

    def _sampler(self, options: OutputOptions) -> Answerer:
        return self.real if options.is_risk or options.guarantee == "proved" else self.corrected

    def answers(self, rows: Floats, options: OutputOptions) -> list[Answer]:
        if not (isinstance(options, PointOptions) and options.gradient):
            return self._answers(rows, options)
        if options.runs:
            return self._sampler(options).answers(rows, budgeted(options))
        if options.is_risk:
            return super().answers(rows, options)
        answers = self._answers(rows, options)
        gradient = functools.partial(emulated_gradient, self.statistics, self.gradients, options)
        pairs = zip(answers, rows[:, None], strict=True)
        return [answer.model_copy(update={"gradient": gradient(answer, row)}) for answer, row in pairs]

    def sobol_indices(self, row: Floats, entry: str, groups: Flags, options: Options) -> Estimates:
        if options.runs:
            control = self.statistics.polynomial(row, entry)
            return around_emulator(self.real.bundle, row, entry, groups, budgeted(options), control)
        found = self.statistics.sobol_indices(row, entry, groups, sobol_goal(self.bundle, options))
        return found or unknown_indices(2 * len(groups), "the emulator's error is as large as the output's spread")


def budgeted(options: Asked) -> Asked:
    """For a model without an emulator, whose budget is `max_samples`."""
    return options.model_copy(update={"max_samples": options.runs, "runs": None})
