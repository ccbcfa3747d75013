"""Whether a formula's moment is infinite because an input's tail is a power law.

A survey weighs what lies within the draws' reach. That misses exp(x) for a Student's x, and x times a tiny factor. So
the formula is followed along such an input's draw g to where only its growth counts. The mean of |y|^k is infinite if
|y|^k P(G > g) does not fall there.
"""

from collections.abc import Callable, Collection

import numpy as np
from scipy import special

from rbcv_core.estimation.integrands import OutputIntegrand
from rbcv_core.models.formula import FormulaModel
from rbcv_core.records import Flags, Floats, Integers
from rbcv_core.sampling.landscape import scouts
from rbcv_core.sampling.streams import Key
from rbcv_core.variables.space import Space

_LEVELS = np.array([2.0, 4.0, 6.5, 12.0, 17.0, 24.0, 37.0])  # of g. The farthest is used at which the input is modest:
_MODEST = 1e60
_NEARER = 0.98  # The growth is measured from this share of that level.
_FLAT = 0.999  # A growth of this share of the probability's fall is as fast, but for round-off.
_BISECTIONS = 12  # towards the level at which the formula overflows
_STARTS = 8  # scouts, at which the other inputs stay: one of them may switch the heavy one on
_MOST_NUMBERS = 1 << 22  # in the draws of one batch


def heavy_tail_checks(integrand: object, power: int, key: Key, sign: int = 0) -> list[tuple[Flags | bool, str]]:
    """The cases of a formula's output whose `power`-th moment is infinite, each with the reason.

    With a `sign`, only the values on that side of zero count.
    """
    if not isinstance(integrand, OutputIntegrand) or not isinstance(model := integrand.model, FormulaModel):
        return []
    if not model.space.power_tailed:
        return []
    row, entries = integrand.parameters, integrand.entries

    def log_sizes(draws: Floats) -> Floats:
        values = model.attempt(entries, row, draws)
        return power * np.log(np.maximum(sign * values, 0.0) if sign else np.abs(values))

    starts = scouts(key, _STARTS, model.space.dimension)
    return [*infinite_moments(model.space, row, model.features(entries).names, starts, log_sizes)]


@np.errstate(all="ignore")
def infinite_moments(
    space: Space, row: Floats, names: Collection[str], starts: Floats, log_sizes: Callable[[Floats], Floats]
) -> list[tuple[Flags, str]]:
    """The cases in which the mean of exp(`log_sizes`) is infinite, with a reason, for each such input among `names`.

    `log_sizes` maps draws to (draws, cases). The other inputs stay at each of the draws `starts`.
    """
    failed = []
    for name in filter(space.with_ancestors(names).__contains__, space.power_tailed):
        marginal, span = space.marginals[name], space.input_columns[name]
        distribution = marginal.at(space.values(row, starts[:1], marginal.names))
        levels = np.outer([-1, 1], _LEVELS)[..., None].repeat(marginal.size, axis=2)
        modest = np.abs(distribution(levels.reshape(-1, marginal.size))).reshape(levels.shape) < _MODEST
        farthest = (_LEVELS[:, None] * modest).max(axis=1).clip(_LEVELS[0]) * [[-1], [1]]
        columns, farthest = np.tile(np.arange(span.start, span.stop), 2), farthest.ravel()
        batches = np.array_split(np.arange(len(columns)), 1 + len(columns) * starts.size // _MOST_NUMBERS)
        cases = np.any([_grows(log_sizes, starts, columns[part], farthest[part]) for part in batches], axis=0)
        if cases.any():
            failed.append((cases, f"the tail of {name} is too heavy for this output: this moment is infinite"))
    return failed


def _grows(log_sizes: Callable[[Floats], Floats], starts: Floats, columns: Integers, levels: Floats) -> Flags:
    """For each case: whether it grows as fast as the probability falls, along any of `columns` at its level."""
    draws = np.tile(starts, (len(columns), 1))
    columns, levels = np.repeat(columns, len(starts)), np.repeat(levels, len(starts))

    def at(g: Floats) -> Floats:
        draws[np.arange(len(draws)), columns] = g
        return log_sizes(draws)

    def fast(g: Floats, sizes: Floats) -> Flags:
        fall = special.log_ndtr(-_NEARER * np.abs(g)) - special.log_ndtr(-np.abs(g))
        rise = sizes - at(_NEARER * g)
        return np.asarray((np.isfinite(rise) & (rise >= _FLAT * fall[:, None])).any(axis=0))

    found = fast(levels, sizes := at(levels))
    # An overflow may be that of a part alone, as in log(1 + exp(x)). So the growth is measured just before it.
    while (pending := (sizes == np.inf).any(axis=0) & ~found).any():
        case, near, far = int(pending.argmax()), np.zeros(len(levels)), levels
        for _ in range(_BISECTIONS):
            overflows = at(middle := (near + far) / 2)[:, case] == np.inf
            near, far = np.where(overflows, near, middle), np.where(overflows, middle, far)
        near = np.where(sizes[:, case] == np.inf, near, levels)
        found |= fast(near, at(near))
        sizes[:, case] = 0
    return found
