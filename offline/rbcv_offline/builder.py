"""spec -> model -> banks -> bundle."""

import time
from contextlib import suppress
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

from threadpoolctl import threadpool_limits

from rbcv_core.answering.bounded import require_within, table_within
from rbcv_core.answering.overflow import finite_arithmetic
from rbcv_core.contract.catalogue import BuildRecord
from rbcv_core.errors import BuildError, EvaluationError, QueryError
from rbcv_core.external.base import ExternalModel
from rbcv_core.models.base import Bounded
from rbcv_core.sampling.streams import Stream
from rbcv_core.storage.bundle import Bundle, QueryDefaults
from rbcv_offline.bank.outputs import families, output_bank
from rbcv_offline.bank.posteriors import posterior_bank
from rbcv_offline.bank.risks import requested_tails, risk_banks
from rbcv_offline.bank.smoothing import smoothed_banks
from rbcv_offline.bank.undefined import require_defined, with_failures
from rbcv_offline.context import BuildContext
from rbcv_offline.designs import sample_set
from rbcv_offline.emulation.fitting import emulate
from rbcv_offline.inference.synthetic import example_request
from rbcv_offline.modelling import make_model
from rbcv_offline.prepared import PreparedModel
from rbcv_offline.spec.inference import InferenceSettings
from rbcv_offline.spec.reading import LoadedSpec

Fields = dict[str, Any]

_CHECKED = 1024
_CHECKED_DEAR = 16  # An external model's evaluations come out of the build's budget; its outputs share them.


def build_bundle(loaded: LoadedSpec, context: BuildContext) -> Bundle:
    started = time.perf_counter()
    context.notes.extend(loaded.notes)
    # One BLAS thread: the jobs use the cores, and the result must not depend on how many there are.
    with threadpool_limits(1):
        prepared = make_model(loaded, context)
        requested_tails(prepared.model, loaded.spec.risk)
        if prepared.system or not loaded.spec.emulator:  # An emulator's own runs serve.
            _check_bounds(prepared, context)
        return bundle_model(prepared, context, started)


def _check_bounds(prepared: PreparedModel, context: BuildContext) -> None:
    """Find wrong `bounds` before the banks are paid for, on samples from the whole range of the parameters."""
    model, context = prepared.sampling(context)
    for name, output in prepared.spec.model.outputs.items():
        if output.bounds:
            samples = sample_set(model.space, context.key(Stream.VERIFY, 7), _CHECKED if model.cheap else _CHECKED_DEAR)
            table_within(output.bounds, model, model.output_entries[name], *samples)


@finite_arithmetic()
def bundle_model(
    prepared: PreparedModel,
    context: BuildContext,
    started: float,
    outputs: list[str] | None = None,
    *,
    infer: bool = True,
    tails: bool = True,
) -> Bundle:
    """Train the banks of a finished model: all, or those of some entries. `started` is by `time.perf_counter`."""
    spec, inference = prepared.spec, prepared.spec.inference or InferenceSettings()
    described = spec.described_outputs(prepared.model.widths)
    if spec.emulator:
        parts, histories = _emulated(prepared, spec.emulator.runs, context)
    else:
        parts, histories = _trained(prepared, context, outputs, infer=infer, tails=tails)
    return Bundle(
        name=spec.name,
        description=spec.description,
        kind=spec.model.kind,
        spec=spec.model_dump(mode="json", exclude_unset=True),
        outputs=described,
        defaults=spec.query,
        model=with_failures(prepared.model),
        discretisation=prepared.discretisation,
        inference_defaults=QueryDefaults(
            rel_tol=inference.rel_tol,
            abs_tol=inference.abs_tol,
            max_samples=inference.max_samples or spec.query.max_samples,
        ),
        likelihood=prepared.likelihood,
        **parts,
        build=BuildRecord(
            created=datetime.now(UTC).isoformat(timespec="seconds"),
            rbcv_version=version("rbcv"),
            seed=context.seed,
            seconds=time.perf_counter() - started,
            unknowns=prepared.system.unknowns if prepared.system else None,
            truth_solve_seconds=prepared.truth_solve_seconds,
            basis=prepared.basis,
            **histories,
            notes=list(context.notes),
        ),
    )


def _trained(
    prepared: PreparedModel, context: BuildContext, outputs: list[str] | None, *, infer: bool, tails: bool
) -> tuple[Fields, Fields]:
    """The fields of the bundle, and of its build record."""
    spec, (model, context) = prepared.spec, prepared.sampling(context)
    inference = spec.inference or InferenceSettings()
    wanted = [family for family in families(model) if not outputs or set(outputs) & set(family)]
    require_defined(model, wanted, context.key(Stream.SURVEY, 1))
    banks = [output_bank(model, family, spec.bank, context) for family in wanted]
    risks = risk_banks(model, [found.stored for found in banks], spec.risk, context) if tails else []
    smoothed = smoothed_banks(model, banks, spec.bank, context, prepared.spare_runs)
    histories = {model.by_label[entry].output: found.history for found in banks for entry in found.stored.entries}
    size = max(found.stored.bank.first.coarse for found in banks)
    fine = max(found.stored.bank.first.fine for found in banks)
    example = posterior = history = None
    try:
        if model.space.dimension:
            example = example_request(model, inference, size, context)
        if spec.inference and infer:
            posterior, history = posterior_bank(model, prepared.likelihood, inference, (size, fine), context)
    except (BuildError, EvaluationError, QueryError) as error:
        if spec.inference:
            context.notes.append(f"Posterior means have no bank, and will be sampled directly: {error}")
    parts = {
        "banks": [found.stored for found in banks],
        "risk_banks": risks,
        "smoothed": {name: stored for name, (stored, _) in smoothed.items()},
        "posterior": posterior,
        "example_mmse": example,
    }
    return parts, {"banks": histories | {name: found for name, (_, found) in smoothed.items()}, "inference": history}


def _emulated(prepared: PreparedModel, runs: int, context: BuildContext) -> tuple[Fields, Fields]:
    """Likewise."""
    spec, model = prepared.spec, prepared.model
    if unused := sorted({"bank", "risk"} & spec.model_fields_set):
        context.notes.append(f"An emulator takes the place of the banks, so [{'] and ['.join(unused)}] is not used.")
    require_defined(model, families(model), context.key(Stream.SURVEY, 1))
    found, example = emulate(prepared, runs, context), None
    for name, output in spec.model.outputs.items():
        entries, made = model.output_entries[name], found.emulator.fitted
        if output.bounds and not prepared.system:
            values = made.values[:, [model.by_label[label].column for label in entries]]
            errors = model.bounds(values) if isinstance(model, ExternalModel) else 0 * values
            require_within(output.bounds, Bounded(values, errors), model, entries, made.parameters, made.draws)
    if model.space.dimension:
        with suppress(EvaluationError, QueryError):
            example = example_request(found.model, spec.inference or InferenceSettings(), 0, context)
    parts = {"banks": [found.bank], "emulator": found.emulator, "example_mmse": example}
    return parts, {"banks": {}, "emulator": found.history}
