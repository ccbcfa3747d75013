"""Puts draws on the rare sides of a statistic's cuts, and learns from each sample where they were too few.

The candidates are the Gaussians of the regions that a search found. A pilot sample fits them again, and gives them the
shares that minimise the variance. A round's mixture depends only on earlier draws, so its estimate has no bias.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rbcv_core.estimation.integrands import in_batches
from rbcv_core.estimation.rare_parts import RareParts
from rbcv_core.models.base import Bounded
from rbcv_core.records import Floats
from rbcv_core.risk.sample import Sample
from rbcv_core.risk.search import Side, Terrain
from rbcv_core.sampling.mixture import Gaussian, Mixture, log_ratios
from rbcv_core.sampling.regions import ENOUGH_DRAWS, Region, expected_draws, refitted
from rbcv_core.sampling.streams import Draws, Key

_BATCH_NUMBERS = 1 << 20  # of the draws, or their densities, that are held at once
_LEARNING_DRAWS = 2048  # in the events. More would sharpen no share.
_ITERATIONS = 12  # of the shares' fixed point. The variance is flat near its least.
_DEFENCE = 0.2  # of the components' draws stay with the regions' own Gaussians, which a fit may be narrower than.
_NARROWER = 0.4
_GUARDS = 0.15  # of them go to `Terrain.guards`
_SURVEYED = 0.5  # times as many again go to the rare parts that a survey found
_LEAST_SHARE = 0.02  # A fit with less only splits the Sobol points.
_STRAY = 0.05  # A draw with this share of an event's weight shows a region that has no Gaussian.
_LARGEST_LOG = 100.0  # of a ratio of densities, so that products of a few stay finite
_SAFETY = 4.0  # on the probability of a part that the draws do not reach


class Seen(NamedTuple):
    """The draws of a sample that fell in some event."""

    points: Floats
    values: Floats
    bounds: Floats
    weights: Floats
    counts: Floats  # how many draws each stands for


class Sampler:
    """For one integrand, whose last component is the value. If it is `weighted`, its first is a weight."""

    def __init__(self, terrain: Terrain, base_share: float, rare: RareParts) -> None:
        """Until its terrain is searched, the draws are plain, and the integrand may have many cases."""
        integrand = self.integrand = terrain.integrand
        self.terrain, self.mixture = terrain, Mixture(integrand.dimension, False, base_share=base_share)
        self.rare = rare  # Its regions belong to no side, so they keep the shares that their survey gave them.
        self.seen = Seen(np.empty((0, integrand.dimension)), *np.empty((4, 0)))

    @property
    def regions(self) -> list[Region]:
        return [region for regions in self.terrain.regions.values() for region in regions]

    def spread_evenly(self) -> None:
        """For a pilot. Each side gets as many draws, and so does each of its regions."""
        groups = [group for group in self.terrain.regions.values() if group]
        shares = [1 / len(groups) / len(group) for group in groups for _ in group]
        own = [region.gaussian for region in self.regions]
        # Beyond an edge at distance b the mass lies within 1 / b, so a narrower twin lands there twice as often.
        twins = [replace(gaussian, scales=np.minimum(gaussian.scales, _NARROWER)) for gaussian in own]
        self._mix(own + twins, np.array(shares + shares) / 2)

    def _mix(self, components: list[Gaussian], shares: Floats) -> None:
        if guards := self.terrain.guards():
            shares = np.append((1 - _GUARDS) * shares, np.full(len(guards), _GUARDS / len(guards)))
        shares = np.append(shares, _SURVEYED * np.array(self.rare.shares))
        components = components + guards + [region.gaussian for region in self.rare.regions]
        self.mixture = replace(self.mixture, components=components, shares=(shares / shares.sum()).tolist())

    def draw(self, key: Key, replicates: int, size: int, basis: int, sides: Sequence[Side]) -> Floats:
        """Scores, their bounds, weights and their bounds: shape (4, cases, replicates, size)."""
        integrand, tables, seen = self.integrand, [], []
        together = max(1, _BATCH_NUMBERS // (size * max(integrand.dimension, len(self.mixture.components))))
        for start in range(0, replicates, together):
            draws = self.mixture.in_blocks(key._replace(replicate=2 * start), min(together, replicates - start), size)
            tables.append(table := self._evaluated(draws := self.rare.without_poles(draws), basis))
            inside = np.zeros(table.shape[2], dtype=bool)
            for side in sides:
                inside |= side.margin(Bounded(table[0, 0], table[1, 0])) > 0
            seen.append(Seen._make((draws.points[inside], *table[:3, 0, inside], np.ones(inside.sum()))))
        self.seen = _thinned(Seen(*map(np.concatenate, zip(*seen, strict=True))), key.generator())
        for side in sides:
            self.terrain.met(side, self.seen.points, side.margin(self.seen) > 0)
        return np.concatenate(tables, axis=2).reshape(4, integrand.cases, replicates, size)

    def _evaluated(self, draws: Draws, basis: int) -> Floats:
        found = in_batches(lambda points: np.stack(self.integrand.evaluate(points, basis), axis=1), draws.points)
        table = np.zeros((4, self.integrand.cases, len(found)))
        table[0], table[1], table[2] = self.terrain.score(found[:, 0, :, -1].T), found[:, 1, :, -1].T, draws.weights
        if self.integrand.weighted:
            table[2:] = found[..., 0].transpose(1, 2, 0) * draws.weights
        return table

    def strays(self, side: Side, total: float) -> Floats:
        """Of the last sample, whose weights on that side add up to `total`; and the likeliest point met there."""
        heavy = (side.margin(self.seen) > 0) & (self.seen.weights > _STRAY * total)
        likeliest = self.terrain.likeliest.get(side)
        return np.vstack([self.seen.points[heavy], *([] if likeliest is None else [likeliest])])

    def adapt(self, interest: Floats) -> float:
        """Takes the mixture that would have served the last sample best, and gives sum(interest w_new w).

        That estimates the second moment of the weighted terms, for `interest`, the squares of the terms at `seen`.
        """
        own = [region.gaussian for region in self.regions]
        if not own or not (counted := interest * self.seen.weights**2 > 0).any():
            return 0.0
        points, _, _, weights, counts, interest = (part[counted] for part in (*self.seen, interest))
        # A weighted integrand's own factor stays as it is under another mixture.
        squares = counts * interest * weights**2 * np.exp(self.mixture.log_ratio(points).clip(max=_LARGEST_LOG))
        ratios = _ratios(own, points)
        defence = self._shares(ratios, squares)
        claims = ratios * defence
        claims *= (counts * weights * np.sqrt(interest) / np.maximum(claims.sum(axis=1), 1e-300))[:, None]
        fits = [refitted(own[k], points, claims[:, k]) for k in np.flatnonzero(defence > _LEAST_SHARE)]
        components = own + [fit for found in fits for fit in found]
        ratios = np.hstack([ratios, _ratios(components[len(own) :], points)])
        shares = self._shares(ratios, squares)
        shares[len(own) :] *= shares[len(own) :] > _LEAST_SHARE
        shares *= (1 - _DEFENCE) / shares.sum()
        shares[: len(own)] += _DEFENCE * np.sqrt(defence) / np.sqrt(defence).sum()  # The small ones may be unlucky.
        self._mix([components[k] for k in np.flatnonzero(shares)], shares[shares > 0])
        return float(squares @ np.exp(-self.mixture.log_ratio(points)))

    def _shares(self, ratios: Floats, squares: Floats) -> Floats:
        """Those that minimise sum(squares / q), where q is the mixture's density over the standard one.

        At the least, the derivatives sum(squares ratios / q^2) are equal. Each step multiplies a share by the root of
        its own, which never raises the sum. A floor keeps a region that the sample missed.
        """
        base, count = self.mixture.base_share, ratios.shape[1]
        shares = np.full(count, 1 / count)
        for _ in range(_ITERATIONS):
            densities = base + (1 - base) * (ratios @ shares)
            shares *= np.sqrt((squares / densities / densities) @ ratios) + 1e-150
            shares /= shares.sum()
        return np.asarray((1 - _LEAST_SHARE) * shares + _LEAST_SHARE / count)

    def unreached(self, side: Side, draws: int, probability: float) -> float:
        """The probability of the regions' own points that so many draws pass by, given the side's."""
        if not (regions := self.terrain.regions.get(side)):
            return 0.0
        points = np.concatenate([region.points for region in regions])
        masses = np.concatenate([np.full(len(r.points), r.probability / len(r.points)) for r in regions])
        total = float(
            masses[expected_draws(probability, draws, self.mixture.log_ratio(points)) < ENOUGH_DRAWS / 2].sum()
        )
        return _SAFETY * total


def _ratios(components: Sequence[Gaussian], points: Floats) -> Floats:
    return np.exp(log_ratios(components, points).clip(-700, _LARGEST_LOG)) if components else np.empty((len(points), 0))


def _thinned(seen: Seen, generator: np.random.Generator) -> Seen:
    """About `_LEARNING_DRAWS`, and every heavy one."""
    if len(seen.weights) <= 2 * _LEARNING_DRAWS:
        return seen
    chances = np.minimum(_LEARNING_DRAWS * (seen.weights / seen.weights.sum() + 1 / len(seen.weights)), 1.0)
    kept = generator.random(len(chances)) < chances
    return Seen(seen.points[kept], seen.values[kept], seen.bounds[kept], seen.weights[kept], 1 / chances[kept])


def pooled(tables: list[Floats], samplers: Sequence[Sampler], searched: bool, slack: float) -> list[Sample]:
    """For each case, the draws of all samplers together. Their weights must be on one scale."""
    table = np.concatenate(tables, axis=3)
    heaviest = max(sampler.mixture.heaviest for sampler in samplers)
    if weighted := samplers[0].integrand.weighted:
        heaviest = max(heaviest * table[2].sum() / tables[0][2].size, table[2].max())
    return [Sample(*table[:, case], not weighted, heaviest, searched, slack) for case in range(table.shape[1])]  # type: ignore[call-arg]
