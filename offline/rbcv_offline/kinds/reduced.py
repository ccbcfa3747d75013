"""What the kinds share that reduce an affine system."""

import time
from collections import Counter
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
from pydantic import InstanceOf

from rbcv_core.models.base import Entries, Model
from rbcv_core.records import Floats
from rbcv_core.validation import Strict
from rbcv_offline.basis.proofs import operator_thetas, proof_samples, require_proof, strengthened
from rbcv_offline.basis.reduction import reduce
from rbcv_offline.basis.system import AffineSystem, Geometry
from rbcv_offline.context import BuildContext
from rbcv_offline.prepared import PreparedModel

if TYPE_CHECKING:
    from rbcv_offline.spec.reading import LoadedSpec
    from rbcv_offline.spec.schema import Spec


class ReducedKind(Strict):
    def forecast(self, loaded: "LoadedSpec") -> str:
        return f"The build takes one full solve for each basis vector, at most {loaded.spec.basis.max_size}."


class FullModel(Model):
    """One full solve for each sample."""

    system: InstanceOf[AffineSystem]

    @classmethod
    def of(cls, system: AffineSystem) -> Self:
        return cls(space=system.space, system=system)

    @cached_property
    def widths(self) -> dict[str, int]:
        return Counter(self.system.entries.values())

    def table(self, entries: Entries, parameters: Floats, draws: Floats, size: int) -> Floats:
        solved = [self.system.truth(parameters[[i % len(parameters)]], draws[[i]]) for i in range(len(draws))]
        return self.finite(np.array([[row[label] for label in entries] for row in solved]), entries, parameters, draws)


def prepare_reduced(
    spec: "Spec", system: AffineSystem, geometry_for: Callable[[Floats], Geometry], context: BuildContext
) -> PreparedModel:
    """`geometry_for` takes samples of the operator's coefficients."""
    samples = proof_samples(system, context, widen=spec.bank.widen, max_undefined=spec.query.max_undefined)
    thetas = operator_thetas(system, samples)
    geometry = strengthened(system, geometry_for(thetas), thetas)
    require_proof(system, geometry, samples)

    model, history = reduce(system, geometry, spec.basis, context)
    start = time.perf_counter()
    system.truth(*samples.take([0]))
    return PreparedModel(spec, model, system=system, basis=history, truth_solve_seconds=time.perf_counter() - start)
