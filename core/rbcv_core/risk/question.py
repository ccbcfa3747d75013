"""What the estimator of a threshold's statistics is asked."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from rbcv_core.estimation.integrands import Integrand, OutputIntegrand
from rbcv_core.estimation.rare_parts import NOTHING, RareParts
from rbcv_core.risk.statistics import RiskStatistic, Support
from rbcv_core.sampling.mixture import Mixture
from rbcv_core.sampling.streams import Key


class Question(NamedTuple):
    """`parts` are integrands whose weights add up to one law. With several cases, there is no search."""

    parts: Sequence[Integrand]
    statistic: RiskStatistic
    supports: Sequence[Support]  # for each case
    key: Key
    basis: int  # the surrogate's size to start with
    samples: int  # of the first round, unless a pilot sample tells better
    slack: float = 0.0  # the probability that the parts leave out
    rare: RareParts = NOTHING  # of their weights
    unreached: Callable[[Mixture, int], float] | None = None  # how far those may move the mean, beyond so many draws

    @property
    def price(self) -> int:
        """Runs of the model for one draw of every part."""
        return sum(part.evaluations for part in self.parts)

    def undefined(self) -> float:
        """The probability on which an output is undefined. Of a black box, it is known only after sampling."""
        part = self.parts[0]
        return part.undefined_parts()[0].probability if isinstance(part, OutputIntegrand) else 0.0
