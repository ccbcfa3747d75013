"""Makes the model that a spec describes, whatever its kind."""

import time
from dataclasses import dataclass, replace

from rbcv_core.contract.catalogue import BasisHistory
from rbcv_core.estimation.streams import Stream
from rbcv_core.inference.kernel_table import KernelTable
from rbcv_core.models.discretisation import Discretisation
from rbcv_core.models.formula import FormulaModel
from rbcv_core.storage.bundle import AnyModel
from rbcv_offline.basis.reduction import reduce
from rbcv_offline.basis.system import AffineSystem
from rbcv_offline.designs import sample_set
from rbcv_offline.fem.model_error import estimate_model_error
from rbcv_offline.fem.problem import discretise
from rbcv_offline.inference.likelihood import tabulate
from rbcv_offline.inference.synthetic import check_inference
from rbcv_offline.spec.reading import LoadedSpec
from rbcv_offline.spec.schema import FormulaSpec
from rbcv_offline.workshop import Workshop


@dataclass(frozen=True)
class Modelled:
    """A model. A reduced one comes with its full system and what was learnt in reducing it."""

    model: AnyModel
    system: AffineSystem | None = None
    basis: BasisHistory | None = None
    truth_solve_seconds: float | None = None
    discretisation: Discretisation | None = None
    likelihood: KernelTable | None = None


def make_model(loaded: LoadedSpec, shop: Workshop, *, estimate_error: bool = True) -> Modelled:
    made, inference = _of_its_kind(loaded, shop, estimate_error), loaded.spec.inference
    if inference is None:
        return made
    check_inference(made.model, inference)
    return replace(made, likelihood=tabulate(made.model, inference.likelihood, shop) if inference.likelihood else None)


def _of_its_kind(loaded: LoadedSpec, shop: Workshop, estimate_error: bool) -> Modelled:
    spec, kind = loaded.spec, loaded.spec.model
    if isinstance(kind, FormulaSpec):
        return Modelled(FormulaModel(space=spec.space, outputs={k: v.expression for k, v in kind.outputs.items()}))

    problem = discretise(kind, spec.space, shop.notes)
    system = problem.assembled.system
    samples = sample_set(system.space, shop.key(Stream.BASIS), spec.basis.training)
    geometry = problem.assembled.geometry(system.thetas(next(iter(system.outputs)), *samples).operator)
    model, history = reduce(system, geometry, spec.basis, shop, widen=spec.bank.widen)
    start = time.perf_counter()
    system.truth(*samples.take([0]))
    seconds = time.perf_counter() - start
    discretisation = estimate_model_error(problem, shop) if estimate_error and kind.estimate_model_error else None
    return Modelled(model, system, history, seconds, discretisation)
