"""The posterior density of the standard draws, and the target whose mean is wanted."""

import itertools
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from rbcv_core.errors import EvaluationError, UpstreamError
from rbcv_core.inference.kernel_table import KernelLikelihood, KernelTable
from rbcv_core.inference.noise import Noise, Working, noises
from rbcv_core.inference.question import Data, Measurement, Readings, TargetName
from rbcv_core.inference.runs import Runs, Wanted
from rbcv_core.models.base import Bounded, Entries, Model
from rbcv_core.models.formula import input_formula
from rbcv_core.records import Flags, Floats
from rbcv_core.variables.enclosures import Encloser
from rbcv_core.variables.expressions import parse
from rbcv_core.variables.features import Features, read_features, without_terms

STEP = 1e-4  # of finite differences, in standard deviations of the prior
_MOST_RESIDUALS = 1 << 21  # in one table: 16 MB


def half_squares(x: Floats) -> Floats:
    squares: Floats = np.vecdot(x, x)
    return 0.5 * squares


def off_median(draws: Floats) -> Floats:
    """Moves each coordinate that is zero by its own part of `STEP`.

    A search lands exactly on a prior's median, as no sample does, and that is where x / x and its like fail.
    """
    return np.asarray(draws + (np.abs(draws) < STEP**2) * STEP / np.sqrt(np.arange(2, draws.shape[-1] + 2)))


def _flat(parts: Iterable[float | list[float]]) -> Floats:
    return np.array(list(itertools.chain.from_iterable(part if isinstance(part, list) else [part] for part in parts)))


class Posterior:
    """The log density -(|g|^2 + |r(g)|^2) / 2 of a standard draw g, up to a constant.

    r_j = (entry_j(g) - mean_j) / std_j is the residual of measured entry j. A kernel likelihood adds its own logarithm,
    and so does each other `Noise`.
    `evaluations` is the number of model runs for one draw: one for each distinct setting.
    """

    def __init__(self, model: Model, table: KernelTable | None, data: Data) -> None:
        self.model, self.data, self.dimension = model, data, model.space.dimension
        # Stored transports have their residuals in this order: by output, as each first occurs.
        ranks = {output: rank for rank, output in enumerate(dict.fromkeys(m.output for m in data.measurements))}
        ordered = sorted(data.measurements, key=lambda m: ranks[m.output])
        self.noises, readings = noises(model, data.parameters, data.readings)
        self._scales = [noise.source for noise in self.noises if noise.source]
        measured: list[Measurement | Readings] = [*ordered, *readings]
        self.runs = Runs(model, (Wanted(m.parameters, model.entries_named(m.output)) for m in measured))
        self.evaluations = self.runs.count
        self.shapes = {model.shape(entries) for entries in {setting.entries for setting in self.runs.settings}}
        self.shapes.update(source.shape(entry) for source, entry in self._scales)
        if "unknown" in self.shapes and model.space.discrete:
            self.shapes.add("jumping")
        self.rough = not self.shapes.isdisjoint(("kinked", "jumping"))
        self.means, self.stds = _flat(m.mean for m in ordered), _flat(m.std for m in ordered)
        self._kernels = [
            KernelLikelihood(table, model.space.to_unit(k.parameters)[0], k.values, k.bandwidth, k.cutoff)
            for k in data.kernels
            if table
        ]
        self._squared = len(self.means) + len(self._kernels)  # the predictions that are residuals already
        self.groups = self._squared + sum(noise.rows for noise in self.noises)
        self._width = self.groups + sum(noise.readings for noise in self.noises)

    def features(self) -> Iterator[tuple[Features, Floats]]:
        """Of all that is measured at each setting, with that setting; nothing if the model cannot be read."""
        for parameters, entries in self.runs.settings:
            if features := self.model.features(entries):
                yield without_terms(features), parameters
        for source, entry in self._scales:
            if features := source.features(entry):
                yield without_terms(features), self.data.parameters

    def same_steps(self, stencils: Floats) -> Flags:
        """For draws (points, 1 + n, d): whether each of the n has the same discrete inputs as its point's first."""
        space = self.model.space
        values = space.values(self.data.parameters, stencils.reshape(-1, self.dimension), space.discrete)
        inputs = np.hstack([values[name] for name in space.discrete]).reshape(*stencils.shape[:2], -1)
        return np.asarray((inputs[:, 1:] == inputs[:, :1]).all(axis=2))

    def cost(self, size: int, *, bounded: bool) -> float:
        return self.runs.cost(size, bounded=bounded)

    def blocks(self, draws: Floats) -> list[Floats]:
        """`draws`, cut so that the residuals of one part fit in memory."""
        step = max(1, _MOST_RESIDUALS // max(self._width, 1))
        return [draws[start : start + step] for start in range(0, max(len(draws), 1), step)]

    def _misfits(self, measured: Floats) -> Floats:
        misfits: Floats = measured[:, : len(self.means)] - self.means
        misfits /= self.stds
        return misfits

    def _by_noise(self, measured: Floats) -> Iterator[tuple[Noise, Floats]]:
        """Each with its columns of a table of the measured entries."""
        start = len(self.means)
        for noise in self.noises:
            yield noise, measured[:, start : (start := start + noise.entries)]

    def predictions(self, draws: Floats, size: int) -> Floats:
        """Shape (draws, groups): the residuals r, a kernel's residual as a guide, and each noise's predictions."""
        measured = self.runs.table(draws, size)
        if self.groups == len(self.means):
            return self._misfits(measured)
        others = [noise.predictions(draws, part) for noise, part in self._by_noise(measured)]
        return np.column_stack([self._misfits(measured), *(k.residual(draws) for k in self._kernels), *others])

    def _predicted(self, predictions: Floats) -> Iterator[tuple[Noise, Floats]]:
        start = self._squared
        for noise in self.noises:
            yield noise, predictions[:, start : (start := start + noise.rows)]

    def misfit(self, predictions: Floats) -> Floats:
        """The negative log-likelihood, or for a kernel a guide."""
        others = (noise.misfit(part) for noise, part in self._predicted(predictions))
        return sum(others, half_squares(predictions[:, : self._squared]))

    def working(self, predictions: Floats) -> Working:
        own = predictions[:, : self._squared]
        parts = [Working(half_squares(own), own, np.ones(own.shape))]
        for noise, part in self._predicted(predictions):
            parts.append(Working._make(map(np.concatenate, zip(*map(noise.working, self.blocks(part)), strict=True))))
        misfits, residuals, weights = zip(*parts, strict=True)
        return Working(np.sum(misfits, axis=0), np.hstack(residuals), np.hstack(weights))

    def log_density(self, draws: Floats, size: int) -> Floats:
        return np.concatenate([self.given(part, self.runs.table(part, size)) for part in self.blocks(draws)])

    def bounded_log_density(self, draws: Floats, size: int) -> Bounded:
        parts = [self.given_bounded(part, self.runs.bounded_table(part, size)) for part in self.blocks(draws)]
        return parts[0] if len(parts) == 1 else Bounded(*np.hstack(parts))

    def given(self, draws: Floats, measured: Floats) -> Floats:
        """The log density, from the measured entries' values at `draws`."""
        density = self._without_misfits(draws) - half_squares(self._misfits(measured))
        for noise, part in self._by_noise(measured):
            density -= noise.misfit(noise.predictions(draws, part))
        return density

    def given_bounded(self, draws: Floats, measured: Bounded) -> Bounded:
        """If each residual is within e_j of the truth, the log density is within sum_j e_j (|r_j| + e_j / 2)."""
        misfits, errors = self._misfits(measured.values), measured.bounds[:, : len(self.stds)] / self.stds
        density = self._without_misfits(draws) - half_squares(misfits)
        bounds = np.vecdot(errors, np.abs(misfits) + errors / 2)
        for (noise, values), (_, errors) in zip(*map(self._by_noise, measured), strict=True):
            predictions = noise.predictions(draws, values)
            density -= noise.misfit(predictions)
            bounds += noise.bound(predictions, errors)
        return Bounded(density, bounds)

    def _without_misfits(self, draws: Floats) -> Floats:
        return sum((kernel.log(draws) for kernel in self._kernels), -half_squares(draws))


class Target:
    def __init__(self, model: Model, parameters: Floats, name: TargetName) -> None:
        self.model, self.parameters, self.name = model, parameters, name
        self._gradients: dict[tuple[bytes, int], Floats] = {}
        self.evaluations = int(name.entry is None)

    def cost(self, size: int, *, bounded: bool) -> float:
        return self.model.cost((self.name.name,), size, bounded=bounded) if self.evaluations else 1.0

    @property
    def source(self) -> tuple[Model, Entries]:
        """The model and the entry that give it. An input is a formula of its own, which may have an undefined part."""
        name, entry = self.name.name, self.name.entry
        if entry is None:
            return self.model, (name,)
        formula = input_formula(self.model, name)
        return formula, formula.output_entries[name][entry : entry + 1]

    @cached_property
    def features(self) -> Features | None:
        """None for an output that cannot be read, and for an input that has none."""
        name, space = self.name.name, self.model.space
        if self.evaluations:
            return self.model.features((name,))
        if not (space.steep(name) or name in space.discrete):
            return None
        return read_features([parse(name, space.scope)], space)

    @cached_property
    def discrete_range(self) -> float:
        """From the least value of a discrete input to its greatest; 0 for any other target."""
        name, space = self.name.name, self.model.space
        if self.name.entry is None or name not in space.discrete:
            return 0.0
        low, high = Encloser(space, self.parameters)(parse(name, space.scope))
        return float(np.nan_to_num((high - low).max(), posinf=0.0))

    def approximate(self, draws: Floats, size: int) -> Floats:
        source, (entry,) = self.source
        return source.approximate(entry, self.parameters, draws, size)

    def gradient(self, draw: Floats, size: int) -> Floats:
        """By forward differences; zero if the target has no value there, for `draw` is not a sample."""
        if (key := (draw.tobytes(), size)) not in self._gradients:
            try:
                values = self.approximate(off_median(draw) + STEP * np.eye(len(draw) + 1, len(draw), -1), size)
            except UpstreamError:
                raise
            except EvaluationError:
                values = np.zeros(len(draw) + 1)
            self._gradients[key] = (values[1:] - values[0]) / STEP
        return self._gradients[key]

    def evaluate(self, draws: Floats, size: int) -> Bounded:
        if self.name.entry is None:
            return self.model.evaluate(self.name.name, self.parameters, draws, size)
        return Bounded(self.approximate(draws, size), np.zeros(len(draws)))


class Joint:
    """The log density and the target at the same draws. `shared` if the measurements' runs give the target too."""

    def __init__(self, posterior: Posterior, target: Target) -> None:
        self.posterior, self.target = posterior, target
        self._runs = posterior.runs.extended(target.parameters, target.name.name) if target.evaluations else None
        self.shared = self._runs is not None
        self.evaluations = posterior.evaluations + (0 if self.shared else target.evaluations)

    def cost(self, size: int, *, bounded: bool) -> float:
        if self._runs:
            return self._runs.cost(size, bounded=bounded)
        return self.posterior.cost(size, bounded=bounded) + self.target.cost(size, bounded=bounded)

    def approximate(self, draws: Floats, size: int) -> tuple[Floats, Floats]:
        if not self._runs:
            return self.posterior.log_density(draws, size), self.target.approximate(draws, size)
        parts = []
        for part in self.posterior.blocks(draws):
            table = self._runs.table(part, size)
            parts.append(np.array([self.posterior.given(part, table[:, :-1]), table[:, -1]]))
        density, target = np.hstack(parts)
        return density, target

    def evaluate(self, draws: Floats, size: int) -> tuple[Bounded, Bounded]:
        if not self._runs:
            return self.posterior.bounded_log_density(draws, size), self.target.evaluate(draws, size)
        parts = []
        for part in self.posterior.blocks(draws):
            values, bounds = self._runs.bounded_table(part, size)
            density = self.posterior.given_bounded(part, Bounded(values[:, :-1], bounds[:, :-1]))
            parts.append(np.array([*density, values[:, -1], bounds[:, -1]]))
        table = np.hstack(parts)
        return Bounded(*table[:2]), Bounded(*table[2:])
