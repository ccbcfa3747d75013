"""The stored control-variate bank."""

from collections.abc import Sequence
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from rbcv_core.estimation.integrands import Integrand
from rbcv_core.estimation.intervals import Multiplier
from rbcv_core.records import Array, Floats, Record
from rbcv_core.sampling.streams import WIDENED_SOBOL_DIMENSIONS, Draws, Key, Stream, independent


class Controls(Record):
    """Orthonormal combinations of the integrands that the greedy picked, called the sources.

    The first `anchors` controls are coordinates of the draw instead, whose means are known exactly.
    """

    size: int  # the surrogate size at which the sources are evaluated
    anchors: int
    picks: list[tuple[int, int]]  # (source, component)
    centre: Array  # (I,)
    whitening: Array  # (I, I), upper triangular
    limit: float | None = None  # where the controls are clipped, in their standard deviations

    def __len__(self) -> int:
        return len(self.centre)

    def at(self, sources: Sequence[Integrand], points: Floats) -> Floats:
        """Shape (samples, 1 + I): a column of ones, then the controls."""
        values = [source.approximate(points, self.size) for source in sources]
        raw = np.column_stack([points[:, : self.anchors], *(values[i][:, j] for i, j in self.picks)])
        controls = (raw - self.centre) @ self.whitening
        if self.limit:
            controls[:, self.anchors :] = controls[:, self.anchors :].clip(-self.limit, self.limit)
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
    """What the held-out queries showed about one statistic."""

    residual: Multiplier | None  # None: too heavy-tailed for any modest multiplier
    correction: Multiplier
    worst_residual: float  # the largest ratio of the residual's standard deviation to the integrand's
    worst_skewness: float  # of the integrand itself
    use_controls: bool
    bank_factor: float = 1.0  # widens the bank's part, for the tails that its replicates did not reach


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
    solver: Array  # (1 + I, fit samples): turns values at the fit points into coefficients
    test: Draws
    test_controls: Array  # (test draws, 1 + I)
    products: Array  # (replicates, 1 + I, 1 + I): each replicate's means of products of controls
    replicate_samples: int
    first: Plan  # what a query does before anything is known about it
    direct_samples: int  # the least that direct sampling starts with
    reach: float  # the widest range of values that a training query had
    calibrations: dict[str, Calibration]

    def for_direct(self, statistic: str, dimension: int) -> "Bank":
        """These settings, for sampling another kind of integrand directly."""
        known = next(iter(self.calibrations.values()))
        calibration = known.replaced(use_controls=False, worst_skewness=10.0)
        changes = {
            "calibrations": {statistic: calibration},
            "fit_points": np.empty((0, dimension)),
            "widen_sobol": self.widen and dimension <= WIDENED_SOBOL_DIMENSIONS,
        }
        return self.replaced(**changes)

    @cached_property
    def first_draws(self) -> "BankDraws":
        """What every query's first round uses. Read-only, which lets a model keep what it derives from them."""
        draws = self.draws(self.first, 0)
        draws.coarse.flags.writeable = draws.fine.flags.writeable = False
        return draws

    def draws(self, plan: Plan, stage: int, seed: int | None = None) -> "BankDraws":
        """The stored test draws, or fresh ones from a query's `seed`."""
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
