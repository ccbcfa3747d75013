"""Smooths an output that bends or jumps, by integrating along lines (preintegration).

With z = b + t e and b orthogonal to the unit vector e, E[y(z)] = E[S(b)] for S(b) = E[y(b + t e) | b]. If the kinks and
jumps cross the lines, S is smooth in b and in the parameters, so controls serve it (Griewank, Kuo, Leovey and Sloan,
arXiv:1712.00920). Each line is cut where the output is not smooth, and S is estimated piece by piece with a rule whose
random shift is Phi(t). That estimate has the mean S(b) wherever the cuts fall: poor cuts or a poor e only add variance.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from rbcv_core.estimation.cuts import Cuts, flat_edges, sign_changes
from rbcv_core.estimation.integrands import OutputIntegrand, in_batches
from rbcv_core.estimation.rare_parts import RareParts, Witnesses
from rbcv_core.models.base import Bounded, Entries, Model
from rbcv_core.records import Array, Floats, Integers, Record
from rbcv_core.sampling.mixture import Mixture
from rbcv_core.sampling.population import RAREST
from rbcv_core.sampling.quadrature import densest, masses, shifted_rule
from rbcv_core.variables.laws import FARTHEST

_BATCH_NUMBERS = 1 << 19  # of the nodes' draws in one call to the model
_INSIDE = 0.5  # standard deviations between a cut and the point that gives its piece's level
_ROUND_OFF = 1e-11  # of a line's spread. A margin's own round-off moves its cut, by more than the bracket shows.
# The probability beyond a line's end, times what the output may grow from the last node on: as much as exp(4 t) does.
_BEYOND = 16 * special.ndtr(-FARTHEST)
_MANY_WITNESSES, _MOST_THINNING = 64, 4  # Each costs a line for every source. A region has at least four.
# From values at these multiples of a step, these weights give the middle one less its quintic interpolant.
_STENCIL, _MISFIT, _STEP = np.arange(-3.0, 4.0), np.array([-1, 6, -15, 20, -15, 6, -1]) / 20, 0.1


class Lines(Record):
    """How an output is smoothed."""

    basis: Array  # (dimension, dimension), orthogonal. Its last column is e; the others are in order of importance.
    nodes: list[int]  # for each piece of a line
    flat_sides: list[int]  # of a black box, as in `flat_edges`; a formula's cuts are read
    bisections: int = 0

    @property
    def runs(self) -> int:
        """For one line: the nodes, each piece's level, and the search for a black box's cuts."""
        return sum(self.nodes) + len(self.nodes) + len(self.flat_sides) * (1 + self.bisections)


class _Integrals(NamedTuple):
    """For each line."""

    mean: Floats
    bound: (
        Floats  # on what lies between the cuts and the true changes, where nodes hardly ever fall, and beyond the ends
    )
    spread: Floats  # the mean absolute deviation along it


class SmoothedIntegrand(OutputIntegrand):
    """The estimate of S for entries at one row of parameters. A point's coordinates are those of `lines.basis`."""

    def __init__(self, model: Model, entries: Entries, parameters: Floats, columns: Integers, lines: Lines) -> None:
        super().__init__(model, entries, parameters, columns)
        self.lines, self.evaluations = lines, lines.runs * len(entries)
        self.analytic = self.featureless = False
        self._plain = [OutputIntegrand(model, (entry,), parameters, columns) for entry in entries]

    def only(self, cases: Sequence[int]) -> Self:
        return type(self)(self.model, tuple(self.entries[i] for i in cases), self.parameters, self.columns, self.lines)

    def at(self, parameters: Floats) -> Self:
        return type(self)(self.model, self.entries, parameters, self.columns, self.lines)

    def approximate(self, points: Floats, size: int) -> Floats:
        return self.evaluate(points, size).values

    def evaluate(self, points: Floats, size: int) -> Bounded:
        rows = max(1, _BATCH_NUMBERS // (self.dimension * sum(self.lines.nodes)))
        table = in_batches(self._table, points, rows)
        return Bounded(table[..., :1], table[..., 1:2])

    @cached_property
    def smoothed_spread(self) -> Floats:
        """From the line through the origin."""
        return self._table(np.zeros((1, self.dimension)))[0, :, 2]

    def cuts(self, case: int, points: Floats) -> Cuts:
        plain, lines, bases = self._plain[case], self.lines, self._bases(points)
        if plain.readable:
            return sign_changes(lambda *at: plain.margins(self._draws(bases, *at)), len(bases), len(lines.nodes) - 1)
        return flat_edges(partial(self._values, case, bases), len(bases), lines.flat_sides, lines.bisections)

    def _bases(self, points: Floats) -> Floats:
        """A scout may lie beyond the inputs' reach in their own coordinates. Clipping would move it along its line."""
        bases = points[:, :-1] @ self.lines.basis[:, :-1].T
        return np.asarray(bases / np.maximum(np.abs(bases).max(axis=1, keepdims=True) / FARTHEST, 1.0))

    def _draws(self, bases: Floats, lines: Integers, distances: Floats) -> Floats:
        draws = bases[lines]
        draws += distances[:, None] * self.lines.basis[:, -1]
        return np.asarray(draws.clip(-FARTHEST, FARTHEST, out=draws))

    def _values(self, case: int, bases: Floats, lines: Integers, distances: Floats) -> Floats:
        return self._plain[case].approximate(self._draws(bases, lines, distances), 0)[:, 0, 0]

    def _along(self, case: int, points: Floats, distances: Floats) -> Floats:
        """At a row of distances along each point's line."""
        lines = np.repeat(np.arange(len(points)), distances.shape[1])
        return self._values(case, self._bases(points), lines, distances.ravel()).reshape(distances.shape)

    def _table(self, points: Floats) -> Floats:
        return np.array([self._integrals(case, points) for case in range(self.cases)]).transpose(2, 0, 1)

    def _integrals(self, case: int, points: Floats) -> _Integrals:
        """The rule takes only what differs from each piece's level, so a flat piece is exact."""
        cuts, counts = self.cuts(case, points), self.lines.nodes
        shifts = (special.ndtr(points[:, -1]) + 0.5) % 1  # Widened draws would otherwise crowd nodes onto the cuts.
        starts, ends = _pieces(cuts)
        rules = [shifted_rule(starts[:, k], ends[:, k], shifts, count) for k, count in enumerate(counts)]
        nodes, weights = (np.hstack(part) for part in zip(*rules, strict=True))
        margin = np.minimum(_INSIDE, (ends - starts) / 2)
        found = self._along(case, points, np.hstack([np.clip(0.0, starts + margin, ends - margin), nodes]))
        levels, values = np.hsplit(found, [len(counts)])
        shares = masses(starts, ends)
        likeliest = np.take_along_axis(levels, shares.argmax(axis=1)[:, None], axis=1)
        rest = np.vecdot(shares, levels - likeliest) + np.vecdot(weights, values - np.repeat(levels, counts, axis=1))
        mean = likeliest[:, 0] + rest
        deviations = np.abs(values - mean[:, None])
        spread, beyond = np.vecdot(weights, deviations), _BEYOND * (deviations[:, 0] + deviations[:, -1])
        return _Integrals(mean, _slivers(cuts, nodes, values) + beyond + _ROUND_OFF * spread, spread)

    def rare_parts(self, rare: RareParts, mixture: Mixture, draws: int, budget: int) -> RareParts | None:
        """What a survey of the output itself means for S. It keeps the witnesses that so many draws do not reach.

        If a region of probability p has the conditional probability q on a witness's line, such lines have the
        probability p / q. What is too narrow for the rule at a witness counts with p, as it does without lines.
        None if that takes more than `budget` runs.
        """
        found = RareParts(complete=rare.complete, evaluations=rare.evaluations, notes=rare.notes)
        if not (seen := rare.witnesses) or not len(seen.points):
            return found
        points = seen.points @ self.lines.basis
        distances = points[:, -1].copy()
        points[:, -1] = 1.0  # a usual shift
        covered = (np.abs(distances) < FARTHEST) & (seen.probabilities > RAREST)
        around = np.array([_piece_around(self.cuts(case, points), distances) for case in range(self.cases)])
        # A region that is no piece, as a steep term's, lies in the lines' tails. There, E[Phi(-|t|)] is at least q / 4.
        _, region, counts = np.unique(seen.probabilities, return_inverse=True, return_counts=True)
        tails = (4 * np.bincount(region, special.ndtr(-np.abs(distances))) / counts)[region]
        shares = np.minimum(masses(around[:, 0], around[:, 1]).min(axis=0), tails)
        shares = np.where(covered, np.maximum(shares, seen.probabilities), 1.0)
        moved = Witnesses(points, seen.values.copy(), seen.bounds, seen.probabilities / shares, seen.masses / shares)

        if not len(kept := np.flatnonzero(moved.draws_to_reach(mixture) > draws)):
            return found
        step = min(len(kept) // _MANY_WITNESSES + 1, _MOST_THINNING)
        kept = kept[np.argsort(region[kept], kind="stable")]
        rank = np.arange(len(kept)) - np.searchsorted(region[kept], region[kept])
        moved.masses[kept[rank % step == 0]] = np.add.reduceat(moved.masses[kept], np.flatnonzero(rank % step == 0))
        kept = kept[rank % step == 0]
        at = kept[covered[kept]]
        if (runs := len(at) * (self.evaluations + self.cases * len(_STENCIL))) > budget:
            return None
        if len(at):
            narrow = [self._narrow(i, points[at], distances[at], around[i][:, at]) for i in range(self.cases)]
            moved.values[at] = self.approximate(points[at], 0) + (shares[at] * narrow).T[..., None]
        seen = Witnesses._make(part[kept] for part in moved)
        return replace(found, witnesses=seen, evaluations=found.evaluations + runs)

    def _narrow(self, case: int, points: Floats, distances: Floats, piece: Floats) -> Floats:
        """The part of the output at these distances that its neighbours in the same piece do not show."""
        steps = np.minimum(_STEP, np.abs(piece - distances).min(axis=0) / (len(_STENCIL) / 2))
        values = self._along(case, points, distances[:, None] + steps[:, None] * _STENCIL)
        return np.asarray((values - values[:, :1]) @ _MISFIT)


def _pieces(cuts: Cuts) -> tuple[Floats, Floats]:
    """Their starts and ends, (lines, cuts + 1)."""
    far = np.full((len(cuts.low), 1), FARTHEST)
    edges = np.hstack([-far, (cuts.low + cuts.high) / 2, far])
    return edges[:, :-1], edges[:, 1:]


def _piece_around(cuts: Cuts, distances: Floats) -> tuple[Floats, Floats]:
    (starts, ends), lines = _pieces(cuts), np.arange(len(distances))
    piece = (ends[:, :-1] < distances[:, None]).sum(axis=1)
    return starts[lines, piece], ends[lines, piece]


def _slivers(cuts: Cuts, nodes: Floats, values: Floats) -> Floats:
    """Each bracket's probability, times the change between the nearest nodes outside it."""
    before = np.maximum((nodes[:, None] < cuts.low[..., None]).sum(axis=2) - 1, 0)
    after = np.minimum((nodes[:, None] <= cuts.high[..., None]).sum(axis=2), nodes.shape[1] - 1)
    changes = np.take_along_axis(values, after, axis=1) - np.take_along_axis(values, before, axis=1)
    return np.asarray(np.vecdot((cuts.high - cuts.low) / 2 * densest(*cuts), np.abs(changes)))
