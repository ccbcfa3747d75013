"""Finds a posterior's modes by Gauss-Newton steps from many starts at once."""

import itertools
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from rbcv_core.errors import EvaluationError
from rbcv_core.inference.posterior import STEP, Posterior, half_squares
from rbcv_core.records import Floats
from rbcv_core.sampling import streams
from rbcv_core.sampling.streams import Key

NEGLIGIBLE = 30.0  # A log density this far below the peak does not count.
SLIGHT = 14.0  # This far below the peak, it counts for less than a mixture's own error.
_MAX_ITERATIONS = 40
_CONVERGED = 1e-3
_MAX_STARTS = 512
_FAR, _UNUSUAL = np.array([-6.0, -4, 4, 6]), 0.01
_SCAN, _SURROGATE_SCAN, _HINTS = 4096, 128, 8


class Linearised(NamedTuple):
    """The residuals at some points, and the singular value decompositions of their Jacobians."""

    points: Floats  # (points, d)
    misfit: Floats  # (points,): the negative log density
    residuals: Floats  # (points, r)
    left: Floats  # (points, r, k)
    strengths: Floats  # (points, k)
    directions: Floats  # (points, k, d)

    def take(self, rows: ArrayLike) -> "Linearised":
        """By positions, or by a mask."""
        chosen = np.asarray(rows)
        positions = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        if chosen.dtype == bool and len(positions) == len(chosen):
            return self
        return Linearised._make([part.take(positions, axis=0) for part in self])

    def chance(self) -> float:
        """Of data so far from the model. If it is linear, twice the least misfit is chi-squared in the groups."""
        groups = self.residuals.shape[1]
        return float(special.chdtrc(groups, 2 * self.misfit.min())) if groups else 1.0

    def log_masses(self) -> Floats:
        return np.asarray(-self.misfit - 0.5 * np.log1p(self.strengths**2).sum(axis=1))


def joined(parts: list[Linearised]) -> Linearised:
    return parts[0] if len(parts) == 1 else Linearised._make(map(np.concatenate, zip(*parts, strict=True)))


@dataclass
class Search:
    """Keeps every point that it accepts: they later test whether a proposal reaches all of the posterior."""

    posterior: Posterior
    size: int
    budget: int
    spent: int = 0
    visited: list[Linearised] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    @property
    def _price(self) -> int:
        """Model evaluations for one point's Jacobian."""
        return (self.posterior.dimension + 1) * self.posterior.evaluations

    def linearise(self, points: Floats, *, tolerant: bool = True) -> Linearised:
        """With `tolerant`, a point where the model fails gets an infinite misfit: steps may overshoot its domain."""
        count, dimension = points.shape
        stencil = np.repeat(points[:, None], dimension + 1, axis=1)
        stencil[:, np.arange(1, dimension + 1), np.arange(dimension)] += STEP
        self.spent += count * self._price
        try:
            values = self.posterior.residuals(stencil.reshape(-1, dimension), self.size).reshape(
                count, dimension + 1, -1
            )
        except EvaluationError:
            if not tolerant:
                raise
            if count > 1:
                return joined([self.linearise(points[: count // 2]), self.linearise(points[count // 2 :])])
            return self.visited[0]._replace(points=points, misfit=np.full(1, np.inf))
        values = values.clip(-1e100, 1e100)
        residuals = values[:, 0]
        jacobians = (values[:, 1:] - residuals[:, None]).transpose(0, 2, 1) / STEP
        misfit = half_squares(points) + half_squares(residuals)
        return Linearised(points, misfit, residuals, *np.linalg.svd(jacobians, full_matrices=False))

    def modes(self, key: Key) -> Linearised:
        """The modes that matter, the heaviest first. If there are several, more starts must find no others."""
        dimension = self.posterior.dimension
        origin = self.linearise(np.zeros((1, dimension)), tolerant=False)
        self.visited.append(origin)
        if not origin.residuals.size:
            return origin
        wanted = min(max(96 // (dimension + 1), 6), 48)
        count = min(wanted, self.budget // (8 * max(self._price, 1)))
        if count < 5:
            self.doubts.append("the budget allows too few starts to rule out other modes; raise max_samples")
        generator = key.generator()
        along = np.array([0.0, 3, -3, 6, -6])[: max(count, 1), None] * origin.directions[0, 0]
        found = self._descend(np.concatenate([along, _scattered(generator, count - len(along), dimension)]))
        if len(hints := self._hints(found, key)):
            found = _distinct(joined([found, self._descend(hints)]))
        if len(far := self._far_starts(found)):
            found = _distinct(joined([found, self._descend(far)]))
        known = 0
        while len(found.points) > 1 and _weighty(found) > known:
            known, count = _weighty(found), min(4 * count, (self.budget - self.spent) // (8 * max(self._price, 1)))
            if not wanted <= count <= 2 * _MAX_STARTS:
                self.doubts.append(f"the posterior has at least {known} modes, and the search cannot rule out more")
                break
            found = _distinct(joined([found, self._descend(_scattered(generator, count, dimension))]))
        return found

    def _far_starts(self, found: Linearised) -> Floats:
        """Out along each input, if the model is rough or the data surprising: a rare event may explain them better."""
        dimension = self.posterior.dimension
        rough = not self.posterior.shapes.isdisjoint(("kinked", "jumping"))
        count = len(_FAR) * dimension
        affordable = count <= _MAX_STARTS and 8 * count * self._price <= self.budget - self.spent
        if not (affordable and (rough or found.chance() < _UNUSUAL)):
            return found.points[:0]
        return np.asarray(_FAR[:, None, None] * np.eye(dimension)).reshape(count, dimension)

    def _hints(self, found: Linearised, key: Key) -> Floats:
        """Draws of the prior that fit the data far better than the modes found predict: a narrow one may be near."""
        posterior = self.posterior
        count = _SURROGATE_SCAN if self.size else _SCAN
        while (
            count * max(posterior.evaluations, 1) > (self.budget - self.spent) // 2
            or count * posterior.dimension > 1 << 20
        ):
            if (count := count // 2) < 16:
                return found.points[:0]
        points = 1.3 * streams.sobol(key._replace(stage=2), count, posterior.dimension).points
        self.spent += count * posterior.evaluations
        try:
            misfit = half_squares(points) + half_squares(posterior.residuals(points, self.size).clip(-1e100, 1e100))
        except EvaluationError:
            return found.points[:0]
        predicted = np.full(count, np.inf)
        for centre, least, _, _, strengths, directions in itertools.islice(zip(*found, strict=True), _HINTS):
            gaps = points - centre
            predicted = np.minimum(
                predicted, least + half_squares(gaps) + half_squares(gaps @ directions.T * strengths)
            )
        hinted = np.flatnonzero(misfit < predicted / 4 - 2)
        return np.asarray(points[hinted[np.argsort(misfit[hinted] / predicted[hinted])[:_HINTS]]])

    def _descend(self, starts: Floats) -> Linearised:
        current = self.linearise(starts)
        current = current.take(np.isfinite(current.misfit))
        if not len(current.points):
            return self.visited[0]
        # A step must beat the last three misfits, not just the last: the way to a mode follows a bent ridge.
        recent = np.repeat(current.misfit[:, None], 3, axis=1)
        damping, done = np.ones(len(recent)), []
        for _ in range(_MAX_ITERATIONS):
            self.visited.append(current)
            step, decrement = _gauss_newton(current)
            alone = ~_duplicated(current)
            moving = alone & (damping**2 * decrement > _CONVERGED)
            if (arrived := alone & ~moving).any():
                done.append(current.take(arrived))
            current, recent, damping = current.take(moving), recent[moving], damping[moving]
            if not len(damping) or self.spent + len(damping) * self._price > self.budget:
                break
            trial = self.linearise(current.points + damping[:, None] * step[moving])
            accepted = trial.misfit < recent.max(axis=1) - 1e-3 * damping * decrement[moving]
            improved = trial.misfit < current.misfit
            choice = np.arange(len(damping)) + len(damping) * accepted
            current = trial if accepted.all() else joined([current, trial]).take(choice)
            recent = np.column_stack([recent[:, 1:], current.misfit])
            damping = np.where(improved, np.minimum(2 * damping, 1.0), damping / 4)
        return _distinct(joined([*done, current]))


def _weighty(found: Linearised) -> int:
    masses = found.log_masses()
    return int(np.count_nonzero(masses > masses.max() - SLIGHT))


def _scattered(generator: np.random.Generator, count: int, dimension: int) -> Floats:
    """Starts that are stratified in each coordinate, and wider than the prior."""
    count = max(count, 0)
    strata = np.argsort(generator.random((count, dimension)), axis=0) + generator.random((count, dimension))
    return np.asarray((1 + 1.5 / np.sqrt(dimension)) * special.ndtri(strata / max(count, 1))).clip(-6, 6)


def _gauss_newton(at: Linearised) -> tuple[Floats, Floats]:
    """Each point's step, and its squared length in the posterior's local standard deviations."""
    strengths = at.strengths
    position = np.einsum("pkd,pd->pk", at.directions, at.points)
    target = strengths * (strengths * position - np.einsum("prk,pr->pk", at.left, at.residuals)) / (1 + strengths**2)
    step = np.einsum("pk,pkd->pd", target, at.directions) - at.points
    return step, 2 * half_squares(step) + 2 * half_squares(strengths * (target - position))


def _duplicated(at: Linearised) -> NDArray[np.bool_]:
    """Which points lie within two local standard deviations of a better one."""
    if len(at.points) == 1:
        return np.zeros(1, dtype=np.bool_)
    gaps = at.points[None] - at.points[:, None]
    distances = half_squares(gaps) + half_squares(gaps @ (at.directions * at.strengths[:, :, None]).transpose(0, 2, 1))
    rank = np.argsort(np.argsort(at.misfit, kind="stable"))
    return np.asarray(((np.maximum(distances, distances.T) < 2) & (rank[None] < rank[:, None])).any(axis=1))


def _distinct(found: Linearised) -> Linearised:
    masses = found.log_masses()
    order = np.argsort(-masses, kind="stable")
    found = found.take(order[masses[order] >= masses.max() - NEGLIGIBLE])
    return found.take(~_duplicated(found))
