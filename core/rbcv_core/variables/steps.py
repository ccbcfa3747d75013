"""The margins by which a search finds the rare values of a discrete input.

Each is a function of the input's `score`, the standard normal variable in which its steps are measured. Of many
steps, only a few get a margin. Between those the input counts as steep, and is followed as a continuous one is.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from rbcv_core.records import Floats, Integers
from rbcv_core.variables.expressions import Expression, Values
from rbcv_core.variables.marginal import FEW_VALUES, Distribution, Marginal

_RARE = 0.1  # A value is a sliver if some value on each side of it is 1 / this times likelier.
_MOST_SLIVERS = 64  # Each takes a search of some 10 ms.
_NEVER = 40.0  # stands for the score of a step that is never, or always, taken

_Margin = Callable[[Distribution, Floats], Floats]


def step_margins(marginal: Marginal, score: Expression) -> list[Expression]:
    """`score` names the input and its ancestors."""

    def evaluate(margin: _Margin, values: Values) -> Floats:
        return margin(marginal.at(values), score.evaluate(values))

    margins = _margins(marginal, hierarchical=len(score.names) > 1) if marginal.law.discrete else []
    return [Expression(partial(evaluate, margin), marginal.size, score.names) for margin in margins]


def _margins(marginal: Marginal, *, hierarchical: bool) -> list[_Margin]:
    if (values := marginal.law.values) is None:
        if hierarchical:  # Each draw has a law of its own, with its own extremes.
            return [partial(_above_step, 1.0)]
        return [
            lambda law, s: _above_step(law.extremes[0] + 1, law, s),
            lambda law, s: _above_step(law.extremes[1], law, s),
        ]
    if len(values) <= FEW_VALUES:
        return [partial(_above_step, value) for value in values[1:]]
    steps = sorted({1, int(np.diff(values).argmax()) + 1, len(values) - 1})  # the first, the highest and the last
    slivers = [partial(_in_sliver, rank) for rank in range(_count_slivers(marginal))]
    return [*(partial(_above_step, value) for value in values[steps]), *slivers]


def _above_step(value: Floats | float, law: Distribution, score: Floats) -> Floats:
    """Positive where the input is at least `value`."""
    return np.asarray(score - np.clip(law.step_below(np.atleast_2d(value)), -_NEVER, _NEVER))


def _count_slivers(marginal: Marginal) -> int:
    """No slope leads to a rare value between likely ones. Weights that vary may make any value so rare."""
    if marginal.declared.law == "empirical":  # Its rows are equally likely.
        return 0
    if marginal.arguments[0].names:
        return FEW_VALUES - 1
    return min(int((_depths(marginal.at({})) < _RARE).sum()), _MOST_SLIVERS)


def _depths(law: Distribution) -> Floats:
    """For each inner value of a choice: its probability over the lesser of the greatest ones on its two sides."""
    scores = law.arguments[0]
    below, above = np.diff(special.ndtr(scores), prepend=0), -np.diff(special.ndtr(-scores), prepend=1)
    masses = np.where(scores < 0, below, above)
    left, right = np.maximum.accumulate(masses, axis=1), np.maximum.accumulate(masses[:, ::-1], axis=1)[:, ::-1]
    return np.where(masses > 0, masses / np.minimum(left, right), np.inf)[:, 1:-1]


def _in_sliver(rank: int, law: Distribution, score: Floats) -> Floats:
    """Positive where a choice takes the inner value that is `rank`-th by depth."""
    before: Integers = np.argsort(_depths(law), axis=1, kind="stable")[:, [rank]]
    low, high = (np.take_along_axis(law.arguments[0], before + i, axis=1).clip(-_NEVER, _NEVER) for i in (0, 1))
    return np.asarray(np.minimum(score - low, high - score))
