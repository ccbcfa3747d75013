"""An opened bundle that has an emulator. Only a request with `runs` reaches the real model."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from rbcv_core.answering.answerer import Answerer, Reply, Request
from rbcv_core.answering.distributions import Curve
from rbcv_core.answering.emulated_gradients import emulated_gradient
from rbcv_core.answering.emulated_posteriors import EmulatedPosteriors, budgeted, without_runs
from rbcv_core.answering.emulated_statistics import EmulatedStatistics
from rbcv_core.answering.guided import Guided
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
from rbcv_core.storage.bundle import Bundle, QueryDefaults

_POOR = 0.5  # of an output's spread: the error on the held-out runs
_TOO_POOR = "the emulator's error is over half of the output's spread; build with more emulator.runs"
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

    def __init__(self, stored: Bundle, version: int, *, allow_code: bool = True, searching: bool = False) -> None:
        """While `searching` for an optimum, a tail's estimate counts as certified if it is for the polynomial."""
        assert stored.emulator
        self.stored, self._allow_code, self._searching = stored, allow_code, searching
        self.model = EmulatedModel(space=stored.model.space, polynomials=stored.emulator.polynomials)
        budget = {"max_samples": QueryDefaults().max_samples}  # The stored one is for the real model.
        defaults = {
            name: getattr(stored, name).model_copy(update=budget) for name in ("defaults", "inference_defaults")
        }
        super().__init__(
            _with_model(stored.model_copy(update=defaults), self.model, direct_samples=_FREE_SAMPLES), version
        )
        self.posteriors = EmulatedPosteriors(self.bundle, version, lambda: self.guided.posteriors, searching=searching)
        self.statistics = EmulatedStatistics(stored.emulator, self.model, stored.defaults)
        self._views: tuple[Answerer, Answerer, Answerer] | None = None

    def _opened(self) -> tuple[Answerer, Answerer, Answerer]:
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
            both = _with_model(
                self.stored,
                CorrectedModel(space=model.space, emulated=self.model, real=model, emulator=self.stored.emulator),
                # A polynomial errs most in the tails, which a few plain draws would not reach.
                widen=True,
                widen_sobol=True,
            )
            guided = Guided(self.stored, self.version, self.bundle)
            self._views = Answerer(self.stored, self.version), Answerer(both, self.version), guided
        return self._views

    @property
    def real(self) -> Answerer:
        """Samples the real model alone."""
        return self._opened()[0]

    @property
    def corrected(self) -> Answerer:
        """Samples the real model's difference from the emulator."""
        return self._opened()[1]

    @property
    def guided(self) -> Answerer:
        """Samples the real model's tails and posteriors where the emulator finds them."""
        return self._opened()[2]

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
        return self if part else Emulated(self.stored, self.version, searching=True)

    def _estimates(self, rows: Floats, entries: Entries, options: OutputOptions) -> Estimates:
        if options.runs:
            found = _counting_runs(self._sampler(options)._estimates(rows, entries, budgeted(options)))
        elif options.is_risk:
            found = self._of_tails(super()._estimates(rows, entries, options))
        else:
            found = self.statistics.moments(rows, entries, options)
        return self._doubted(found, entries, options)

    def _doubted(self, found: Estimates, entries: Entries, options: OutputOptions) -> Estimates:
        """A CVaR is a mean too. Guided by a poor emulator, only the runs that miss the tail would pass their checks."""
        history, output = self.stored.build.emulator, self.model.by_label[entries[0]].output
        guided = options.runs and options.level and options.guarantee != "proved"
        if guided and history and history.errors[output][-1] > _POOR:
            found.uncertify(range(found.table.shape[2]), _TOO_POOR)
        if options.guarantee == "proved" or (options.is_risk and not (options.statistic == "cvar" and options.runs)):
            return found
        return self.statistics.doubted(found, entries, "mean" if options.is_risk else options.statistic)

    def _of_tails(self, found: Estimates) -> Estimates:
        """The polynomial's, as `as_emulated` gives a posterior's."""
        found.numbers.samples[:] = found.numbers.unseen_probability[:] = 0
        for place in () if self._searching else np.ndindex(found.table.shape[1], found.table.shape[2]):
            found.numbers.certified[place] = 0
            found.warnings[place] = without_runs(found.warnings.get(place, []))
        return found

    def _sampler(self, options: OutputOptions) -> Answerer:
        return self.real if options.guarantee == "proved" else self.guided if options.is_risk else self.corrected

    def distribution(self, row: Floats, entry: str, values: list[float] | None, count: int, options: Options) -> Curve:
        if not options.runs:
            curve = super().distribution(row, entry, values, count, options)
            return curve._replace(estimates=self._of_tails(curve.estimates))
        sampler = self.real if options.guarantee == "proved" else self.guided
        curve = sampler.distribution(row, entry, values, count, budgeted(options))
        return curve._replace(estimates=_counting_runs(curve.estimates))

    def answers(self, rows: Floats, options: OutputOptions) -> list[Answer]:
        if not (isinstance(options, PointOptions) and options.gradient):
            return self._answers(rows, options)
        return [self._with_gradient(row, options) for row in rows[:, None]]

    def _with_gradient(self, row: Floats, options: PointOptions) -> Answer:
        if options.runs:
            gradients, asked = self._sampler(options).gradients, budgeted(options)
            value = options.model_copy(update={"runs": gradients.for_value(asked).max_samples})
            answer = gradients.added(self._answers(row, value)[0], row, asked)
            gradient = {
                label: each.model_copy(update={"warnings": _in_runs(each.warnings)})
                for label, each in (answer.gradient or {}).items()
            }
            return answer.model_copy(update={"gradient": gradient})
        if options.is_risk:
            (answer,) = self._answers(row, self.gradients.for_value(options))
            return answer.model_copy(update={"gradient": self.gradients.added(answer, row, options).gradient})
        (answer,) = self._answers(row, options)
        found = emulated_gradient(self.statistics, self.gradients, options, answer, row)
        return answer.model_copy(update={"gradient": found})

    def sobol_indices(self, row: Floats, entry: str, groups: Flags, options: Options) -> Estimates:
        found: Estimates | None
        if options.runs:
            control = self.statistics.polynomial(row, entry)
            found = _counting_runs(around_emulator(self.real.bundle, row, entry, groups, budgeted(options), control))
        elif not (found := self.statistics.sobol_indices(row, entry, groups, sobol_goal(self.bundle, options))):
            return unknown_indices(2 * len(groups), "the emulator's error is as large as the output's spread")
        return self.statistics.doubted(found, (entry,), "variance")


def _in_runs(warnings: list[str]) -> list[str]:
    return [text.replace("max_samples", "runs") for text in warnings]


def _counting_runs(found: Estimates) -> Estimates:
    return replace(found, warnings={place: _in_runs(texts) for place, texts in found.warnings.items()})
