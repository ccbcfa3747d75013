"""Likelihoods that are no sums of squares: Student's noise, and noise whose scale is a random input.

A reading v of the entry y has the standardised error z = (y - v) / (c s), for its known scale c and the unknown scale
s (or 1). Up to a constant, N readings have the negative log-likelihood sum rho(z) + N log s, with rho = z^2 / 2 for
Gaussian noise and rho = (dof + 1) log(1 + z^2 / dof) / 2 for Student's. So rho'(z) = omega z, with the weight
omega = 1 or (dof + 1) / (dof + z^2).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from rbcv_core.deadline import checkpoint
from rbcv_core.inference.question import Readings, TargetName
from rbcv_core.models.base import Entries, Model
from rbcv_core.models.formula import input_formula
from rbcv_core.records import Floats

_SCALES = 1e-100, 1e100  # A search may leave the range of the draws, where a scale can vanish or overflow.


class Working(NamedTuple):
    """The weighted least squares that stand for the likelihood near a point. Shapes are (points,) or (points, rows)."""

    misfit: Floats  # the negative log-likelihood
    residuals: Floats
    weights: Floats  # With J = weights x the predictions' Jacobian, its gradient is J' residuals, and its Hessian J'J.


class Noise:
    """All readings that share a law of noise. Its *predictions* are their entries, then log s if that is unknown."""

    def __init__(self, model: Model, parameters: Floats, groups: list[Readings]) -> None:
        self.parameters, self.dof, unknown = parameters, groups[0].dof, groups[0].unknown
        self.source: tuple[Model, Entries] | None = None  # of s
        if unknown:
            formula = input_formula(model, unknown.name)
            self.source = formula, (formula.output_entries[unknown.name][unknown.entry or 0],)
        self._values = np.concatenate([group.values.T.ravel() for group in groups])
        self._scales = np.concatenate([group.scales.T.ravel() for group in groups])
        self._repeats = np.concatenate([np.full(group.values.shape[1], len(group.values)) for group in groups])
        self._starts = np.cumsum(self._repeats) - self._repeats
        self._count, self._scatter = sum(group.count for group in groups), sum(group.scatter for group in groups)
        self.entries, self.readings = len(self._repeats), len(self._values)
        self.rows = self.entries + bool(unknown)

    def predictions(self, draws: Floats, measured: Floats) -> Floats:
        if self.source is None:
            return measured
        formula, entry = self.source
        return np.hstack([measured, np.log(formula.table(entry, self.parameters, draws, 0).clip(*_SCALES))])

    def _errors(self, predictions: Floats) -> tuple[Floats, Floats]:
        """z, of shape (points, readings), and s, of shape (points, 1)."""
        checkpoint()
        s = np.exp(predictions[:, -1:]) if self.source else np.ones((len(predictions), 1))
        z = np.repeat(predictions[:, : self.entries], self._repeats, axis=1) - self._values
        z /= self._scales
        z /= s
        return z, s

    def _omega(self, z: Floats) -> Floats:
        return np.ones(z.shape) if self.dof is None else (self.dof + 1) / (self.dof + z * z)

    def _by_entry(self, terms: Floats) -> Floats:
        return np.add.reduceat(terms, self._starts, axis=1)

    def misfit(self, predictions: Floats) -> Floats:
        """The negative log-likelihood."""
        z, s = self._errors(predictions)
        z *= z
        rho = z.sum(axis=1) if self.dof is None else (self.dof + 1) * np.log1p(z / self.dof).sum(axis=1)
        return np.asarray((rho + self._scatter / s[:, 0] ** 2) / 2 + self._count * np.log(s[:, 0]))

    def bound(self, predictions: Floats, errors: Floats) -> Floats:
        """How far `misfit` can move if each entry moves by its error e: |slope| e + max |curvature| e^2 / 2."""
        if not errors.any():
            return np.zeros(len(errors))
        z, s = self._errors(predictions)
        slopes, errors = self._by_entry(self._omega(z) * z / self._scales), errors / s
        curvatures = self._by_entry(self._omega(np.zeros((1, 1))) / self._scales**2)
        return np.asarray(np.vecdot(errors, np.abs(slopes) + curvatures * errors / 2))

    def working(self, predictions: Floats) -> Working:
        """Iteratively reweighted least squares, scaled so that the Hessian's expectation is Fisher's information.

        That is (dof + 1) / (dof + 3) times sum omega / (c s)^2 for an entry, and 2 N dof / (dof + 3) for log s. With
        u = sum omega z^2 / N above 1, the latter grows by (u - 1) / log u: a step then ends at the s that fits Gaussian
        errors, however far that is.
        """
        z, s = self._errors(predictions)
        omega, inverse = self._omega(z), 1 / self.dof if self.dof else 0.0
        slopes = self._by_entry(omega * z / self._scales) / s
        curvatures = (1 + inverse) / (1 + 3 * inverse) * self._by_entry(omega / self._scales**2) / s**2
        if self.source:
            u = (np.vecdot(omega * z, z)[:, None] + self._scatter / s**2) / self._count
            growth = special.exprel(np.log(np.maximum(u, 1.0)))
            slopes = np.hstack([slopes, self._count * (1 - u)])
            curvatures = np.hstack([curvatures, 2 * self._count / (1 + 3 * inverse) * growth])
        weights = np.sqrt(curvatures)
        return Working(self.misfit(predictions), slopes / weights, weights)


def noises(model: Model, parameters: Floats, groups: list[Readings]) -> tuple[list[Noise], list[Readings]]:
    """One for each law, and the groups in the order of their entries."""
    alike: dict[tuple[TargetName | None, float | None], list[Readings]] = {}
    for group in groups:
        alike.setdefault((group.unknown, group.dof), []).append(group)
    return [Noise(model, parameters, part) for part in alike.values()], [g for part in alike.values() for g in part]
