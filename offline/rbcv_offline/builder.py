"""spec -> model -> banks -> bundle."""

import time
from datetime import UTC, datetime
from importlib.metadata import version

from threadpoolctl import threadpool_limits

from rbcv_core.contract.catalogue import BuildRecord
from rbcv_core.contract.variables import Described
from rbcv_core.storage.bundle import Bundle
from rbcv_offline.bank.outputs import output_bank
from rbcv_offline.modelling import Modelled, make_model
from rbcv_offline.spec.reading import LoadedSpec
from rbcv_offline.spec.schema import Spec
from rbcv_offline.workshop import Workshop


def build_bundle(loaded: LoadedSpec, shop: Workshop) -> Bundle:
    started = time.perf_counter()
    shop.notes.extend(loaded.notes)
    # One BLAS thread: the jobs use the cores, and the result must not depend on how many there are.
    with threadpool_limits(1):
        return bundle_model(loaded.spec, make_model(loaded, shop), shop, started)


def bundle_model(
    spec: Spec, made: Modelled, shop: Workshop, started: float, outputs: list[str] | None = None
) -> Bundle:
    """Train the banks of a finished model, by default for all outputs. `started` is by `time.perf_counter`."""
    banks = {
        output: output_bank(made.model, output, spec.bank, shop)
        for output in (spec.model.outputs if outputs is None else outputs)
    }
    return Bundle(
        name=spec.name,
        description=spec.description,
        kind=spec.model.kind,
        spec=spec.model_dump(mode="json", exclude_none=True),
        outputs={name: Described(unit=o.unit, description=o.description) for name, o in spec.model.outputs.items()},
        defaults=spec.query,
        model=made.model,
        banks={output: bank for output, (bank, _) in banks.items()},
        discretisation=made.discretisation,
        build=BuildRecord(
            created=datetime.now(UTC).isoformat(timespec="seconds"),
            rbcv_version=version("rbcv"),
            seed=shop.seed,
            seconds=time.perf_counter() - started,
            unknowns=made.system.unknowns if made.system else None,
            truth_solve_seconds=made.truth_solve_seconds,
            basis=made.basis,
            banks={output: history for output, (_, history) in banks.items()},
            notes=list(shop.notes),
        ),
    )
