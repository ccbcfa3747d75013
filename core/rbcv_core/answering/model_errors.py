"""How far the mesh, or the modes left out of a field, move a probability, a quantile or a CVaR.

Near the design point u the output is y(u) + g (t - t0), where t is the standard normal score along its gradient and
g the gradient's length. A finer model adds a shift m there, and further inputs add a variance v: it is then
y(u) + m + g (s t - t0), with s = sqrt(1 + v / g^2). So the score of a threshold goes from t to (t - m / g) / s.
That move is applied to the estimate's own reliability index, and Phi is not linearised.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import special

from rbcv_core.contract.answers import EstimatedModelError
from rbcv_core.contract.requests import StatisticOptions
from rbcv_core.errors import EvaluationError
from rbcv_core.estimation.estimates import Estimates
from rbcv_core.models.base import Model
from rbcv_core.models.discretisation import Move
from rbcv_core.records import Floats
from rbcv_core.risk.statistics import Cvar, Probability, Quantile, RiskStatistic, risk_statistic
from rbcv_core.storage.bundle import Bundle

_STEP = 1e-3  # of a difference, in standard deviations
_MANY = 10  # half-widths of a probability's interval, beyond which a model error gets a warning
_CURVE_LEVELS = (1e-3, 0.5, 1 - 1e-3)  # of the quantiles that stand for a whole distribution


class _Tangent(NamedTuple):
    draw: Floats  # (1, dimension)
    value: float
    slope: float  # g
    direction: Floats  # of the gradient, of unit length
    median: float  # the value at the origin

    @classmethod
    def at(cls, model: Model, entry: str, row: Floats, draw: Floats, size: int) -> "_Tangent":
        """Of the differences on the two sides the smaller counts, since a design point may lie at a jump."""
        steps = _STEP * np.eye(draw.size)
        draws = np.vstack([0 * draw, draw, draw + steps, draw - steps])
        median, value, *_ = values = model.approximate(entry, row, draws, size)
        ahead, behind = (values[2:].reshape(2, -1) - value) / _STEP
        gradient = np.where(np.abs(ahead) < np.abs(behind), ahead, -behind)
        slope = float(np.linalg.norm(gradient))
        return cls(draw, float(value), slope, gradient / (slope or 1.0), float(median))

    def scores(self, statistic: Probability) -> list[float]:
        """Of its two thresholds."""
        own = float(self.draw[0] @ self.direction)
        return [own + (threshold - self.value) / self.slope for threshold in (statistic.above, statistic.below)]


def _probit(low: float, high: float) -> float:
    """The z with Phi(z) = Phi(high) - Phi(low), from the tail that keeps its digits."""
    if low > -high:
        low, high = -high, -low
    if math.isinf(low):
        return high
    inner, outer = special.log_ndtr([high, low])
    return float(special.ndtri_exp(inner + np.log1p(-np.exp(outer - inner))))


def _change(statistic: RiskStatistic, estimate: float, tangent: _Tangent, move: Move) -> float:
    """The size of the move's effect on the statistic; NaN if there is no telling."""
    spread = math.hypot(tangent.slope, math.sqrt(move.variance))  # g s
    if isinstance(statistic, Quantile):
        return abs(move.shift + float(special.ndtri(statistic.level)) * (spread - tangent.slope))
    if isinstance(statistic, Cvar):
        mean_score = math.exp(-(special.ndtri(statistic.tail) ** 2) / 2) / math.sqrt(2 * math.pi) / statistic.tail
        return abs(move.shift + statistic.sign * mean_score * (spread - tangent.slope))
    if not any(move):
        return 0.0
    if not isinstance(statistic, Probability) or not tangent.slope or not 0 < estimate < 1:
        return math.nan
    scores = tangent.scores(statistic)
    step = _probit(*((tangent.slope * score - move.shift) / spread for score in scores)) - _probit(*scores)
    rarer, step = (estimate, step) if estimate < 0.5 else (1 - estimate, -step)
    return abs(float(special.ndtr(special.ndtri(rarer) + step)) - rarer)


def _score(statistic: RiskStatistic, estimate: float, centre: _Tangent) -> float:
    """How far along the gradient at the origin the threshold lies."""
    if isinstance(statistic, Probability):
        nearer = min(centre.scores(statistic), key=abs)
        return math.copysign(special.ndtri(estimate), nearer) if 0 < estimate < 1 else 0.0
    return float(-special.ndtri(statistic.cuts[0].tail) * statistic.score(np.ones(1))[0])


def risk_error(
    bundle: Bundle, row: Floats, entry: str, statistic: RiskStatistic, estimate: float, draw: Floats | None
) -> EstimatedModelError | None:
    """`draw` is the design point. Without one, it is sought along the gradient at the origin."""
    if (errors := bundle.discretisation) is None:
        return None
    model, size, found = bundle.model, bundle.bank_for(entry).bank.first.coarse, {}
    with suppress(EvaluationError):
        if draw is None:
            centre = _Tangent.at(model, entry, row, np.zeros((1, model.space.dimension)), size)
            draw = centre.direction[None] * _score(statistic, estimate, centre) if centre.slope else centre.draw
        tangent = _Tangent.at(model, entry, row, draw, size)
        unit = model.space.to_unit(row)
        for source, moves in errors.moves(entry, row, unit, draw, tangent.value - tangent.median).items():
            changes = [_change(statistic, estimate, tangent, move) for move in moves]
            found[source] = max(changes) if changes and math.isfinite(sum(changes)) else None
    return EstimatedModelError(**found)


def noted_error(
    bundle: Bundle, row: Floats, entry: str, options: StatisticOptions, found: Estimates, place: tuple[int, int]
) -> EstimatedModelError | None:
    """That of one of the estimates. If it dwarfs a probability's interval, that estimate gets a warning."""
    statistic, (estimate, lower, upper) = risk_statistic(options), found.table[:3, *place].tolist()
    error = risk_error(bundle, row, entry, statistic, estimate, found.design_draws.get(place)) if statistic else None
    if not error or options.statistic != "probability":
        return error
    half_width, side = (upper - lower) / 2, "the probability" if estimate < 0.5 else "its complement"
    for source, size in error:
        if size and size > _MANY * half_width > 0:
            remedy = "refine the mesh" if source == "mesh" else "keep more modes of the field"
            found.warnings[place] = [
                *found.warnings.get(place, ()),
                f"the estimated {source} error, {size:.2g}, is {_rounded(size / half_width)} times the interval's "
                f"half-width, and {_rounded(size / min(estimate, 1 - estimate))} times {side}; to lower it, {remedy}",
            ]
    return error


def _rounded(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"


def curve_error(bundle: Bundle, row: Floats, entry: str) -> EstimatedModelError | None:
    """The largest among three quantiles, in the output's units."""
    if bundle.discretisation is None:
        return None
    errors = [dict(risk_error(bundle, row, entry, Quantile(level), 0.0, None) or ()) for level in _CURVE_LEVELS]
    sizes = {source: [error[source] for error in errors] for source in EstimatedModelError.model_fields}
    return EstimatedModelError(**{source: max(found) for source, found in sizes.items() if None not in found})
