"""What the estimator is asked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from rbcv_core.estimation.bank import Bank, Calibration, Plan
from rbcv_core.estimation.integrands import Integrand
from rbcv_core.estimation.rare_parts import NONE, RareParts
from rbcv_core.estimation.statistics import Statistic
from rbcv_core.sampling.mixture import Mixture
from rbcv_core.sampling.streams import Key, Stream

DIRECT_REPLICATES = 32


@dataclass(frozen=True)
class Task:
    """What to estimate. `sources` gives the integrands behind the bank's controls, for fresh draws."""

    integrand: Integrand
    statistic: Statistic
    bank: Bank
    sources: Callable[[], Sequence[Integrand]]
    seed: int | None = None
    use_controls: bool = True
    two_levels: bool = True  # Otherwise direct sampling bounds every draw.
    anchors: int = 0  # leading coordinates of the draws that direct sampling may use as controls
    rare: RareParts = NONE

    @property
    def calibration(self) -> Calibration:
        return self.bank.calibrations[self.statistic.name]

    def key(self, stream: Stream, stage: int, replicate: int = 0) -> Key:
        return Key(self.bank.seed, stream, self.seed, stage, replicate)

    def mixture(self, plan: Plan) -> Mixture:
        """What a plan's main draws come from. The smallest plans have no draw to spare for a component."""
        dimension, rare = self.integrand.dimension, self.rare
        if plan.method == "bank":
            return Mixture(dimension, self.bank.widen)
        regions = rare.regions if plan.samples >= 2 * DIRECT_REPLICATES else ()
        return Mixture(dimension, self.bank.widen_sobol, [region.gaussian for region in regions], rare.shares)

    def evaluations(self, plan: Plan) -> int:
        """The model evaluations that a plan makes."""
        draws, controls = plan.samples + 2 * plan.corrections, 0
        if plan.method == "bank":
            draws += len(self.bank.fit_points)
            if self.seed is not None:
                controls = plan.samples * sum(source.evaluations for source in self.sources())
        return draws * self.integrand.evaluations + controls
