"""Estimates of a discretised model's distance from the continuous one."""

import math
from functools import cached_property

import numpy as np

from rbcv_core.contract.answers import EstimatedModelError
from rbcv_core.records import Array, Floats, Record


class ErrorProbes(Record):
    """One source of error in one output, as measured at each probe."""

    mean: Array  # (probes,): the size of the error in the mean
    variance: Array  # (probes,): the size of the error in the variance, as a share of the variance


class Discretisation(Record):
    probes: Array  # (probes, parameter entries), in the unit cube
    errors: dict[str, dict[str, ErrorProbes]]  # by output, then by field of `EstimatedModelError`

    @cached_property
    def _interpolants(self) -> dict[tuple[str, bool], dict[str, tuple[Floats, float]]]:
        """By output and whether it is the mean: each source's weights of the distances to the probes, and constant.

        They interpolate the logarithm, because errors span orders of magnitude.
        """
        system = np.ones((len(self.probes) + 1,) * 2)
        system[:-1, :-1] = np.linalg.norm(self.probes[:, None] - self.probes, axis=2)
        system[-1, -1] = 0
        inverse = np.linalg.pinv(system)[:, :-1]

        def fitted(errors: Floats) -> tuple[Floats, float]:
            if not errors.any():
                return np.zeros(len(errors)), -math.inf
            solution = inverse @ np.log(np.maximum(errors, 1e-4 * errors.max()))
            return solution[:-1], float(solution[-1])

        return {
            (output, mean): {name: fitted(probes.mean if mean else probes.variance) for name, probes in sources.items()}
            for output, sources in self.errors.items()
            for mean in (True, False)
        }

    def of(self, output: str, statistic: str, unit: Floats) -> dict[str, float]:
        """By source, at the parameters `unit`: the error in the mean, or else its share of the variance."""
        offsets = self.probes - unit
        distances = np.sqrt(np.einsum("ij,ij->i", offsets, offsets))
        interpolants = self._interpolants[output, statistic == "mean"].items()
        return {source: math.exp(weights @ distances + constant) for source, (weights, constant) in interpolants}

    def estimate(self, output: str, statistic: str, value: float, unit: Floats) -> EstimatedModelError:
        """For a statistic whose estimate is `value`."""
        found = self.of(output, statistic, unit)
        if statistic != "mean":
            found = {key: value * (x if statistic == "variance" else math.sqrt(1 + x) - 1) for key, x in found.items()}
        return EstimatedModelError(**found)
