"""The queries on which one bank is trained, and their values on the greedy's draws."""

import bisect
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from rbcv_core.errors import BuildError
from rbcv_core.estimation.integrands import Integrand
from rbcv_core.estimation.statistics import Statistic
from rbcv_core.records import Flags, Floats, Integers
from rbcv_core.sampling.streams import WIDENED_SOBOL_DIMENSIONS, Draws
from rbcv_offline.bank.calibration import rough_entries
from rbcv_offline.context import BuildContext
from rbcv_offline.spec.settings import BankSettings

_LARGEST_VALUE = 1e140  # The sum of many squares must stay finite.
_TRIAL_QUERIES, _TRIAL_DRAWS = 16, 64  # for choices that need only be roughly right
_REPRESENTATIVES = 32  # entries that the greedy sees. Its work grows with them, and many entries have a low rank.
# Beyond so many deviations, a bounded output has less than so many times its share of the variance; a normal one has 8.
_FAR, _FAR_EXCESS = 2.5, 5.0
_FLAT_ONE_IN = 32  # draws with the same value make a flat part. Rounding alone ties far fewer.


@dataclass(frozen=True)
class Family:
    """Integrands with the same dimension and entries. `importance` weighs their components."""

    label: str
    training: Sequence[Integrand]
    held_out: Sequence[Integrand]
    statistics: Sequence[Statistic]
    importance: tuple[float, ...] = (1.0,)
    coordinates: int = 0  # as `Controls.coordinates`
    least_sizes: tuple[int, int] = (0, 0)  # coarse and fine
    limit: float | None = None  # as `Controls.limit`
    smoothed: bool = False  # The integrands are means along lines, and their coordinates come in order of importance.

    @property
    def example(self) -> Integrand:
        return self.training[0]

    @property
    def main_component(self) -> int:
        return int(np.argmax(self.importance))


class TrainingValues(NamedTuple):
    draws: Draws
    size: int  # of the surrogate, for the controls
    cases: Integers  # the entries that stand for all
    values: Floats  # (draws, queries, cases, components)
    widest_range: Floats  # for every entry
    tame: Flags  # for every entry: at no query is what it has beyond those heavy-tailed
    flat: Flags  # for every entry: at some query it varies, and yet many draws give one value

    def tails_matter(self, component: int) -> bool:
        """Whether Sobol draws should be widened: if far draws carry much of some query's variance, or none is seen."""
        far, values = np.asarray((np.abs(self.draws.points) > _FAR).any(axis=1)), self.values[..., component]
        if self.draws.points.shape[1] > WIDENED_SOBOL_DIMENSIONS or not far.any():
            return False
        shares, shifted = self.draws.weights / self.draws.weights.sum(), (values - values[0]).reshape(len(far), -1)
        squares = (shifted - shares @ shifted) ** 2
        return bool((shares[far] @ squares[far] >= _FAR_EXCESS * shares[far].sum() * (shares @ squares)).any())


def training_values(family: Family, draws: Draws, size: int, picks: Integers, context: BuildContext) -> TrainingValues:
    """`picks` resample the draws."""
    trial = [query.approximate(draws.points, size) for query in family.training[:_TRIAL_QUERIES]]
    cases = _representatives(trial, family.main_component)

    def reduced(values: Floats) -> tuple[Floats, Floats, Flags, Flags]:
        if (largest := np.abs(values).max()) > _LARGEST_VALUE:
            raise BuildError(f"{family.label}: values reach {largest:.0e}, whose square overflows; rescale them")
        rough = rough_entries(values[..., family.main_component], cases, draws.weights, picks)
        return values[:, cases], np.ptp(values[..., 0], axis=0), rough, _partly_flat(values[..., 0])

    label, others = f"{family.label}: training", family.training[_TRIAL_QUERIES:]
    found = [*map(reduced, trial), *context.map(label, lambda f: reduced(f.approximate(draws.points, size)), others)]
    values, ranges, rough, flat = zip(*found, strict=True)
    of_entries = np.max(ranges, axis=0), ~np.any(rough, axis=0), np.any(flat, axis=0)
    return TrainingValues(draws, size, cases, np.stack(values, axis=1), *of_entries)


def _partly_flat(values: Floats) -> Flags:
    ordered, run = np.sort(values, axis=0), max(len(values) // _FLAT_ONE_IN, 2)
    return np.asarray((ordered[run:] == ordered[:-run]).any(axis=0) & (ordered[0] < ordered[-1]))


def _representatives(trial: list[Floats], component: int) -> Integers:
    """The entries that span the others best, at every query alike, by a pivoted QR factorisation."""
    if (count := trial[0].shape[1]) <= _REPRESENTATIVES:
        return np.arange(count)
    centred = [values[:_TRIAL_DRAWS, :, component] - values[0, :, component] for values in trial]
    scaled = np.concatenate([part / np.maximum(np.abs(part).max(axis=0), np.finfo(float).tiny) for part in centred])
    return np.sort(linalg.qr(scaled, mode="r", pivoting=True)[1][:_REPRESENTATIVES])


def coarse_size(family: Family, draws: Draws, settings: BankSettings) -> int:
    """The least size whose error varies no more than the controls are meant to leave."""
    sizes, queries = list(family.example.model.sizes), family.training[:_TRIAL_QUERIES]
    points = draws.points[:_TRIAL_DRAWS]
    if not settings.two_level:
        return sizes[-1]

    @functools.cache
    def values(index: int, size: int) -> Floats:
        return queries[index].approximate(points, size) * family.importance

    def close(index: int, size: int) -> bool:
        best = values(index, sizes[-1])
        left, whole = (part.var(axis=0).max(axis=1) for part in (values(index, size) - best, best))
        return bool((left * settings.variance_reduction <= whole).all())

    def enough(size: int) -> bool:
        return all(close(index, size) for index in range(len(queries)))

    return max(sizes[bisect.bisect_left(sizes, True, hi=len(sizes) - 1, key=enough)], family.least_sizes[0])
