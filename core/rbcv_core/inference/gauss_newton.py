"""Gauss-Newton descents from many starts at once.

They minimise the misfit (|x|^2 + |r(x)|^2) / 2 of a standard draw x with residuals r. For the Jacobian J of r, the
Hessian is taken as H = I + J'J, and a *local standard deviation* is a length of 1 in the norm of H. A likelihood that
is no sum of squares gives `Working` residuals and a Jacobian anew at each point, and keeps its own misfit.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from rbcv_core.inference.explorer import NEGLIGIBLE, UNAFFORDABLE, Explorer
from rbcv_core.inference.posterior import STEP, half_squares, off_median
from rbcv_core.records import Floats, Integers

_MAX_ITERATIONS = 40
_CONVERGED = 1e-3  # the squared length of a last step, in local standard deviations
_HALTED = 1.0  # the same, of a step that a descent ended without taking
_SUFFICIENT = 1e-3  # Armijo's condition: the share of its predicted gain that a step must make
_MEMORY = 3  # A step must beat the worst of so many misfits, not just the last: the way to a mode follows a bent ridge.
_GROWTH, _SHRINKAGE = 2.0, 0.25  # of a step's length, after one that gained and one that did not
_SLIDES = 12  # With partners 1, 2, 4, ... places on, seven average 128 points; the rest make up for refused ones.
_SAME = 2.0  # Points within so many local standard deviations of each other lead to one optimum.


class Linearised(NamedTuple):
    """The residuals at some points, and their Jacobians as J = left diag(singular_values) directions."""

    points: Floats  # (points, d)
    misfit: Floats  # (points,): the negative log density
    residuals: Floats  # (points, r)
    left: Floats  # (points, r, k)
    singular_values: Floats  # (points, k)
    directions: Floats  # (points, k, d)
    predictions: Floats  # (points, r)
    weights: Floats  # (points, r): how fast the residuals move with those

    def take(self, rows: ArrayLike) -> "Linearised":
        """By positions, or by a mask."""
        chosen = np.asarray(rows)
        positions = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        if chosen.dtype == bool and len(positions) == len(chosen):
            return self
        return Linearised._make([part.take(positions, axis=0) for part in self])

    def chance(self) -> float:
        """Of data so far from the model. If it is linear, the squared `distance` is chi-squared in the groups."""
        groups = self.residuals.shape[1]
        return float(special.chdtrc(groups, self.distance() ** 2)) if groups else 1.0

    def distance(self) -> float:
        """From the data to what the model predicts, in standard deviations, at the best of the points."""
        return math.sqrt(2 * self.squares().min())

    def squares(self) -> Floats:
        """(|x|^2 + |r|^2) / 2, which under Gaussian noise of a known size is the misfit."""
        return half_squares(self.points) + half_squares(self.residuals)

    def log_masses(self) -> Floats:
        """Laplace's estimate of each point's part of the evidence: -misfit - log(det H) / 2."""
        return np.asarray(-self.misfit - 0.5 * np.log1p(self.singular_values**2).sum(axis=1))

    def halted(self) -> NDArray[np.bool_]:
        """Which points are no optima of the local fit: their descents ended at a jump, a kink or a sharp bend."""
        return np.asarray(_step(self)[1] > _HALTED)

    def rise(self, points: Floats) -> Floats:
        """(x - c)' H (x - c) / 2 for each of its own points c and each x of `points`: (own points, points)."""
        gaps = points[None] - self.points[:, None]
        scaled = self.directions * self.singular_values[:, :, None]
        return half_squares(gaps) + half_squares(gaps @ scaled.transpose(0, 2, 1))


class Optima(NamedTuple):
    """Distinct local optima, the heaviest first, and how many starts led to each."""

    at: Linearised
    hits: Integers

    def within(self, drop: float) -> "Optima":
        """Those whose log mass is at most `drop` below the heaviest's."""
        masses = self.at.log_masses()
        kept = masses >= masses.max(initial=-np.inf) - drop
        return Optima(self.at.take(kept), self.hits[kept])


def _joined(parts: list[Linearised]) -> Linearised:
    return parts[0] if len(parts) == 1 else Linearised._make(map(np.concatenate, zip(*parts, strict=True)))


def merged(parts: list[Optima]) -> Optima:
    at = _joined([part.at for part in parts])
    hits = _pooled(at, np.concatenate([part.hits for part in parts]))
    order = np.argsort(-at.log_masses(), kind="stable")
    order = order[hits[order] >= 0]
    return Optima(at.take(order), hits[order])


def jacobian_price(explorer: Explorer) -> int:
    """In model evaluations, at one point."""
    return max((explorer.posterior.dimension + 1) * explorer.posterior.evaluations, 1)


def linearise(explorer: Explorer, points: Floats, held: int | None = None) -> Linearised:
    """By forward differences, with no slope in a `held` coordinate. The misfit is infinite where the model fails."""
    values = _on_stencils(explorer, points)
    failed = np.asarray(np.isnan(values).any(axis=(1, 2)))
    if failed.any():
        moved = np.where(failed[:, None], off_median(points), points)
        points, again = moved, np.flatnonzero((moved != points).any(axis=1))
        values[again] = _on_stencils(explorer, points[again])
        failed = np.asarray(np.isnan(values).any(axis=(1, 2)))
        values[failed] = 0.0
    predictions = values[:, 0]
    jacobians = (values[:, 1:] - predictions[:, None]).transpose(0, 2, 1) / STEP
    if held is not None:
        jacobians[..., held] = 0.0
    if not explorer.posterior.noises:
        misfit, residuals, weights = half_squares(predictions), predictions, np.ones(predictions.shape)
    else:
        misfit, residuals, weights = explorer.posterior.working(predictions)
        jacobians *= weights[..., None]
        failed |= ~np.isfinite(misfit + half_squares(residuals) + half_squares(jacobians).sum(axis=1))
        jacobians[failed] = residuals[failed] = 0.0
    misfit = np.where(failed, np.inf, half_squares(points) + misfit)
    return Linearised(points, misfit, residuals, *np.linalg.svd(jacobians, full_matrices=False), predictions, weights)


def _on_stencils(explorer: Explorer, points: Floats) -> Floats:
    """The predictions at each point and one step along each axis: (points, 1 + d, r).

    A discrete input has no slope. A step that would change one is taken backwards and mirrored, or else not at all.
    """
    count, dimension = points.shape
    signs, posterior = np.ones(points.shape), explorer.posterior
    if discrete := count and posterior.model.space.discrete:
        forwards, backwards = (posterior.same_steps(_stencils(points, sign * signs)) for sign in (1, -1))
        signs = np.where(forwards, 1.0, np.where(backwards, -1.0, 0.0))
    values = explorer.predictions(_stencils(points, signs).reshape(-1, dimension))
    values = values.reshape(count, dimension + 1, posterior.groups)
    if discrete:
        values[:, 1:] = np.where(signs[..., None] < 0, 2 * values[:, :1] - values[:, 1:], values[:, 1:])
    return values


def _stencils(points: Floats, signs: Floats) -> Floats:
    dimension = points.shape[1]
    stencils = points[:, None].repeat(dimension + 1, axis=1)
    stencils.reshape(len(points), (dimension + 1) * dimension)[:, dimension :: dimension + 1] += STEP * signs
    return stencils


def descend(explorer: Explorer, starts: Floats, log_mass: float = -np.inf) -> Optima:
    """The optima to which `starts` lead.

    A descent is given up once twice its predicted gain would leave it negligible beside a known mode of `log_mass`.
    """
    current = linearise(explorer, starts)
    current = current.take(np.isfinite(current.misfit))
    recent = np.repeat(current.misfit[:, None], _MEMORY, axis=1)
    damping, hits = np.ones(len(recent)), np.ones(len(recent), dtype=np.int64)
    done = []
    for _ in range(_MAX_ITERATIONS):
        explorer.remember(current.points, current.misfit)
        step, decrement = _step(current)
        hits = _pooled(current, hits)
        alive = hits >= 0
        if log_mass > -np.inf:
            if not explorer.posterior.noises:  # Their misfits grow like logarithms, so gains exceed the prediction.
                alive &= current.log_masses() + decrement > log_mass - NEGLIGIBLE
            step = _data_first(current, step, decrement)
        moving = alive & (damping**2 * decrement > _CONVERGED)
        if (arrived := alive & ~moving).any():
            done.append(Optima(current.take(arrived), hits[arrived]))
        current, recent, damping, hits = current.take(moving), recent[moving], damping[moving], hits[moving]
        if not len(hits):
            break
        if explorer.affordable(jacobian_price(explorer)) < len(hits):
            explorer.fail(UNAFFORDABLE)
            break
        trial = linearise(explorer, current.points + damping[:, None] * step[moving])
        accepted = trial.misfit < recent.max(axis=1) - _SUFFICIENT * damping * decrement[moving]
        damping = np.where(trial.misfit < current.misfit, np.minimum(_GROWTH * damping, 1.0), _SHRINKAGE * damping)
        choice = np.arange(len(hits)) + len(hits) * accepted
        current = trial if accepted.all() else _joined([current, trial]).take(choice)
        recent = np.column_stack([recent[:, 1:], current.misfit])
    return merged([*done, Optima(current, hits)] if len(hits) or not done else done)


def descend_others(explorer: Explorer, starts: Floats, held: int) -> Linearised:
    """Where descents end that keep their `held` coordinate."""
    current, damping = linearise(explorer, starts, held), np.ones(len(starts))
    for _ in range(_MAX_ITERATIONS):
        step, decrement = _step(current)
        step[:, held], decrement = 0.0, decrement - current.points[:, held] ** 2
        rows = np.flatnonzero((damping**2 * decrement > _CONVERGED) & np.isfinite(current.misfit))
        if not len(rows):
            break
        trial = linearise(explorer, current.points[rows] + damping[rows, None] * step[rows], held)
        better = trial.misfit < current.misfit[rows]
        damping[rows] = np.where(better, np.minimum(_GROWTH * damping[rows], 1.0), _SHRINKAGE * damping[rows])
        choice = np.arange(len(starts))
        choice[rows[better]] = len(starts) + np.flatnonzero(better)
        current = _joined([current, trial]).take(choice)
    return current


def slid(explorer: Explorer, found: Optima) -> Optima:
    """Moves the descents that a jump has halted along it, towards its likeliest point.

    They all stand at the jump, with their irrelevant coordinates wherever the start left them. The midpoint of two
    stands there too, with half of that scatter; it replaces a point whose density it raises.
    """
    halted = found.at.halted()
    count = int(np.count_nonzero(halted))
    price = _SLIDES * explorer.posterior.evaluations + 3 * jacobian_price(explorer)
    if not count or explorer.affordable(count) < price:
        return found
    points = found.at.points[halted]
    density = explorer.log_density(points)
    for index in range(_SLIDES - 1 if count > 1 else 0):
        middles = (points + np.roll(points, 2**index % count or 1, axis=0)) / 2
        better = (trial := explorer.log_density(middles)) > density
        points, density = np.where(better[:, None], middles, points), np.where(better, trial, density)
    moved = linearise(explorer, _without_idle_coordinates(explorer, points, density))
    explorer.remember(moved.points, moved.misfit)
    return merged([Optima(found.at.take(~halted), found.hits[~halted]), Optima(moved, found.hits[halted])])


def _without_idle_coordinates(explorer: Explorer, points: Floats, density: Floats) -> Floats:
    """Sets to zero all coordinates whose zero alone raises the log `density`, if together they do so too."""
    kept = 1 - np.eye(points.shape[1])
    idle = np.array([explorer.log_density(point * kept) for point in points]) > density[:, None]
    trial = np.where(idle, 0.0, points)
    return np.where((explorer.log_density(trial) > density)[:, None], trial, points)


def _step(at: Linearised) -> tuple[Floats, Floats]:
    """Each point's step -H^-1 (x + J'r), and its squared length in local standard deviations."""
    s = at.singular_values
    position = np.einsum("pkd,pd->pk", at.directions, at.points)
    target = s * (s * position - np.einsum("prk,pr->pk", at.left, at.residuals)) / (1 + s**2)
    step = np.einsum("pk,pkd->pd", target, at.directions) - at.points
    informed = s * (target - position)
    return step, np.vecdot(step, step) + np.vecdot(informed, informed)


def _data_first(at: Linearised, step: Floats, decrement: Floats) -> Floats:
    """Only the step's part along the directions that the data fix, where that promises most of the gain.

    The rest pulls towards the prior's middle. That may cross a jump, and so halt a descent before it fits the data.
    """
    along = np.einsum("pkd,pd->pk", at.directions, step) * (at.singular_values > 1)
    most = ((1 + at.singular_values**2) * along**2).sum(axis=1) > decrement / 2
    return np.where(most[:, None], np.einsum("pk,pkd->pd", along, at.directions), step)


def _pooled(at: Linearised, hits: Integers) -> Integers:
    """A point near a better one hands its hits over to it, and gets -1."""
    if len(hits) < 2:
        return hits
    rise, order = at.rise(at.points), np.argsort(at.misfit, kind="stable")
    near = np.maximum(rise, rise.T) < _SAME**2 / 2
    leaders = order[near[:, order].argmax(axis=1)]
    while np.count_nonzero(leaders != leaders[leaders]):
        leaders = leaders[leaders]
    pooled = np.bincount(leaders, hits, len(hits)).astype(np.int64)
    return np.where(leaders == np.arange(len(hits)), pooled, -1)
