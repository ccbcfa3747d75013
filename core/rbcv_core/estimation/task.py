"""What the estimator is asked."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rbcv_core.estimation.bank import Bank, Calibration, Plan
from rbcv_core.estimation.integrands import Integrand
from rbcv_core.estimation.planning import REPLICATES
from rbcv_core.estimation.rare_parts import NOTHING, RareParts
from rbcv_core.estimation.statistics import Statistic
from rbcv_core.records import Floats
from rbcv_core.sampling.mixture import Mixture
from rbcv_core.sampling.streams import Key, Stream


class Goal(NamedTuple):
    confidence: float
    rel_tol: float | None
    abs_tol: float | None
    max_samples: int
    of_rarer_side: bool = False  # For a probability p, `rel_tol` is relative to min(p, 1 - p).

    def tolerances(self, estimates: Floats) -> Floats | None:
        """Meeting either tolerance is enough."""
        if self.rel_tol is None and self.abs_tol is None:
            return None
        sizes = np.minimum(estimates, 1 - estimates) if self.of_rarer_side else np.abs(estimates)
        return np.maximum(self.abs_tol or 0.0, (self.rel_tol or 0.0) * sizes)


class Task(NamedTuple):
    integrand: Integrand
    statistic: Statistic
    bank: Bank
    calibration: Calibration  # of the integrand's cases
    sources: Sequence[Integrand]  # behind the bank's controls, for fresh draws
    seed: int | None = None
    use_controls: bool = True
    two_levels: bool = True  # Otherwise direct sampling bounds every draw.
    rare: RareParts = NOTHING
    smoothed: "Task | None" = None  # the same question along lines, which is tried first
    # For a polynomial's residual, whose tails are heavy although the output's were checked: in place of the checks of
    # its own tails, a direct round of n draws widens its error by 1 + allowance / sqrt(n).
    allowance: float = 0.0

    def key(self, stream: Stream, stage: int = 0, replicate: int = 0) -> Key:
        return Key(self.bank.seed, stream, self.seed, stage, replicate)

    @property
    def bank_mixture(self) -> Mixture:
        """What the controls' means came from."""
        return Mixture(self.integrand.dimension, self.bank.widen_sobol)

    def mixture(self, plan: Plan) -> Mixture:
        """What a plan's main draws come from. The smallest plans have no draw to spare for a component."""
        dimension, rare = self.integrand.dimension, self.rare
        if plan.method == "bank":
            return Mixture(dimension, self.bank.widen)
        regions = rare.regions if plan.samples >= 2 * REPLICATES else ()
        return Mixture(dimension, self.bank.widen_sobol, [region.gaussian for region in regions], rare.shares)
