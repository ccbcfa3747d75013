"""A diffusion problem, solved by finite elements."""

from dataclasses import replace
from typing import TYPE_CHECKING, cast

from rbcv_core.models.reduced import ReducedModel
from rbcv_offline.context import BuildContext
from rbcv_offline.fem.model_error import estimate_model_error
from rbcv_offline.fem.problem import discretise
from rbcv_offline.kinds.reduced import FullModel, ReducedKind, prepare_reduced
from rbcv_offline.prepared import PreparedModel
from rbcv_offline.spec.diffusion import DiffusionSpec

if TYPE_CHECKING:
    from rbcv_offline.spec.reading import LoadedSpec


class DiffusionKind(DiffusionSpec, ReducedKind):
    def prepare(self, loaded: "LoadedSpec", context: BuildContext, *, estimate_error: bool) -> PreparedModel:
        problem = discretise(self, loaded.spec.space, context.notes, loaded.folder)
        prepared = prepare_reduced(loaded.spec, problem.assembled.system, problem.assembled.geometry, context)
        if not estimate_error or problem.spec.estimate_model_error is False:
            return prepared
        errors = estimate_model_error(problem, cast(ReducedModel, prepared.model), context)
        return replace(prepared, discretisation=errors)

    def full_model(self, loaded: "LoadedSpec", notes: list[str]) -> FullModel:
        return FullModel.of(discretise(self, loaded.spec.space, notes, loaded.folder).assembled.system)
