"""Makes the model that a spec describes, whatever its kind."""

import time
from dataclasses import dataclass, replace

from rbcv_core.contract.catalogue import BasisHistory
from rbcv_core.errors import BuildError
from rbcv_core.inference.kernel_table import KernelTable
from rbcv_core.models.base import Model
from rbcv_core.models.discretisation import Discretisation
from rbcv_core.models.formula import FormulaModel
from rbcv_core.storage.bundle import AnyModel
from rbcv_offline.basis.exported import read_system
from rbcv_offline.basis.proofs import derive_geometry, operator_thetas, proof_samples, require_proof, strengthened
from rbcv_offline.basis.reduction import reduce
from rbcv_offline.basis.system import AffineSystem
from rbcv_offline.context import BuildContext
from rbcv_offline.external.budget import UNSTATED_SECONDS, forecast
from rbcv_offline.external.connecting import connect
from rbcv_offline.external.dispatch import Dispatched, Dispatcher
from rbcv_offline.fem.model_error import estimate_model_error
from rbcv_offline.fem.problem import discretise
from rbcv_offline.inference.likelihood import tabulate
from rbcv_offline.inference.synthetic import check_inference
from rbcv_offline.spec.affine import AffineSpec
from rbcv_offline.spec.diffusion import DiffusionSpec
from rbcv_offline.spec.kinds import FormulaSpec, PythonSpec, UmbridgeSpec
from rbcv_offline.spec.reading import LoadedSpec
from rbcv_offline.spec.schema import Spec


@dataclass(frozen=True)
class PreparedModel:
    """A model, and the spec by which to train its banks. A reduced one comes with its full system."""

    spec: Spec
    model: AnyModel
    dispatched: Model | None = None  # An external model, as a build evaluates it.
    system: AffineSystem | None = None
    basis: BasisHistory | None = None
    truth_solve_seconds: float | None = None
    discretisation: Discretisation | None = None
    likelihood: KernelTable | None = None

    def sampling(self, context: BuildContext) -> tuple[Model, BuildContext]:
        """What to sample, and where. A dispatcher runs the jobs itself, so its callers take turns."""
        return (self.dispatched, replace(context, jobs=1, remote=False)) if self.dispatched else (self.model, context)


def make_model(loaded: LoadedSpec, context: BuildContext, *, estimate_error: bool = True) -> PreparedModel:
    spec, kind = loaded.spec, loaded.spec.model
    if isinstance(kind, FormulaSpec):
        model = FormulaModel(space=spec.space, outputs={name: o.expression for name, o in kind.outputs.items()})
        prepared = PreparedModel(spec, model)
    elif isinstance(kind, AffineSpec | DiffusionSpec):
        prepared = _reduced(loaded, kind, context, estimate_error)
    else:
        prepared = _external(loaded, kind, context)
    if spec.inference is None:
        return prepared
    check_inference(prepared.model, spec.inference)
    if spec.inference.likelihood is None:
        return prepared
    sampled, context = prepared.sampling(context)
    return replace(prepared, likelihood=tabulate(sampled, spec.inference.likelihood, context))


def _reduced(
    loaded: LoadedSpec, kind: AffineSpec | DiffusionSpec, context: BuildContext, estimate_error: bool
) -> PreparedModel:
    spec, problem = loaded.spec, None
    if isinstance(kind, DiffusionSpec):
        problem = discretise(kind, spec.space, context.notes, loaded.folder)
        system = problem.assembled.system
    else:
        system = read_system(kind, spec.space, loaded.folder)
    samples = proof_samples(system, context, widen=spec.bank.widen)
    thetas = operator_thetas(system, samples)
    geometry = problem.assembled.geometry(thetas) if problem else derive_geometry(system, thetas, context)
    geometry = strengthened(system, geometry, thetas)
    require_proof(system, geometry, samples)

    model, history = reduce(system, geometry, spec.basis, context)
    start = time.perf_counter()
    system.truth(*samples.take([0]))
    seconds = time.perf_counter() - start
    wanted = problem and estimate_error and problem.spec.estimate_model_error is not False
    discretisation = estimate_model_error(problem, model, context) if problem and wanted else None
    return PreparedModel(spec, model, None, system, history, seconds, discretisation)


def _external(loaded: LoadedSpec, kind: PythonSpec | UmbridgeSpec, context: BuildContext) -> PreparedModel:
    model, seconds = connect(kind, loaded.spec.space, loaded.folder)
    plan = forecast(loaded.spec, kind, seconds)
    if kind.max_evaluations is None and plan.seconds > UNSTATED_SECONDS:
        raise BuildError(f"{plan} Set model.max_evaluations to agree to that, or to less.")
    context.announce(str(plan))
    dispatched = Dispatched(space=model.space, model=model, run=Dispatcher(model, seconds, plan.budget, context))
    return PreparedModel(plan.spec, model, dispatched)


def describe_cost(loaded: LoadedSpec) -> str:
    """What a build would take, from a few evaluations."""
    kind = loaded.spec.model
    if isinstance(kind, PythonSpec | UmbridgeSpec):
        return str(forecast(loaded.spec, kind, connect(kind, loaded.spec.space, loaded.folder)[1]))
    if isinstance(kind, FormulaSpec):
        return "The build evaluates only formulas, and takes seconds."
    return f"The build takes one full solve for each basis vector, at most {loaded.spec.basis.max_size}."
