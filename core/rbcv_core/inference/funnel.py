"""Follows a posterior along an unknown noise scale s.

If the other inputs can fit most readings exactly, the density is a funnel: highest where s is least, but so narrow
there that its mass lies elsewhere. No descent ends at that mass, and no few Gaussians cover it. So each rung of a
ladder of scales gets its own fit and Laplace approximation, and one transport interpolates them.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from rbcv_core.inference.explorer import SLIGHT, Explorer
from rbcv_core.inference.gauss_newton import Linearised, descend_others, linearise
from rbcv_core.inference.posterior import Posterior, half_squares
from rbcv_core.inference.question import TargetName
from rbcv_core.inference.transport import Transport, prior
from rbcv_core.records import EPSILON, Array, Floats
from rbcv_core.sampling import streams
from rbcv_core.sampling.streams import Key

_REACH = 7.0  # of the first ladder, in standard deviations of the prior
_RUNGS = 24, 48  # of that, and of the second, which spans its heavy rungs
# Fitting p of N readings lowers the mode of log s by p / sqrt(2 N) of its standard deviations. From the first of
# these on, a ladder is built; from the second, a mixture alone was seen to miss.
_SHIFT, _LARGE_SHIFT = 0.35, 1.0
_MARGIN = 1.15  # The transport's law of s is so much wider than the ladder's.
_STAGE, _TRIALS = 5, 512  # of the search's stream; and the draws that test the transport
_ASTRAY = 5.0  # A draw whose log density is so far below the Laplace fit's has left a ridge that bends.
_THIN = math.log(0.01)  # the log volume of a ridge that the prior's draws no longer make up for
_MOST_ASTRAY = 0.004  # the share of the draws that may leave so thin a ridge: about a first round's error
_REMEDY = "repeat some readings, or keep the noise's law away from 0"


class Funnel(Transport):
    """draw = c(t) + x + A' (diag(scales(t)) - I) A x, with the `axes` A, for the point x without its `column`.

    That coordinate gives the draw t of s instead, by linear interpolation from `scores` to `rungs`.
    """

    column: int
    rungs: Array  # (rungs,): ascending
    scores: Array  # (rungs,): the normal score of the posterior's mass below each
    centres: Array  # (rungs, d)
    axes: Array  # (k, d)
    log_scales: Array  # (rungs, k)

    def at(self, t: Floats, table: Floats) -> Floats:
        return np.column_stack([np.interp(t, self.rungs, column) for column in table.T])

    def _stretched(self, x: Floats, log_scales: Floats) -> Floats:
        return np.asarray(x + (x @ self.axes.T * np.expm1(log_scales)) @ self.axes)

    def forward(self, posterior: Posterior, points: Floats) -> Floats:
        t = _continued(points[:, self.column], self.scores, self.rungs)[0]
        draws = self.at(t, self.centres) + self._stretched(points, self.at(t, self.log_scales))
        draws[:, self.column] = t
        return np.asarray(draws)

    def log_density(self, posterior: Posterior, draws: Floats) -> Floats:
        t = draws[:, self.column]
        log_scales = self.at(t, self.log_scales)
        points = self._stretched(draws - self.at(t, self.centres), -log_scales)
        points[:, self.column], slopes = _continued(t, self.rungs, self.scores)
        return np.asarray(np.log(slopes) - half_squares(points) - log_scales.sum(axis=1))


def _continued(x: Floats, xs: Floats, ys: Floats) -> tuple[Floats, Floats]:
    """The broken line through (xs, ys), whose end pieces go on; and its slope."""
    piece = (np.searchsorted(xs, x) - 1).clip(0, len(xs) - 2)
    slopes = (np.diff(ys) / np.diff(xs))[piece]
    return ys[piece] + slopes * (x - xs[piece]), slopes


class Followed(NamedTuple):
    transport: Funnel
    heaviest: Linearised  # the rung that stands for the funnel's mass among the modes


def follow(explorer: Explorer, mode: Floats, key: Key) -> Followed | None:
    """The deepest funnel at `mode`, if there is one. What cannot be followed is a failed check of `explorer`."""
    space, shifts = explorer.posterior.model.space, _shifts(explorer.posterior)
    # A ladder moves one draw, so s must depend on no other input.
    alone = [n for n in shifts if len(space.columns_of([n.name])) == space.widths[n.name] and shifts[n] > _SHIFT]
    name, found = max(alone, key=shifts.__getitem__, default=None), None
    if name:
        column = space.input_columns[name.name].start + (name.entry or 0)
        if len((rungs := _ladder(explorer, mode, column)).points) > 1:
            transport, heaviest = _transport(rungs, column), rungs.points[[np.argmax(rungs.log_masses())]]
            if _share_astray(explorer, transport, rungs, key) > _MOST_ASTRAY:
                explorer.fail(f"with little noise the posterior is a thin, bent ridge that the draws miss; {_REMEDY}")
            found = Followed(transport, linearise(explorer, heaviest))
            del shifts[name]
    if sum(shift**2 for shift in shifts.values()) > _LARGE_SHIFT**2:
        explorer.fail(f"the inputs can fit most readings exactly, which leaves the noise unresolved; {_REMEDY}")
    return found


def _shifts(posterior: Posterior) -> dict[TargetName, float]:
    counts = dict[TargetName, list[tuple[int, int]]]()
    for group in posterior.data.readings:
        if group.unknown:
            counts.setdefault(group.unknown, []).append((group.values.shape[1], group.count))
    totals = {name: np.sum(groups, axis=0) for name, groups in counts.items()}
    return {name: min(k, posterior.dimension - len(counts)) / math.sqrt(2 * n) for name, (k, n) in totals.items()}


def _ladder(explorer: Explorer, mode: Floats, column: int) -> Linearised:
    """The best fits near `mode`, at scales that span the posterior's mass, each with no slope in `column`."""
    low, high = min(-_REACH, mode[column]), max(_REACH, mode[column])
    for count in _RUNGS:
        starts = np.tile(mode, (count, 1))
        starts[:, column], step = np.linspace(low, high, count, retstep=True)
        rungs = descend_others(explorer, starts, column)
        masses = rungs.log_masses()
        rungs = rungs.take(masses > masses.max() - SLIGHT)
        if not len(rungs.points):
            break
        low, high = rungs.points[0, column] - step, rungs.points[-1, column] + step
    return rungs


def _transport(rungs: Linearised, column: int) -> Funnel:
    masses = special.softmax(rungs.log_masses())
    best = int(np.argmax(masses))
    # Only axes with a slope, since these have no part along `column`.
    axes = rungs.directions[best][rungs.singular_values[best] > math.sqrt(EPSILON) * rungs.singular_values[best, 0]]
    axes = axes if len(axes) else np.zeros((1, rungs.points.shape[1]))
    slopes = (rungs.directions * rungs.singular_values[..., None]) @ axes.T
    return Funnel(
        **dict(prior(rungs.points.shape[1])),
        column=column,
        rungs=rungs.points[:, column],
        scores=special.ndtri(np.cumsum(masses) - masses / 2) / _MARGIN,
        centres=rungs.points,
        axes=axes,
        log_scales=-np.log1p((slopes**2).sum(axis=1)) / 2,
    )


def _share_astray(explorer: Explorer, funnel: Funnel, rungs: Linearised, key: Key) -> float:
    """Of the funnel's draws: those that leave a ridge which is too thin for any other component to find."""
    points = streams.sobol(key._replace(stage=_STAGE), _TRIALS, explorer.posterior.dimension).points
    draws = funnel.forward(explorer.posterior, points)
    t = draws[:, funnel.column]
    fitted = -np.interp(t, funnel.rungs, rungs.misfit) - half_squares(np.delete(points, funnel.column, axis=1))
    thin = funnel.at(t, funnel.log_scales).sum(axis=1) < _THIN
    return float(np.mean(thin & (explorer.log_density(draws) < fitted - _ASTRAY)))
