"""The certified reduced-basis surrogate of an affine system."""

import functools
from collections.abc import Callable
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from rbcv_core.jit import compiled
from rbcv_core.models import kernel
from rbcv_core.models.base import Bounded, Entries, Model
from rbcv_core.models.coefficients import CoefficientFunction, Coefficients, Scaling, Thetas
from rbcv_core.models.coercivity import CoercivityProof, coercivity_bound
from rbcv_core.models.projected import ProjectedSystem
from rbcv_core.records import EPSILON, Array, Flags, Floats, Integers, Record
from rbcv_core.variables.expressions import Expression, Values
from rbcv_core.variables.features import Features, Term, read_features
from rbcv_core.variables.laws import FARTHEST
from rbcv_core.variables.limits import Constancy, read_limits

_NOT_DEFINITE = "The operator is singular or not positive definite there. "
_NO_MATRIX, _UNIT_LOAD = np.empty((0, 0)), np.ones((1, 1))
# A query looks for a pole if scouts lower the bound 16 times. These try harder, and ask less, at corners and inside.
_FAR_DRAWS, _FAR_SCALE, _TRIED_ROWS, _FALL = 512, 3.5, 32, 8.0
_ROUNDING = 8 * EPSILON  # The relative error allowed for in each entry of the operator, and in an output.
_COEFFICIENT_COST = 150.0  # The laws and expressions behind one term take as long as so many multiply-adds.
_KEPT_SELECTIONS = 256


class ReducedOutput(Record):
    """A linear functional l of the solution u, or several. With r the residual and alpha the coercivity bound,

        |l(u) - l(u_N) - r(z)| <= |r| |l - A' z| / alpha

    for every z, in dual norms. There are three choices of z:

    - A compliant output's vector is `compliance` times the one load vector, and z is a multiple of u_N.
    - With a `dual` system, z is its reduced solution.
    - With `norms`, z = 0. The bound is of first order in r, but a further entry costs only a dot product.
    """

    functional: Array  # (N,), or (entries, N)
    compliance: float = 0.0
    dual: ProjectedSystem | None = None
    cross: Array = _NO_MATRIX  # (dual N, Qf + N Q): the residual's columns tested with the dual basis
    norms: Array | None = None  # (entries,): |l|
    sensitivity: Array | None = None  # with `norms`: as a dual system's, from the entries' Riesz representers


class Certificate(NamedTuple):
    """An entry's bound is `reduction + round_off`."""

    values: Floats  # (samples, entries), as are the next two
    reduction: Floats
    round_off: Floats
    solution_bound: Floats  # (samples,): on |u - u_N|_X
    solution_norm: Floats  # (samples,): |u_N|_X


class ReducedModel(Model):
    kind: Literal["reduced"] = "reduced"
    coefficients: Coefficients
    proofs: list[CoercivityProof]
    primal: ProjectedSystem
    outputs: dict[str, ReducedOutput]
    decay: list[float]  # the greedy's largest bound at each basis size from 0

    @cached_property
    def widths(self) -> dict[str, int]:
        return {name: len(np.atleast_2d(output.functional)) for name, output in self.outputs.items()}

    @cached_property
    def thetas(self) -> CoefficientFunction:
        return CoefficientFunction(self.coefficients, self.space)

    @cached_property
    def sizes(self) -> dict[int, float]:
        least = np.minimum.accumulate(self.decay)
        return {size: max(float(least[size]), 1e-300) for size in range(min(1, len(least) - 1), len(least))}

    @cached_property
    def _selection(self) -> Callable[[Entries], "_Selection"]:
        return functools.lru_cache(_KEPT_SELECTIONS)(functools.partial(_Selection, self))

    def cost(self, entries: Entries, size: int, *, bounded: bool) -> float:
        """In multiply-adds."""
        terms, duals = self.primal.lower.shape[1], self._selection(entries).duals
        work = _COEFFICIENT_COST * terms + self.primal.cost(size, bounded=bounded) + size * len(entries)
        return float(work + sum(terms * size**2 + dual.cost(size, bounded=bounded) for _, dual, _ in duals))

    @cached_property
    def _features(self) -> Features:
        """The coefficients'. The coercivity bound is a denominator too, since the solution is at most load / bound."""
        features = read_features(self.thetas.expressions, self.space, linear=False)
        if not self._fall > 1 / _FALL:
            features.terms.append(Term("dip", self._coercivity, "the loss of coercivity"))
        return features

    def _coercivity(self, values: Values) -> Floats:
        return coercivity_bound(self.proofs, self.thetas.operator(values, max(map(len, values.values()))))[:, None]

    @cached_property
    def _fall(self) -> float:
        """The least share of the bound that far draws leave. Most models are so spared a look at each query."""
        if not self.proofs or not len(self.thetas.columns):
            return 1.0
        space, generator = self.space, np.random.default_rng(0)
        draws = (_FAR_SCALE * generator.standard_normal((_FAR_DRAWS, space.dimension))).clip(-FARTHEST, FARTHEST)
        draws[0], unit = 0.0, generator.random((_TRIED_ROWS if space.parameter_count else 1, space.parameter_count))
        unit[::2] = unit[::2].round()
        unit[:2] = np.arange(len(unit[:2]))[:, None]
        with np.errstate(all="ignore"):
            bounds = (
                self._coercivity(space.values(row[None], draws, self.thetas.names)) for row in space.from_unit(unit)
            )
            return float(np.min([bound.min() / abs(bound[0, 0]) for bound in bounds]))

    def features(self, entries: Entries) -> Features:
        return self._features

    @cached_property
    def _limits(self) -> list[Expression]:
        """The coefficients', and where coercivity is lost."""
        lost = Expression(lambda values: -self._coercivity(values), 1, self.thetas.names)
        return read_limits(self.thetas.expressions, self.space) + [lost] * (not self._fall > 0)

    def limits(self, entries: Entries, row: Floats | None = None) -> list[Expression]:
        return self._limits

    def constant(self, entries: Entries, row: Floats) -> Flags:
        return np.full(len(entries), all(map(Constancy(self.space, row), self.thetas.expressions)))

    def attempt(self, entries: Entries, parameters: Floats, draws: Floats) -> Floats:
        return self._values(entries, self.coefficients_at(entries, parameters, draws), max(self.sizes))

    def fails(self, entries: Entries, parameters: Floats, draws: Floats) -> Flags:
        """Also where coercivity is not proved: a value without a bound may be none of the truth's."""
        return self._lacking(self.coefficients_at(entries, parameters, draws))

    def _lacking(self, thetas: Thetas) -> Flags:
        finite = np.isfinite(sum(part.sum(axis=1) for part in thetas))
        return np.asarray(~(finite & (coercivity_bound(self.proofs, thetas.operator) > 0 if self.proofs else True)))

    def why_undefined(self, entries: Entries, parameters: Floats, draws: Floats) -> str:
        cause = "a coefficient is not finite, or the operator is not positive definite"
        return f"{super().why_undefined(entries, parameters, draws)}, where {cause}"

    def formulas(self, entries: Entries) -> list[Expression]:
        return list(self.thetas.expressions)

    def columns(self, entries: Entries) -> Integers:
        return self.thetas.columns

    def table(self, entries: Entries, parameters: Floats, draws: Floats, size: int) -> Floats:
        values = self._values(entries, self._with_stand_ins(entries, parameters, draws), size)
        return self.finite(values, entries, parameters, draws, _NOT_DEFINITE)

    def bounded_table(self, entries: Entries, parameters: Floats, draws: Floats, size: int) -> Bounded:
        found = self.certify_table(entries, self._with_stand_ins(entries, parameters, draws), size)
        values = self.finite(found.values, entries, parameters, draws, _NOT_DEFINITE)
        return Bounded(values, found.reduction + found.round_off)

    def _values(self, entries: Entries, thetas: Thetas, size: int) -> Floats:
        selection = self._selection(entries)
        return selection.scaling.values(self._solve(selection, thetas, size)[0], thetas)

    def _with_stand_ins(self, entries: Entries, parameters: Floats, draws: Floats) -> Thetas:
        thetas = self.coefficients_at(entries, parameters, draws)
        if self._limits and (failed := self._lacking(thetas)).any():
            return self.coefficients_at(entries, parameters, self.domain.moved(entries, parameters, draws, failed))
        return thetas

    def coefficients_at(self, entries: Entries, parameters: Floats, draws: Floats) -> Thetas:
        """What `certify_table` needs for these entries."""
        return self.thetas.at(parameters, draws, self._selection(entries).scaling)

    def certify(self, entry: str, thetas: Thetas, size: int) -> Certificate:
        """One column of `certify_table`."""
        return Certificate(*(part.ravel() for part in self.certify_table((entry,), thetas, size)))

    def certify_table(self, entries: Entries, thetas: Thetas, size: int) -> Certificate:
        """Solve and bound. The bounds are guaranteed, and infinite where coercivity is not proved."""
        selection, operator, load = self._selection(entries), thetas.operator.T, thetas.load.T
        values, solutions, adjoints = self._solve(selection, thetas, size)
        norms = np.empty((1 + len(adjoints), len(values), 2))
        norms[0] = self.primal.norms(operator, load, solutions)
        for row, (_, dual, _) in enumerate(selection.duals):
            norms[1 + row] = dual.norms(operator, _UNIT_LOAD, adjoints[row])
        alpha = coercivity_bound(self.proofs, thetas.operator)
        reduction, round_off, distance = _bound(values, norms, alpha, operator, load, *selection.bounding)
        if not (scaling := selection.scaling).trivial:
            values, reduction = scaling.values(values, thetas), scaling.errors(reduction, thetas)
            round_off = scaling.errors(round_off, thetas) + _ROUNDING * np.abs(values)
        return Certificate(values, reduction, round_off, distance, norms[0, :, 1])

    def _solve(self, selection: "_Selection", thetas: Thetas, size: int) -> tuple[Floats, Floats, list[Floats]]:
        """l(u_N) + r(z) for each entry, the solutions u_N, and those of each dual system."""
        operator, load, adjoints = thetas.operator.T, thetas.load.T, []
        solutions, values = self.primal.solve(size, operator, load, selection.functionals)
        for column, dual, cross in selection.duals:
            adjoints.append(dual.solve(size, operator, _UNIT_LOAD, _NO_MATRIX)[0])
            kernel.add_correction(cross, operator, load, solutions, adjoints[-1], values, column)
        return values, solutions, adjoints


class _Selection:
    """What the kernel needs to know of some entries."""

    def __init__(self, model: ReducedModel, entries: Entries) -> None:
        names = [model.by_label[label].output for label in entries]
        picked = [(model.outputs[model.by_label[label].output], model.by_label[label].place) for label in entries]
        self.scaling = Scaling(model.coefficients, model.space, names)
        self.functionals = np.array([np.atleast_2d(output.functional)[place] for output, place in picked])
        self.duals = [(column, o.dual, o.cross) for column, (o, _) in enumerate(picked) if o.dual]

        # Entries with `norms` share the largest of their sensitivities, which spares a sum for each.
        primal, shared = model.primal.sensitivity, [o.sensitivity for o, _ in picked if o.sensitivity is not None]
        others = [primal, *(dual.sensitivity for _, dual, _ in self.duals), np.max(shared or [primal], axis=0)]
        rows = np.array([0 if output.norms is None else len(others) - 1 for output, _ in picked])
        rows[[column for column, _, _ in self.duals]] = 1 + np.arange(len(self.duals))
        constants = np.array([o.compliance if o.norms is None else o.norms[place] for o, place in picked])
        self.bounding = (rows, constants, np.sqrt(primal * np.array(others if shared else others[:-1])))


@compiled
def _bound(
    values: Floats,
    norms: Floats,
    alpha: Floats,
    thetas: Floats,
    load_thetas: Floats,
    rows: Integers,
    constants: Floats,
    sensitivities: Floats,
) -> tuple[Floats, Floats, Floats]:
    """The `reduction`, `round_off` and `solution_bound` of the functionals `values`, which it centres in their bounds.

    `norms` holds `ProjectedSystem.norms` of the primal system and then of each dual one. `rows` says which is each
    entry's z: 0 if it is compliant, and one past the last if z = 0. `constants` holds its compliance or |l|.
    """
    reduction, round_off, distances = np.empty_like(values), np.empty_like(values), np.empty(len(alpha))
    # Rounding each entry of the operator moves l(u) by at most this times |u| |z|, to first order.
    rounding = np.zeros((len(sensitivities), len(alpha)))
    for row in range(len(sensitivities)):
        for q in range(len(thetas)):
            for i in range(len(alpha)):
                rounding[row, i] += abs(thetas[q, i]) * sensitivities[row, q]
    for i in range(len(alpha)):
        residual, norm, proved = norms[0, i, 0], norms[0, i, 1], alpha[i] > 0
        inverse = 1 / alpha[i] if proved else 0.0
        distance = residual * inverse
        distances[i] = distance if proved else np.inf
        for entry, row in enumerate(rows):
            if row == 0:
                # z = ratio * u_N, and the error has the sign of `ratio`, so the middle of the bound halves it.
                ratio = constants[entry] / load_thetas[0, i] if load_thetas[0, i] else 0.0
                shift = 0.5 * ratio * distance * residual
                values[i, entry] += shift
                bound, dual_norm = abs(shift), abs(ratio) * norm
            elif row < len(norms):
                bound, dual_norm = distance * norms[row, i, 0], norms[row, i, 1]
            else:
                bound, dual_norm = distance * constants[entry], constants[entry] * inverse
            reduction[i, entry] = bound if proved else np.inf
            round_off[i, entry] = _ROUNDING * (rounding[row, i] * norm * dual_norm + abs(values[i, entry]))
    return reduction, round_off, distances
