"""spec -> model -> banks -> bundle."""

import time
from datetime import UTC, datetime
from importlib.metadata import version

from threadpoolctl import threadpool_limits

from rbcv_core.contract.catalogue import BuildRecord
from rbcv_core.contract.variables import Described
from rbcv_core.errors import BuildError, EvaluationError, QueryError
from rbcv_core.storage.bundle import Bundle, QueryDefaults
from rbcv_offline.bank.outputs import output_bank
from rbcv_offline.bank.posteriors import posterior_bank
from rbcv_offline.inference.synthetic import example_request
from rbcv_offline.modelling import Modelled, make_model
from rbcv_offline.spec.inference import InferenceSettings
from rbcv_offline.spec.reading import LoadedSpec
from rbcv_offline.workshop import Workshop


def build_bundle(loaded: LoadedSpec, shop: Workshop) -> Bundle:
    started = time.perf_counter()
    shop.notes.extend(loaded.notes)
    # One BLAS thread: the jobs use the cores, and the result must not depend on how many there are.
    with threadpool_limits(1):
        return bundle_model(make_model(loaded, shop), shop, started)


def bundle_model(
    made: Modelled, shop: Workshop, started: float, outputs: list[str] | None = None, *, infer: bool = True
) -> Bundle:
    """Train the banks of a finished model, by default all. `started` is by `time.perf_counter`."""
    spec, (model, shop) = made.spec, made.sampling(shop)
    inference = spec.inference or InferenceSettings()
    banks = {name: output_bank(model, name, spec.bank, shop) for name in outputs or spec.model.outputs}
    size = max(stored.bank.first.coarse for stored, _ in banks.values())
    fine = max(stored.bank.first.fine for stored, _ in banks.values())
    example = posterior = history = None
    try:
        if model.space.dimension:
            example = example_request(model, inference, size, shop)
        if spec.inference and infer:
            posterior, history = posterior_bank(model, made.likelihood, inference, (size, fine), shop)
    except (BuildError, EvaluationError, QueryError) as error:
        if spec.inference:
            shop.notes.append(f"Posterior means have no bank, and will be sampled directly: {error}")
    return Bundle(
        name=spec.name,
        description=spec.description,
        kind=spec.model.kind,
        spec=spec.model_dump(mode="json", exclude_unset=True),
        outputs={name: Described(unit=o.unit, description=o.description) for name, o in spec.model.outputs.items()},
        defaults=spec.query,
        model=made.model,
        banks={output: bank for output, (bank, _) in banks.items()},
        discretisation=made.discretisation,
        inference_defaults=QueryDefaults(
            rel_tol=inference.rel_tol,
            abs_tol=inference.abs_tol,
            max_samples=inference.max_samples or spec.query.max_samples,
        ),
        posterior=posterior,
        likelihood=made.likelihood,
        example_mmse=example,
        build=BuildRecord(
            created=datetime.now(UTC).isoformat(timespec="seconds"),
            rbcv_version=version("rbcv"),
            seed=shop.seed,
            seconds=time.perf_counter() - started,
            unknowns=made.system.unknowns if made.system else None,
            truth_solve_seconds=made.truth_solve_seconds,
            basis=made.basis,
            banks={output: history for output, (_, history) in banks.items()},
            inference=history,
            notes=list(shop.notes),
        ),
    )
