"""What the estimator is asked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from rbcv_core.estimation.bank import Bank, Calibration, Plan
from rbcv_core.estimation.integrands import Integrand
from rbcv_core.estimation.statistics import Statistic
from rbcv_core.estimation.tails import probe_count
from rbcv_core.sampling.streams import Key, Stream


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

    @property
    def calibration(self) -> Calibration:
        return self.bank.calibrations[self.statistic.name]

    def key(self, stream: Stream, stage: int, replicate: int = 0) -> Key:
        return Key(self.bank.seed, stream, self.seed, stage, replicate)

    def evaluations(self, plan: Plan) -> int:
        """The model evaluations that a plan makes."""
        draws, controls = plan.samples + 2 * plan.corrections, 0
        if plan.method == "direct":
            draws += probe_count(self.integrand.dimension, plan.samples) * (2 if plan.fine else 1)
        else:
            draws += len(self.bank.fit_points)
            if self.seed is not None:
                controls = plan.samples * sum(source.evaluations for source in self.sources())
        return draws * self.integrand.evaluations + controls
