"""Fits an emulator within a budget of runs, and measures its errors on runs that the fit never saw."""

import functools
import math
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import special

from rbcv_core.contract.catalogue import EmulatorHistory
from rbcv_core.errors import BuildError
from rbcv_core.external.base import ExternalModel
from rbcv_core.models.base import Model
from rbcv_core.models.emulator import GROUP_RUNS, Conditional, EmulatedModel, Emulator, Runs, group_count, scales_at
from rbcv_core.models.polynomial import Polynomial, law_bends
from rbcv_core.models.polynomial_fit import fit_polynomial
from rbcv_core.records import Flags, Floats
from rbcv_core.sampling.streams import Draws
from rbcv_core.storage.bundle import OutputBank
from rbcv_offline.context import BuildContext
from rbcv_offline.designs import Samples
from rbcv_offline.emulation.design import fitting_design, held_out_design, run
from rbcv_offline.emulation.sampling import empty_bank, noise_in
from rbcv_offline.external.dispatch import identity
from rbcv_offline.prepared import PreparedModel

_MOST_TERMS = 1000  # A fit then takes up to a minute.
_SCALE_TERMS, _SCALE_ERROR, _SCALE_ENTRIES = 12, 0.1, 32  # A scale need only be rough.
_LEAST_SCALE = 0.25  # of the mean one. Where an output hardly varies, its mean still has an error.
_FEW_RUNS = 1.25  # The spread of three normal values is below their law's by this factor about half of the time.
_CLEARLY = 2.0  # times, for two root mean squares of 20 values or more to differ
_FAR = 1e-3  # the probability of the draws that count as far: the held-out runs seldom have one
_SHARES = (1 / 8, 1 / 4, 1 / 2, 1)  # of the runs, from which the report shows the error


class Emulation(NamedTuple):
    emulator: Emulator
    model: EmulatedModel
    bank: OutputBank  # It has no controls, only the settings for sampling.
    history: EmulatorHistory


def emulate(prepared: PreparedModel, runs: int, context: BuildContext) -> Emulation:
    model, space, real = prepared.dispatched or prepared.model, prepared.model.space, prepared.model
    group_runs, name = GROUP_RUNS if space.dimension else 1, ""
    groups = group_count(runs, group_runs)
    count = (prepared.spare_runs if prepared.dispatched else runs) - groups * group_runs
    if isinstance(real, ExternalModel):
        name = identity(real).hex()
    earlier = [emulator for emulator in context.emulators if name and emulator.identity == name]

    bends = law_bends(space, space.pack(space.typical_parameters))
    samples, points = fitting_design(space, bends, count, context)
    held = held_out_design(space, groups, group_runs, context)
    values, bounds = run(model, samples.joined(held), earlier, "Runs of the model", context)
    if isinstance(real, ExternalModel):
        bounds = real.bounds(values)
    if not np.isfinite(bounds).all():
        raise BuildError(f"emulator: the model's error has no bound at some runs, since {real.why_unbounded}")

    bends = np.append(np.ones(space.parameter_count), bends)
    fits, log_scales = _fits(prepared, bends, points, space.to_unit(samples.parameters), values[:count], context)
    residuals = [values[count:] - each.table(tuple(each.by_label), *held, 0) for each in fits.values()]
    means, scales = _means_and_scales(fits[count], log_scales, held.parameters)
    errors, bounds, deviations = (
        (part / scales).reshape(groups, group_runs, -1)
        for part in (residuals[-1], bounds[count:], values[count:] - residuals[-1] - means)
    )
    # An error that a group's runs share moves no variance.
    own = (errors - errors.mean(axis=1, keepdims=True)) * math.sqrt(group_runs / max(group_runs - 1, 1))
    emulator = Emulator(
        polynomials=fits[count].polynomials,
        log_scales=log_scales,
        fitted=Runs(**samples._asdict(), values=values[:count]),
        held_out=Runs(**held._asdict(), values=values[count:]),
        mean_errors=np.sort(np.abs(errors.mean(axis=1)) + bounds.mean(axis=1), axis=0),
        spread_errors=np.sort(_FEW_RUNS * _rms(own, axis=1) + _rms(bounds, axis=1), axis=0),
        run_spreads=np.array([_rms(np.vstack(term), axis=0) for term in (own, own * (2 * deviations + own))]),
        pooled_errors=np.abs(errors.mean(axis=(0, 1))) + bounds.mean(axis=(0, 1)),
        tail_shares=_tail_shares(fits[count], log_scales, samples, points.weights, values[:count]),
        rough=_rough(errors, own, bounds, residuals[-2] / scales) & (_rms(residuals[-1], axis=0) > noise_in(values)),
        identity=name,
    )
    bank = empty_bank(prepared, held, values[count:], residuals[-1] / scales, context)
    return Emulation(emulator, fits[count], bank, _history(emulator, fits, residuals))


def _rough(errors: Floats, own: Floats, bounds: Floats, earlier: Floats) -> Flags:
    """Where a group's runs share an error that neither their scatter nor a tolerance explains, and that the fit to
    half of the runs had too. The mean then has a ripple, a step or a kink, whose slope no value shows."""
    shared, before = (_rms(part.reshape(errors.shape).mean(axis=1), axis=0) for part in (errors, earlier))
    scatter, stated = (_rms(part.reshape(earlier.shape), axis=0) for part in (own, bounds))
    explained = scatter / math.sqrt(errors.shape[1]) + stated
    return np.asarray((shared > _CLEARLY * explained) & (_CLEARLY * shared > before))


def _rms(values: Floats, axis: int | None = None) -> Floats:
    peak = np.maximum(np.abs(values).max(axis=axis, keepdims=True), np.finfo(float).tiny)
    return np.asarray(peak.squeeze(axis) * np.sqrt(((values / peak) ** 2).mean(axis=axis)))


def _fits(
    prepared: PreparedModel, bends: Floats, points: Draws, unit: Floats, values: Floats, context: BuildContext
) -> tuple[dict[int, EmulatedModel], dict[str, Polynomial]]:
    """To the first so many runs; and the last one's scales.

    Each output has terms of its own, so that a rough one does not spoil the others.
    """
    widths, counts = prepared.model.widths, [int(share * len(values)) for share in _SHARES]
    tasks = [table[:count] for count in counts for table in _by_output(prepared.model, values)]
    found, fits = iter(context.map("Emulator: fits", functools.partial(_fit, bends, points, unit), tasks)), {}
    for count in counts:
        polynomials, log_scales = (
            dict(zip(widths, part, strict=True)) for part in zip(*islice(found, len(widths)), strict=True)
        )
        fits[count] = EmulatedModel(space=prepared.model.space, polynomials=polynomials)
    return fits, log_scales


def _fit(bends: Floats, design: Draws, unit: Floats, values: Floats) -> tuple[Polynomial, Polynomial]:
    """An error is about in proportion to the output's spread at its parameters. A first fit shows that spread, and a
    second is weighted by it."""
    (count, entries), parameters = values.shape, unit.shape[1]
    points, weights, unit = design.points[:count], design.weights[:count], unit[:count]
    polynomial = fit_polynomial(bends, Draws(points=points, weights=weights), values, _MOST_TERMS).polynomial
    shown = list(range(0, entries, 1 + entries // _SCALE_ENTRIES))
    spreads = _rms(Conditional(polynomial, parameters).stds(unit, shown), axis=1)[:, None]
    logs = np.log(np.maximum(spreads / (spreads.mean() or 1.0), _LEAST_SCALE))
    own = Draws(points=points[:, :parameters], weights=np.ones(count))
    log_scale = fit_polynomial(bends[:parameters], own, logs, _SCALE_TERMS, _SCALE_ERROR).polynomial
    if log_scale.degree:
        weighted = Draws(points=points, weights=weights / scales_at(log_scale, unit)[:, 0] ** 2)
        polynomial = fit_polynomial(bends, weighted, values, _MOST_TERMS).polynomial
    return polynomial, log_scale


def _tail_shares(
    model: EmulatedModel, log_scales: dict[str, Polynomial], samples: Samples, weights: Floats, values: Floats
) -> Floats:
    """For each entry: the share of its variance that comes from the far draws, or from one run if that is more."""
    if not (dimension := model.space.dimension):
        return np.zeros(values.shape[1])
    means, scales = _means_and_scales(model, log_scales, samples.parameters)
    sizes = np.abs(values - means) / scales
    varies = sizes.max(axis=0) > noise_in(values)
    squares = weights[:, None] * (sizes / np.where(varies, sizes.max(axis=0), np.inf)) ** 2
    far = np.abs(samples.draws).max(axis=1) > -special.ndtri(_FAR / 2 / dimension)
    return np.asarray(np.maximum(squares[far].sum(axis=0), squares.max(axis=0)) / (squares.sum(axis=0) + ~varies))


def _means_and_scales(model: EmulatedModel, log_scales: dict[str, Polynomial], rows: Floats) -> tuple[Floats, Floats]:
    """Each of shape (rows, all entries)."""
    unit, widths = model.space.to_unit(rows), model.widths.items()
    means = [model.conditionals[name].means(unit, list(range(size))) for name, size in widths]
    scales = [scales_at(log_scales[name], unit).repeat(size, axis=1) for name, size in widths]
    return np.hstack(means), np.hstack(scales)


def _by_output(model: Model, values: Floats) -> list[Floats]:
    return np.split(values, np.cumsum(list(model.widths.values()))[:-1], axis=1)


def _history(emulator: Emulator, fits: dict[int, EmulatedModel], residuals: list[Floats]) -> EmulatorHistory:
    model, values, errors = [*fits.values()][-1], emulator.held_out.values, {}
    for name, labels in model.output_entries.items():
        columns = [model.by_label[label].column for label in labels]
        spread = float(_rms(values[:, columns] - values[:, columns].mean(axis=0))) or 1.0
        errors[name] = [float(_rms(each[:, columns])) / spread for each in residuals]
    groups = len(emulator.mean_errors)
    return EmulatorHistory(
        fitted_runs=list(fits),
        held_out_runs=len(values),
        errors=errors,
        terms={name: len(polynomial.factors) for name, polynomial in model.polynomials.items()},
        max_confidence=groups / (groups + 1),
    )
