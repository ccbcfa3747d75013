"""Importance sampling from the standard normal law together with Gaussians that lie where it is thin.

With the density q = sum_k share_k q_k, a draw z has the weight phi(z) / q(z). Half of the draws come from the base law,
so no weight is large, wherever the other components lie (Hesterberg 1995; Owen and Zhou 2000).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from rbcv_core.records import Floats
from rbcv_core.sampling import streams
from rbcv_core.sampling.streams import Draws, Key
from rbcv_core.variables.laws import FARTHEST

BASE_SHARE = 0.5


def reflections(axes: Floats) -> tuple[Floats, Floats, Floats]:
    """Householder reflections whose product, I - left right, has the columns flips[i] * axes[i] first."""
    count, dimension = axes.shape
    left, right, flips = np.zeros((dimension, count)), np.zeros((count, dimension)), np.ones(count)
    for i, axis in enumerate(axes):
        normal = axis - (axis @ left) @ right
        flips[i] = -1.0 if normal[i] > 0 else 1.0
        normal[i] -= flips[i]
        normal /= np.linalg.norm(normal)
        left[:, i] = 2 * (normal - left @ (right @ normal))
        right[i] = normal
    return left, right, flips


@dataclass(frozen=True, eq=False)
class Gaussian:
    """Has the standard deviation `scales[i]` along the unit vector `axes[i]`, and `rest` across all of them."""

    centre: Floats  # (d,)
    axes: Floats  # (k, d), orthonormal
    scales: Floats  # (k,)
    rest: float = 1.0

    @cached_property
    def _reflections(self) -> tuple[Floats, Floats, Floats]:
        return reflections(self.axes)

    def place(self, points: Floats) -> Floats:
        """Maps standard points. Their first coordinates go along the axes, where Sobol points are most even."""
        (left, right, _), x = self._reflections, self.rest * points
        x[:, : len(self.scales)] *= self.scales / self.rest
        return np.asarray(self.centre + x - (x @ right.T) @ left.T)


def log_ratios(components: Sequence[Gaussian], points: Floats) -> Floats:
    """log(q_k / phi) at each point, shape (points, components). Two matrix products serve all components."""
    centres, axes = np.array([c.centre for c in components]), np.concatenate([c.axes for c in components])
    squares, ratios, along, start = np.einsum("ij,ij->i", points, points), centres @ points.T, axes @ points.T, 0
    for c, row in zip(components, ratios, strict=True):
        t = along[start : (start := start + len(c.scales))]
        t -= (c.axes @ c.centre)[:, None]
        precision, volume = c.rest**-2, np.log(c.scales).sum() + (len(c.centre) - len(c.scales)) * math.log(c.rest)
        row *= precision
        row += (1 - precision) / 2 * squares + (precision - c.scales**-2) / 2 @ (t * t)
        row -= precision * (c.centre @ c.centre) / 2 + volume
    return np.asarray(ratios.T)


@dataclass(frozen=True)
class Mixture:
    """The base law, widened or not, and any `components`, which divide the other draws among them by `shares`."""

    dimension: int
    widen: bool
    components: Sequence[Gaussian] = ()
    shares: Sequence[float] = ()
    base_share: float = BASE_SHARE

    @property
    def base_scale(self) -> float:
        return streams.widening(self.dimension) if self.widen else 1.0

    @cached_property
    def _base(self) -> Gaussian:
        return Gaussian(np.zeros(self.dimension), np.empty((0, self.dimension)), np.empty(0), self.base_scale)

    @cached_property
    def _shares(self) -> Floats:
        """The base law's first."""
        others = (1 - self.base_share) * np.array(self.shares)
        return np.append(self.base_share, others) if self.components else np.ones(1)

    @property
    def heaviest(self) -> float:
        """The largest weight."""
        return float(self.base_scale**self.dimension / self._shares[0])

    def log_ratio(self, points: Floats) -> Floats:
        """log(q / phi)."""
        ratios = log_ratios([self._base, *self.components], points) + np.log(self._shares)
        top = ratios.max(axis=1)
        return np.asarray(top + np.log(np.exp(ratios - top[:, None]).sum(axis=1)))

    def sobol(self, key: Key, count: int) -> Draws:
        """One replicate. With components, each of count / 2 points serves the base law and one component."""
        if not self.components:
            return streams.sobol(key, count, self.dimension, widen=self.widen)
        standard = streams.sobol(key, count // 2, self.dimension + 1).points
        chosen = np.searchsorted(np.cumsum(self.shares)[:-1], special.ndtr(standard[:, -1]))
        placed = standard[:, :-1].copy()
        for k in np.unique(chosen):
            placed[chosen == k] = self.components[k].place(placed[chosen == k])
        points = np.concatenate([self.base_scale * standard[:, :-1], placed])
        return Draws(points=points.clip(-FARTHEST, FARTHEST), weights=np.exp(-self.log_ratio(points)))

    def in_blocks(self, key: Key, replicates: int, size: int) -> Draws:
        """Replicates, one after another, in which each law takes a run of consecutive Sobol points.

        Such a run is nearly as even as a whole net. A random offset rounds the runs' lengths without bias.
        """
        standard = streams.replicated_sobol(key, replicates, size, self.dimension)
        places = (
            np.arange(size) + key._replace(replicate=key.replicate + 1).generator().random((replicates, 1))
        ).ravel() / size
        chosen, points = np.searchsorted(np.cumsum(self._shares)[:-1], places), self.base_scale * standard
        for k, component in enumerate(self.components, 1):
            rows = np.flatnonzero(chosen == k)
            points[rows] = component.place(standard[rows])
        return Draws(points=points.clip(-FARTHEST, FARTHEST), weights=np.exp(-self.log_ratio(points)))
