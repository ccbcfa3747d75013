"""The certified reduced-basis surrogate of an affine system."""

from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from rbcv_core.models import kernel
from rbcv_core.models.base import Bounded, Entries, Model
from rbcv_core.models.coefficients import CoefficientFunction, Coefficients, Thetas
from rbcv_core.models.coercivity import CoercivityProof, coercivity_bound, least_coercivity
from rbcv_core.records import Array, Floats, Integers, Record
from rbcv_core.variables.enclosures import Encloser
from rbcv_core.variables.expressions import Values
from rbcv_core.variables.features import DIP_FALL, Features, Term, read_features

_NOT_DEFINITE = "The operator is singular or not positive definite there. "
_NO_CROSS = np.empty((0, 0))
_FIRMLY_COERCIVE = 1e-3  # The coercivity bound is about 1 in the middle of the ranges. Above this, it makes no pole.


class ProjectedSystem(Record):
    """An affine system on a nested basis of N vectors, orthonormal in the inner product X.

    The residual is a combination of Qf load terms and N * Q operator terms, in that order, which are
    expanded in an orthonormal residual basis (Buhr et al., arXiv:1407.8005).
    """

    lower: Array  # (N (N + 1) / 2, Q): each term's lower triangle, by rows
    upper: Array  # the upper triangles by columns; no rows if the operator is symmetric
    load: Array  # (N, Qf)
    residual: Array  # (rank, Qf + N Q): coordinates in the residual basis
    starts: Array  # (rank,): each row's first non-zero column, ascending
    slack: Array  # (Qf + N Q,): the norm of what the residual basis leaves out of each column
    sensitivity: Array  # (Q,): the largest |u|' |A_q| |u| / |u|_X^2 over the snapshots

    @cached_property
    def arrays(self) -> kernel.System:
        return kernel.System(self.lower, self.upper, self.load, self.residual, self.starts, self.slack)


class ReducedOutput(Record):
    """A compliant output's vector is `compliance` times the one load vector; any other has a dual system."""

    functional: Array  # (N,)
    compliance: float = 0.0
    dual: ProjectedSystem | None = None
    cross: Array = _NO_CROSS  # (dual N, Qf + N Q): the residual's columns tested with the dual basis


class Certificate(NamedTuple):
    """Each has shape (samples,). The output's bound is `reduction + round_off`."""

    values: Floats
    reduction: Floats
    round_off: Floats
    solution_bound: Floats  # on |u - u_N|_X


class ReducedModel(Model):
    kind: Literal["reduced"] = "reduced"
    coefficients: Coefficients
    proofs: list[CoercivityProof]
    primal: ProjectedSystem
    outputs: dict[str, ReducedOutput]
    decay: list[float]  # the greedy's largest bound at each basis size from 0

    @cached_property
    def widths(self) -> dict[str, int]:
        return dict.fromkeys(self.outputs, 1)

    @cached_property
    def thetas(self) -> CoefficientFunction:
        return CoefficientFunction(self.coefficients, self.space)

    @cached_property
    def sizes(self) -> dict[int, float]:
        least = np.minimum.accumulate(self.decay)
        return {size: max(float(least[size]), 1e-300) for size in range(min(1, len(least) - 1), len(least))}

    def cost(self, entries: Entries, size: int, *, bounded: bool) -> float:
        return sum(self._cost(output, size, bounded=bounded) for output in entries)

    def _cost(self, output: str, size: int, *, bounded: bool) -> float:
        """Multiply-adds, plus a constant for the laws and coefficients."""
        terms, dual = self.primal.lower.shape[1], self.outputs[output].dual
        work = 150.0 * terms + (terms * size**2 if dual else 0)
        for system in [self.primal, dual] if dual else [self.primal]:
            work += terms * size**2 / 2 + size**3 / 4
            if bounded:
                work += float(np.maximum(size * terms - system.starts, 0).sum())
        return float(work)

    @cached_property
    def _features(self) -> Features:
        """The coefficients'. The coercivity bound is a denominator too, since the solution is at most load / bound."""
        features, operator = read_features(self.thetas.expressions, self.space, linear=False), self.thetas.operator
        low, high = (np.hstack(ends)[0] for ends in zip(*map(Encloser(self.space), operator.expressions), strict=True))
        if self.proofs and len(self.thetas.columns) and not least_coercivity(self.proofs, low, high) > _FIRMLY_COERCIVE:

            def bound(values: Values) -> Floats:
                return coercivity_bound(self.proofs, operator(values, max(map(len, values.values()))))[:, None]

            features.terms.append(Term(bound, "the loss of coercivity", DIP_FALL))
        return features

    def features(self, entries: Entries) -> Features:
        return self._features

    def columns(self, entries: Entries) -> Integers:
        return self.thetas.columns

    def table(self, entries: Entries, parameters: Floats, draws: Floats, size: int) -> Floats:
        values = np.empty((len(draws), len(entries)))
        for column, output in enumerate(entries):
            thetas = self.thetas(output, parameters, draws)
            solved = self._solve(output, thetas, size, bounded=False)
            values[:, column] = thetas.factor * solved[kernel.VALUE] + thetas.offset
        return self.finite(values, entries, parameters, draws, _NOT_DEFINITE)

    def bounded_table(self, entries: Entries, parameters: Floats, draws: Floats, size: int) -> Bounded:
        values, bounds = np.empty((2, len(draws), len(entries)))
        for column, output in enumerate(entries):
            found = self.certify(output, self.thetas(output, parameters, draws), size)
            values[:, column], bounds[:, column] = found.values, found.reduction + found.round_off
        return Bounded(self.finite(values, entries, parameters, draws, _NOT_DEFINITE), bounds)

    def certify(self, output: str, thetas: Thetas, size: int) -> Certificate:
        """Solve and bound. The bounds are guaranteed, and infinite where coercivity is not proved."""
        reduced = self.outputs[output]
        solved = self._solve(output, thetas, size, bounded=True)
        alpha = coercivity_bound(self.proofs, thetas.operator)
        compliance = np.nan if reduced.dual else reduced.compliance
        return Certificate(*kernel.bound_batch(solved, alpha, *thetas, compliance, self._sensitivities[output]))

    @cached_property
    def _sensitivities(self) -> dict[str, Floats]:
        duals = {name: output.dual or self.primal for name, output in self.outputs.items()}
        return {name: np.sqrt(self.primal.sensitivity * dual.sensitivity) for name, dual in duals.items()}

    def _solve(self, output: str, thetas: Thetas, size: int, *, bounded: bool) -> Floats:
        reduced = self.outputs[output]
        return kernel.solve_batch(
            self.primal.arrays,
            (reduced.dual or self.primal).arrays,
            reduced.functional,
            reduced.cross,
            min(size, len(self.primal.load)),
            min(size, len(reduced.cross)),
            thetas.operator,
            thetas.load,
            (2 if reduced.dual else 1) if bounded else 0,
        )
