"""Builds the small reduced models of a system and of a finer one, and tests them on full solves.

The certified model of the coarse system says where to solve: at the sample that the small one fits worst (the
bi-fidelity idea). Each solve first tests the predicted shift, and then joins the bases.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rbcv_core.models.base import Entries, Model
from rbcv_core.models.comparison import ROUND_OFF, Comparison, GalerkinModel, confirmed
from rbcv_core.records import Floats
from rbcv_offline.basis.projection import OrthonormalRows
from rbcv_offline.basis.system import AffineSystem
from rbcv_offline.designs import Samples

# Errors of a predicted shift, as shares of the true one: that at which to stop, and the largest that gives an estimate.
_AIM, _USABLE = 0.15, 0.6
# A shift passes through zero, so its error is measured against at least this share of the usual shift.
_SMALLEST_SHIFT = 0.05
_SMALLEST_OUTPUT = 1e-3  # The same for an output, against its largest value.
_NO_SHIFT = 1e-6  # A shift below this share of the output is worth no further solves.
_STRAGGLERS = 0.1  # This share of the outputs may miss the aim: among many, some shift is always near zero.
_MAX_SIZE = 128  # A query's cost grows with the cube of this.


class Effort(NamedTuple):
    samples: int  # the most at which to solve
    tests: int  # how many in a row must be predicted


class Guide(NamedTuple):
    """Candidate samples, and the coarse system's outputs there, (outputs, samples)."""

    samples: Samples
    values: Floats

    @classmethod
    def of(cls, model: Model, samples: Samples) -> "Guide":
        return cls(samples, model.table(tuple(model.by_label), *samples, max(model.sizes)).T)

    def errors(self, model: GalerkinModel) -> Floats:
        found = model.values(tuple(model.functionals), *self.samples)[0]
        sizes = np.abs(self.values)
        scale = np.maximum(sizes, _SMALLEST_OUTPUT * sizes.max(axis=1, keepdims=True))
        return np.asarray(np.nan_to_num(np.abs(found - self.values) / np.where(scale > 0, scale, 1)))


class _Side:
    """One system and its growing basis."""

    def __init__(self, system: AffineSystem) -> None:
        self.system = system
        self.basis = OrthonormalRows(sparse.eye_array(system.unknowns, format="csr"))
        self.sizes = [0]  # after each sample
        self._lower = [np.empty((0, len(system.operators)))]

    def solve(self, parameters: Floats, draws: Floats, dual: str) -> tuple[Floats, list[Floats]]:
        """The outputs, (outputs, draws); and the solution and a dual solution at the first draw."""
        system, draws = self.system, draws[:, : self.system.space.dimension]
        solved = [system.solve(parameters, draw[None], (dual,)) for draw in draws]
        return system.measure(np.array([solution for solution, _ in solved]), parameters, draws).T, solved[0]

    def extend(self, vectors: list[Floats]) -> None:
        for vector in vectors:
            if self.basis.add(vector):
                rows = self.basis.rows
                self._lower.append(rows @ np.array([term @ rows[-1] for term in self.system.operators]).T)
        self.sizes.append(len(self.basis.rows))

    def model(self, checked_size: int = 0) -> GalerkinModel:
        rows, system = self.basis.rows, self.system
        return GalerkinModel(
            space=system.space,
            coefficients=system.coefficients,
            lower=np.concatenate(self._lower),
            load=rows @ system.loads.T,
            functionals=dict(zip(system.entries, system.functionals @ rows.T, strict=True)),
            checked_size=checked_size,
        )


class Compared(NamedTuple):
    comparison: Comparison
    resolved: list[str]
    exact: list[str]


def _parts(shifts: Floats) -> Floats:
    """Of shifts at an opposite pair, the even and the odd part: the small even one alone moves a mean."""
    return shifts if shifts.shape[-1] == 1 else shifts @ np.array([[0.5, 0.5], [0.5, -0.5]])


def compare(
    systems: tuple[AffineSystem, AffineSystem],
    guide: Guide,
    further: Floats,
    trial: Samples,
    effort: Effort,
    progress: Callable[[int, int | None], None],
) -> Compared:
    """`further` holds the finer system's further draws, (patterns, 1 or 2, columns); samples take them in turn.

    `trial` holds parameter values, and draws for each, at which the variances must settle. The comparison comes
    without draws.
    """
    base, finer = map(_Side, systems)
    outputs, same_mesh = tuple(systems[0].entries), bool(further.size)
    tried: list[int] = []
    records = []  # for each sample, (3, outputs, parts): the output's size, its shift, and the predicted shift

    def comparison(untested: int = 0) -> Comparison:
        first, second = (side.model(side.sizes[-1 - untested] if untested else 0) for side in (base, finer))
        return Comparison(base=first, finer=second)

    for step in range(effort.samples):
        progress(step, None)
        current = comparison()
        misfits = guide.errors(current.base)
        misfits[:, tried] = -1
        worst, sample = np.unravel_index(np.argmax(misfits), misfits.shape)
        tried.append(int(sample))
        parameters, draw = guide.samples.take([int(sample)])
        pattern = further[step % len(further)]
        draws = np.hstack([np.repeat(draw, len(pattern), axis=0), pattern])
        # One dual solution a sample, in the same basis, squares the error of the output that needs it most.
        values, vectors = base.solve(parameters, draw, outputs[worst])
        moved, finer_vectors = finer.solve(parameters, draws, outputs[worst])
        predicted = current.shift_table(outputs, parameters, draws).shifts[0, :, 0]
        records.append(np.broadcast_arrays(np.abs(values), _parts(moved - values), _parts(predicted)))
        if same_mesh:  # On one basis, the two reduction errors cancel better still.
            vectors = finer_vectors = [*vectors, finer_vectors[0]]
        base.extend(vectors)
        finer.extend(finer_vectors)
        errors, exact = _judged(np.array(records), effort.tests)
        predicts = step >= effort.tests and most((errors <= _AIM) | exact)
        shifted = tuple(itertools.compress(outputs, ~exact))
        if finer.sizes[-1] >= _MAX_SIZE or (predicts and _settled(comparison(effort.tests), shifted, guide, trial)):
            break
    progress(len(tried), len(tried))
    return Compared(
        comparison(effort.tests),
        [output for i, output in enumerate(outputs) if errors[i] <= _USABLE and not exact[i]],
        [output for i, output in enumerate(outputs) if exact[i]],
    )


def most(good: NDArray[np.bool]) -> bool:
    """Whether all outputs but a few stragglers are good."""
    return bool(np.count_nonzero(~good) <= _STRAGGLERS * len(good))


def _settled(comparison: Comparison, outputs: Entries, guide: Guide, trial: Samples) -> bool:
    """Whether the last vectors left the shifts as they were, so that queries can confirm their estimates."""
    if not outputs:
        return True
    whole, checked = comparison.moved(comparison.shift_table(outputs, *trial), "variance")
    usual = np.median(np.abs(whole), axis=1, keepdims=True)
    good = ~(np.abs(whole - checked) > _AIM * np.maximum(np.abs(whole), usual)).any(axis=1)
    if most(good) and comparison.relative:  # The guide has no further draws.
        base, finer = (side.values(outputs, *guide.samples) for side in (comparison.base, comparison.finer))
        whole, checked = (finer - base) / np.maximum(np.abs(base[0]), 1e-300)
        negligible = np.maximum(_SMALLEST_SHIFT * np.median(np.abs(whole), axis=1, keepdims=True), _NO_SHIFT)
        good &= ~np.isnan(confirmed(whole, checked, negligible)).any(axis=1)
    return most(good)


def _judged(records: Floats, tests: int) -> tuple[Floats, NDArray[np.bool]]:
    """For each output: the largest relative error of the last predictions, and whether no sample shifted it."""
    sizes, true, predicted = records.transpose(1, 0, 2, 3)
    sizes = np.maximum(sizes, 1e-300)
    shares = np.abs(true) / sizes
    floor = np.maximum(_SMALLEST_SHIFT * np.median(shares, axis=0), ROUND_OFF)
    errors = np.abs(predicted - true) / sizes / np.maximum(shares, floor)
    return errors[-tests:].max(axis=(0, 2)), shares.max(axis=(0, 2)) <= ROUND_OFF
