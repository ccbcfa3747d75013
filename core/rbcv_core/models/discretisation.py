"""Estimates of a discretised model's distance from the continuous one."""

from functools import cached_property

import numpy as np

from rbcv_core.contract.answers import ModelError
from rbcv_core.records import Array, Floats, Record


class ErrorProbes(Record):
    """One source of error in one output, as measured at each probe."""

    mean: Array  # (probes,): the size of the error in the mean
    variance: Array  # (probes,): the size of the error in the variance, as a share of the variance


class Discretisation(Record):
    probes: Array  # (probes, parameter entries), in the unit cube
    errors: dict[str, dict[str, ErrorProbes]]  # by output, then by field of `ModelError`

    @cached_property
    def _inverse(self) -> Floats:
        """Of the system for piecewise-linear interpolation by distances, with a constant term."""
        system = np.ones((len(self.probes) + 1,) * 2)
        system[:-1, :-1] = np.linalg.norm(self.probes[:, None] - self.probes, axis=2)
        system[-1, -1] = 0
        return np.asarray(np.linalg.pinv(system)[:-1], dtype=np.float64)

    def estimate(self, output: str, statistic: str, value: float, unit: Floats) -> ModelError:
        """Interpolate to the parameters `unit`: in the logarithm, as errors span orders of magnitude."""
        weights = self._inverse @ np.append(np.sqrt(((self.probes - unit) ** 2).sum(axis=1)), 1.0)
        found = {}
        for source, probes in self.errors[output].items():
            errors = probes.mean if statistic == "mean" else probes.variance
            largest = float(errors.max())
            error = largest and largest * float(np.exp(weights @ np.log(np.maximum(errors / largest, 1e-4))))
            if statistic != "mean":
                error = value * (error if statistic == "variance" else (1 + error) ** 0.5 - 1)
            found[source] = error
        return ModelError(**found)
