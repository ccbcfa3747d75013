"""Matrices and vectors that another code exported."""

from typing import TYPE_CHECKING

from rbcv_offline.basis.exported import read_system
from rbcv_offline.basis.proofs import derive_geometry
from rbcv_offline.context import BuildContext
from rbcv_offline.kinds.reduced import FullModel, ReducedKind, prepare_reduced
from rbcv_offline.prepared import PreparedModel
from rbcv_offline.spec.affine import AffineSpec

if TYPE_CHECKING:
    from rbcv_offline.spec.reading import LoadedSpec


class AffineKind(AffineSpec, ReducedKind):
    def prepare(self, loaded: "LoadedSpec", context: BuildContext, *, estimate_error: bool) -> PreparedModel:
        system = read_system(self, loaded.spec.space, loaded.folder)
        return prepare_reduced(loaded.spec, system, lambda thetas: derive_geometry(system, thetas, context), context)

    def full_model(self, loaded: "LoadedSpec", notes: list[str]) -> FullModel:
        return FullModel.of(read_system(self, loaded.spec.space, loaded.folder))
