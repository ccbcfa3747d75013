"""Builds the certified reduced basis: a weak greedy on the error bound, checked on fresh samples."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from rbcv_core.contract.catalogue import BasisHistory
from rbcv_core.estimation.integrands import OutputIntegrand
from rbcv_core.models.coercivity import coercivity_bound
from rbcv_core.models.reduced import ReducedModel, ReducedOutput
from rbcv_core.records import Floats
from rbcv_core.sampling.streams import Key, Stream
from rbcv_core.sampling.survey import survey
from rbcv_offline.basis.projection import CrossTerms, Projection, sensitivity
from rbcv_offline.basis.proofs import require_proof
from rbcv_offline.basis.snapshots import Snapshots
from rbcv_offline.basis.system import AffineSystem, Geometry, factorise
from rbcv_offline.context import BuildContext
from rbcv_offline.designs import Samples, sample_set
from rbcv_offline.greedy import Stop, greedy
from rbcv_offline.spec.settings import BasisSettings

_MAX_CHECKS = 4
_SMALLEST_SCALE = 1e-3  # An output near zero is measured against this share of its largest value.
# A bound without a dual solution overstates an entry's error at least so many times, and may exceed the tolerance
# by as much. Holding it to the tolerance itself would nearly double the basis. benchmarks/sensors.py checks this.
_FIRST_ORDER_ALLOWANCE = 100.0
# Once a bound costs so many multiply-adds, all samples are bounded only at every few sizes. In between, the greedy
# chooses among that share of them that was worst, and the curve of the fresh samples is interpolated.
_DEAR_BOUND, _SWEEP_EVERY = 3e5, 8
_RIESZ_NUMBERS = 1 << 22  # in the Riesz representers that are held at one time
_SURVEYED, _RARE_SAMPLES = 8, 4  # parameter values, and samples from each region, for each check
_LABEL = "Reduced basis"


class Reducer:
    """The primal basis, and a dual basis for each output in `system.dual_outputs`. They grow together."""

    def __init__(self, system: AffineSystem, geometry: Geometry, tolerance: float) -> None:
        self.system, self.geometry, riesz = system, geometry, factorise(geometry.inner_product)
        self._first_order = {
            name: _dual_norms(system, riesz, system.outputs[name]) for name in system.first_order_outputs
        }
        # A bound of second order needs residuals only down to the root of the tolerance.
        least_residual = tolerance if self._first_order else math.sqrt(tolerance)
        negligible = min(max(1e-4 * least_residual, 1e-12), 1e-7)
        shared = (geometry.inner_product, riesz, negligible, system.symmetric)
        self.primal = Projection(system.operators, system.loads, *shared)
        transposes = system.operators if system.symmetric else [term.T.tocsr() for term in system.operators]
        self.duals = {
            name: CrossTerms(self.primal, Projection(transposes, system.outputs[name][None], *shared))
            for name in system.dual_outputs
        }
        self.size = 0

    def extend(self, snapshots: Sequence[Floats]) -> bool:
        """Add one sample's solution and its dual solutions."""
        projections = [self.primal, *(cross.dual for cross in self.duals.values())]
        grown = [projection.extend(snapshot) for projection, snapshot in zip(projections, snapshots, strict=True)]
        self.size += any(grown)
        return any(grown)

    def model(self, decay: list[float] | None = None) -> ReducedModel:
        outputs, basis = {}, np.ascontiguousarray(self.primal.basis.rows.T)
        for name, rows in self.system.outputs.items():
            bounding: dict[str, Any]
            if cross := self.duals.get(name):
                bounding = {"dual": cross.dual.projected(), "cross": cross.matrix()}
            else:
                bounding = self._first_order.get(name) or {"compliance": self.system.compliances[name]}
            outputs[name] = ReducedOutput(functional=rows @ basis, **bounding)
        return ReducedModel(
            space=self.system.space,
            coefficients=self.system.coefficients,
            proofs=self.geometry.proofs,
            primal=self.primal.projected(),
            outputs=outputs,
            decay=decay or [1.0] * (self.size + 1),
        )


def _dual_norms(system: AffineSystem, riesz: Any, functionals: Any) -> dict[str, Floats]:
    """A `ReducedOutput`'s `norms` and `sensitivity`. |l|^2 = l . z, where X z = l."""
    rows, step = sparse.csr_array(functionals.reshape(-1, system.unknowns)), 1 + _RIESZ_NUMBERS // system.unknowns
    norms, sensitivities = [], []
    for first in range(0, rows.shape[0], step):
        part = rows[first : first + step].toarray()
        representers = riesz.solve(part.T).T
        norms.append(np.sqrt(np.abs(np.vecdot(part, representers))))
        sensitivities.append(sensitivity(system.operators, representers / np.where(norms[-1], norms[-1], 1)[:, None]))
    return {"norms": np.concatenate(norms), "sensitivity": np.max(sensitivities, axis=0)}


def _errors(
    model: ReducedModel, samples: Samples, size: int, measure: str, weights: Floats | float = 1.0
) -> tuple[Floats, Floats]:
    """Each sample's largest bound over the entries, weighted; and the same with zero for what is at round-off."""
    entries, weights = tuple(model.by_label), np.reshape(weights, (-1, 1))
    thetas = model.coefficients_at(entries, *samples)
    found = model.certify_table(entries, thetas, size)
    model.finite(found.values, entries, *samples)
    if measure == "solution":
        errors = found.solution_bound[:, None]
    else:
        scale = np.maximum(np.abs(found.values), _SMALLEST_SCALE * np.abs(weights * found.values).max(axis=0))
        largest = found.reduction.max(axis=0)
        errors = found.reduction / np.where(scale > 0, scale, np.where(largest > 0, largest, 1.0))
        first_order = np.array([model.outputs[entry.output].norms is not None for entry in model.by_label.values()])
        if size and first_order.any():
            # An entry may vanish everywhere, so it is also measured against the most that it could be, |l| |u|.
            most = found.solution_bound / np.maximum(_SMALLEST_SCALE * found.solution_norm, 1e-150)
            floored = np.where(scale > 0, np.minimum(errors, most[:, None]), np.where(errors > 0, most[:, None], 0))
            errors = np.where(first_order, floored / _FIRST_ORDER_ALLOWANCE, errors)
    errors = weights * errors
    return errors.max(axis=1), np.where(found.reduction > found.round_off, errors, 0).max(axis=1)


def _swept(model: ReducedModel, size: int) -> bool:
    """Whether all samples are bounded at this size."""
    return size % _SWEEP_EVERY == 0 or model.cost(tuple(model.by_label), size, bounded=True) < _DEAR_BOUND


def _curve(model: ReducedModel, samples: Samples, measure: str, context: BuildContext) -> list[float]:
    """The largest bound at each size from 0."""
    top = len(model.decay) - 1
    sizes = [size for size in range(top + 1) if size == top or _swept(model, size)]
    found = context.map("Checking the basis", lambda size: _errors(model, samples, size, measure)[0].max(), sizes)
    curve = np.exp(np.interp(range(top + 1), sizes, np.log(np.maximum(found, 1e-300))))
    curve[sizes] = found
    curve[0] = curve.max()
    return list(map(float, curve))


def _with_rare_samples(model: ReducedModel, samples: Samples, key: Key) -> tuple[Samples, Floats]:
    """Adds points of the coefficients' rare regions, which may need vectors of their own. The rarer count for less."""
    output, space, count = model.output_named(None), model.space, len(samples.draws)
    weights = np.ones(count)
    for row in samples.parameters[: _SURVEYED if space.parameter_count else 1, None]:
        integrand = OutputIntegrand(model, (output,), row)
        for region in survey(integrand.landscapes(), key, integrand.dimension).all_regions:
            draws = space.scatter(region.points[:_RARE_SAMPLES], integrand.columns)
            thetas = model.coefficients_at(tuple(model.by_label), row, draws)
            total = np.hstack(thetas).sum(axis=1)
            draws = draws[np.isfinite(total) & (coercivity_bound(model.proofs, thetas.operator) > 0)]
            samples = samples.joined(Samples(np.repeat(row, len(draws), axis=0), draws))
            weights = np.append(weights, [min(count * region.probability, 1)] * len(draws))
    return samples, weights


def reduce(
    system: AffineSystem, geometry: Geometry, settings: BasisSettings, context: BuildContext
) -> tuple[ReducedModel, BasisHistory]:
    space = system.space
    training = sample_set(space, context.key(Stream.BASIS), settings.training_count(space.parameter_count))
    require_proof(system, geometry, training)
    reducer = Reducer(system, geometry, settings.tolerance)
    snapshots = Snapshots(system, tuple(reducer.duals), settings.batch, context)
    history: dict[int, float] = {}
    latest, weights, shortlist = np.empty(0), np.ones(len(training.draws)), list[int]()

    def errors() -> Floats:
        nonlocal latest, shortlist
        context.progress(_LABEL, reducer.size, None)
        model, size = reducer.model(), reducer.size
        if len(latest) == len(weights) and size < settings.max_size and not _swept(model, size):
            bounds, unresolved = _errors(model, training.take(shortlist), size, settings.measure, weights[shortlist])
            if unresolved.max() > settings.tolerance:  # Only all samples can end the greedy.
                history[size], latest = float(bounds.max()), np.zeros(len(weights))
                latest[shortlist] = unresolved
                return latest
        bounds, unresolved = _errors(model, training, size, settings.measure, weights)
        history[size] = float(bounds.max())
        shortlist = np.argsort(-unresolved)[: 1 + len(weights) // _SWEEP_EVERY].tolist()
        # The empty basis is never enough, unless the solution is zero.
        latest = unresolved if reducer.size else np.where(bounds > 0, bounds + settings.tolerance, 0)
        return latest

    def extend(_: int) -> bool:
        return any(map(reducer.extend, snapshots.candidates(training, latest)))

    sizes = []
    for check in range(_MAX_CHECKS):
        room = settings.max_size - reducer.size
        # After a failed check, aim lower, so that the next fresh set has a chance.
        stop = greedy(errors, extend, settings.tolerance / 2**check, room)
        sizes.append(reducer.size)
        fresh = sample_set(space, context.key(Stream.BASIS_CHECK, check), settings.check)
        require_proof(system, geometry, fresh)
        model = reducer.model()
        checked, shares = _with_rare_samples(model, fresh, context.key(Stream.SURVEY, 0, check))
        unresolved = _errors(model, checked, reducer.size, settings.measure, shares)[1]
        failed = np.flatnonzero(unresolved > settings.tolerance).tolist()
        if stop is Stop.LIMIT or not failed:
            break
        training, weights = training.joined(checked.take(failed)), np.concatenate([weights, shares[failed]])

    context.progress(_LABEL, reducer.size, reducer.size)
    decay = [history[size] for size in range(reducer.size + 1)]
    decay[0] = max(decay)
    model = reducer.model(decay)
    on_fresh = _curve(model, fresh, settings.measure, context)
    stopped = _reason(stop, decay[-1], on_fresh[-1], reducer.size, settings)
    if stop is not Stop.TOLERANCE or decay[-1] > settings.tolerance:
        context.notes.append(f"The reduced basis {stopped}.")
    return model, BasisHistory(
        training=decay,
        fresh=on_fresh,
        tolerance=settings.tolerance,
        enrichments=sizes[-1] - sizes[0],
        stopped=stopped,
    )


def _reason(stop: Stop, error: float, fresh: float, size: int, settings: BasisSettings) -> str:
    reached = f"stopped at {size} vector{'s' * (size != 1)} with a bound of {error:.1e} ({fresh:.1e} on fresh samples)"
    if stop is Stop.LIMIT:
        return f"{reached}: basis.max_size is reached"
    if stop is Stop.DEPENDENT or error > settings.tolerance:
        return f"{reached}: every further snapshot lies in its span, up to round-off"
    return f"{reached}: the tolerance is met{' on the training samples only' * (fresh > settings.tolerance)}"
