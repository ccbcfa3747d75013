"""The stored control-variate bank of a family of integrands.

With controls Y of known means, E[f] = c . E[Y] + E[f - c . Y] for any coefficients c. The bank stores Y on a
query's draws, and replicates of E[Y] from many more. A query fits c on some draws, and averages the rest on others.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from rbcv_core.estimation.integrands import Integrand
from rbcv_core.estimation.intervals import Multiplier
from rbcv_core.records import Array, Floats, Integers, Record
from rbcv_core.sampling.streams import WIDENED_SOBOL_DIMENSIONS, Draws, Key, Stream, independent

_UNKNOWN_SKEWNESS = 10.0  # for an integrand that was not calibrated: so much that it gets the full least sample


class Controls(Record):
    """Orthonormal combinations of the integrands that the greedy picked, called the sources.

    The first `coordinates` controls are coordinates of the draw instead, whose means are known exactly.
    """

    size: int  # the surrogate size at which the sources are evaluated
    coordinates: int
    picks: list[tuple[int, int]]  # (source, column), where a source's columns are its cases' components in turn
    centre: Array  # (I,)
    whitening: Array  # (I, I), upper triangular
    limit: float | None = None  # where the controls are clipped, in their standard deviations

    def __len__(self) -> int:
        return len(self.centre)

    def at(self, sources: Sequence[Integrand], points: Floats) -> Floats:
        """Shape (draws, 1 + I): a column of ones, then the controls."""
        values = [source.approximate(points, self.size).reshape(len(points), -1) for source in sources]
        raw = np.column_stack([points[:, : self.coordinates], *(values[i][:, j] for i, j in self.picks)])
        controls = (raw - self.centre) @ self.whitening
        if self.limit:
            controls[:, self.coordinates :] = controls[:, self.coordinates :].clip(-self.limit, self.limit)
        return np.column_stack([np.ones(len(points)), controls])


class Plan(Record):
    """One round of sampling.

    With `corrections`, it has two levels: `samples` draws at the `coarse` size, and that many other draws of
    the difference to the `fine` size. Without, every draw is evaluated and bounded at the `fine` size.
    """

    method: Literal["bank", "direct"]
    samples: int
    coarse: int
    fine: int
    corrections: int = 0

    @property
    def unbounded_size(self) -> int:
        """For the draws that need no bound."""
        return self.coarse if self.corrections else self.fine


class Calibration(Record):
    """What the held-out queries showed about one statistic. Each array has a value for each of the family's entries."""

    residual: Multiplier
    correction: Multiplier
    use_controls: Array
    heavy_tailed: Array  # Its residual would need more than a modest multiplier.
    worst_residual: Array  # the largest ratio of the residual's standard deviation to the integrand's
    worst_skewness: Array  # of the integrand itself
    widest_range: Array  # of the values of one query
    bank_factor: float = 1.0  # Widens the bank's part: for a black box's far tails, and in bundles of format 1.

    def of(self, entries: Integers) -> "Calibration":
        return self.replaced(**{name: value[entries] for name, value in self if isinstance(value, np.ndarray)})

    @cached_property
    def all_use_controls(self) -> bool:
        return bool(self.use_controls.all())

    @cached_property
    def any_heavy_tailed(self) -> bool:
        return bool(self.heavy_tailed.any())


class BankDraws(NamedTuple):
    """The draws of one round with the bank, grouped so that it takes two calls to the model."""

    coarse: Floats  # evaluated without bounds: the fit points; with two levels also the test and correction points
    fine: Floats  # evaluated with bounds: the correction points; with one level the test points
    test: Draws
    fine_weights: Floats


class Bank(Record):
    seed: int
    widen: bool  # of independent draws
    widen_sobol: bool
    controls: Controls
    fit_points: Array  # (fit samples, dimension)
    pseudo_inverse: Array  # (1 + I, fit samples): turns values at the fit points into coefficients
    test: Draws
    test_controls: Array  # (test draws, 1 + I)
    products: Array  # (replicates, 1 + I, 1 + I): each replicate's means of products of controls
    replicate_samples: int
    first: Plan  # what a query does before anything is known about it
    direct_samples: int  # the least that direct sampling starts with
    calibrations: dict[str, Calibration]
    sharpening: float = 1.0  # So many times wider would the means' error be from their draws alone, with no polynomial.

    @property
    def draws_behind_means(self) -> int:
        return len(self.products) * self.replicate_samples

    def calibration(self, statistic: str) -> Calibration:
        """For a statistic that the build did not know, one that sends every entry to direct sampling."""
        return self.calibrations[statistic] if statistic in self.calibrations else self._uncalibrated()

    def _uncalibrated(self) -> Calibration:
        known = next(iter(self.calibrations.values()))
        skewness = np.full(len(known.worst_skewness), _UNKNOWN_SKEWNESS)
        return known.replaced(use_controls=np.zeros_like(known.use_controls), worst_skewness=skewness)

    def for_direct(self, statistic: str, dimension: int) -> "Bank":
        """These settings, for sampling another kind of integrand directly."""
        changes = {
            "calibrations": {statistic: self._uncalibrated().of(np.zeros(1, dtype=np.int64))},
            "fit_points": np.empty((0, dimension)),
            "widen_sobol": self.widen and dimension <= WIDENED_SOBOL_DIMENSIONS,
        }
        return self.replaced(**changes)

    def draws(self, plan: Plan, stage: int, seed: int | None = None) -> BankDraws:
        """The stored test draws, or fresh ones from a query's `seed`."""
        return self._first_draws if seed is None and not stage else self._draws(plan, stage, seed)

    @cached_property
    def _first_draws(self) -> BankDraws:
        """What every query's first round uses. Read-only, which lets a model keep what it derives from them."""
        draws = self._draws(self.first, 0, None)
        draws.coarse.flags.writeable = draws.fine.flags.writeable = False
        return draws

    def _draws(self, plan: Plan, stage: int, seed: int | None) -> BankDraws:
        dimension = self.fit_points.shape[1]
        test = Draws(points=self.test.points[: plan.samples], weights=self.test.weights[: plan.samples])
        if seed is not None:
            test = independent(Key(self.seed, Stream.TEST, seed, stage), plan.samples, dimension, widen=self.widen)
        if not plan.corrections:
            return BankDraws(self.fit_points.copy(), test.points.copy(), test, test.weights)
        extra = self.correction_draws(plan, stage, seed)
        return BankDraws(
            np.concatenate([self.fit_points, test.points, extra.points]), extra.points, test, extra.weights
        )

    def correction_draws(self, plan: Plan, stage: int, seed: int | None) -> Draws:
        key = Key(self.seed, Stream.CORRECTION, seed, stage)
        return independent(key, plan.corrections, self.fit_points.shape[1], widen=self.widen)
