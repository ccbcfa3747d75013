"""The posterior density of the standard draws, and the target whose mean is wanted."""

from collections.abc import Callable

import numpy as np

from rbcv_core.errors import EvaluationError, UpstreamError
from rbcv_core.inference.kernel_table import KernelLikelihood, KernelTable
from rbcv_core.inference.question import Data, TargetName
from rbcv_core.models.base import Bounded, Model
from rbcv_core.records import Floats

STEP = 1e-4  # of finite differences, in standard deviations of the prior
_ROWS = 1 << 14  # in one call to the model


def half_squares(x: Floats) -> Floats:
    squares: Floats = np.vecdot(x, x)
    return 0.5 * squares


def off_median(draws: Floats) -> Floats:
    """Moves each coordinate that is zero by its own part of `STEP`.

    A search lands exactly on a prior's median, as no sample does, and that is where x / x and its like fail.
    """
    return np.asarray(draws + (np.abs(draws) < STEP**2) * STEP / np.sqrt(np.arange(2, draws.shape[-1] + 2)))


class Posterior:
    """The log density -(|g|^2 + |r(g)|^2) / 2 of a standard draw g, up to a constant.

    r_j = (output_j(g) - mean_j) / std_j is the residual of measurement j. A kernel likelihood adds its own logarithm.
    """

    def __init__(self, model: Model, table: KernelTable | None, data: Data) -> None:
        self.model, self.data, self.dimension = model, data, model.space.dimension
        self.evaluations = len(data.measurements)
        outputs = dict.fromkeys(measurement.output for measurement in data.measurements)
        self.shapes = {model.shape((output,)) for output in outputs}
        self.rough = not self.shapes.isdisjoint(("kinked", "jumping"))
        groups = {output: [m for m in data.measurements if m.output == output] for output in outputs}
        self.measurements = [m for group in groups.values() for m in group]  # in the order of the residuals
        self._settings = {output: np.concatenate([m.parameters for m in group]) for output, group in groups.items()}
        self._means = np.array([m.mean for m in self.measurements])
        self._stds = np.array([m.std for m in self.measurements])
        self._kernels = [
            KernelLikelihood(table, model.space.to_unit(k.parameters)[0], k.values, k.bandwidth, k.cutoff)
            for k in data.kernels
            if table
        ]
        self.groups = len(self.measurements) + len(self._kernels)

    def cost(self, size: int, *, bounded: bool) -> float:
        return sum(len(rows) * self.model.cost((name,), size, bounded=bounded) for name, rows in self._settings.items())

    def _at_each_setting(self, function: Callable[[str, Floats, Floats], Floats], draws: Floats, width: int) -> Floats:
        """`function` gives (width, samples); the result is (width, draws, measurements)."""
        if self.evaluations == 1:
            (only,) = self.data.measurements
            return function(only.output, only.parameters, draws).reshape(width, -1, 1)
        columns = [np.empty((width, len(draws), 0))]
        step = max(1, _ROWS // max(len(draws), 1))
        for output, settings in self._settings.items():
            for start in range(0, len(settings), step):
                rows = settings[start : start + step]
                batch = (
                    (np.repeat(rows, len(draws), axis=0), np.tile(draws, (len(rows), 1)))
                    if len(rows) > 1
                    else (rows, draws)
                )
                columns.append(function(output, *batch).reshape(width, len(rows), -1).transpose(0, 2, 1))
        return np.concatenate(columns, axis=2)

    def _misfits(self, draws: Floats, size: int) -> Floats:
        values = self._at_each_setting(lambda o, p, g: self.model.approximate(o, p, g, size), draws, 1)
        return np.asarray((values[0] - self._means) / self._stds)

    def residuals(self, draws: Floats, size: int) -> Floats:
        """Shape (draws, groups). Half their sum of squares is the negative log-likelihood, or for a kernel a guide."""
        misfits = self._misfits(draws, size)
        return np.column_stack([misfits, *(k.residual(draws) for k in self._kernels)]) if self._kernels else misfits

    def _without_misfits(self, draws: Floats) -> Floats:
        return sum((kernel.log(draws) for kernel in self._kernels), -half_squares(draws))

    def log_density(self, draws: Floats, size: int) -> Floats:
        return self._without_misfits(draws) - half_squares(self._misfits(draws, size))

    def bounded_log_density(self, draws: Floats, size: int) -> Bounded:
        """If each residual is within e_j of the truth, the log density is within sum_j e_j (|r_j| + e_j / 2)."""
        values, bounds = self._at_each_setting(lambda o, p, g: np.array(self.model.evaluate(o, p, g, size)), draws, 2)
        misfits, errors = (values - self._means) / self._stds, bounds / self._stds
        return Bounded(
            self._without_misfits(draws) - half_squares(misfits), (errors * (np.abs(misfits) + errors / 2)).sum(axis=1)
        )


class Target:
    def __init__(self, model: Model, parameters: Floats, name: TargetName) -> None:
        self.model, self.parameters, self.name = model, parameters, name
        self._gradients: dict[tuple[bytes, int], Floats] = {}
        self.evaluations = int(name.entry is None)

    def cost(self, size: int, *, bounded: bool) -> float:
        return self.model.cost((self.name.name,), size, bounded=bounded) if self.evaluations else 1.0

    def approximate(self, draws: Floats, size: int) -> Floats:
        name, entry = self.name.name, self.name.entry
        if entry is None:
            return self.model.approximate(name, self.parameters, draws, size)
        with np.errstate(all="ignore"):
            values = self.model.space.values(self.parameters, draws, [name])[name][:, entry]
        return self.model.finite(values, (name,), self.parameters, draws)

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
