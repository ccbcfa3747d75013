"""What a kind of model hands to the builder."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from rbcv_core.contract.catalogue import BasisHistory
from rbcv_core.inference.kernel_table import KernelTable
from rbcv_core.models.base import Model
from rbcv_core.models.discretisation import Discretisation
from rbcv_core.storage.bundle import AnyModel
from rbcv_offline.basis.system import AffineSystem
from rbcv_offline.context import BuildContext

if TYPE_CHECKING:
    from rbcv_offline.spec.schema import Spec


@dataclass(frozen=True)
class PreparedModel:
    """A model, and the spec by which to train its banks. A reduced one comes with its full system."""

    spec: "Spec"
    model: AnyModel
    dispatched: Model | None = None  # An external model, as a build evaluates it.
    system: AffineSystem | None = None
    basis: BasisHistory | None = None
    truth_solve_seconds: float | None = None
    discretisation: Discretisation | None = None
    likelihood: KernelTable | None = None
    spare_runs: int = 0  # of an external model's budget, beyond its forecast

    def sampling(self, context: BuildContext) -> tuple[Model, BuildContext]:
        """What to sample, and where. A dispatcher runs the jobs itself, so its callers take turns."""
        return (self.dispatched, replace(context, jobs=1, remote=False)) if self.dispatched else (self.model, context)
