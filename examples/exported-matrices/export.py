"""Stands in for your finite-element code: exports a pollutant's transport along a channel as MatrixMarket files."""

from pathlib import Path

import numpy as np
from scipy.io import mmwrite
from skfem import Basis, BilinearForm, ElementTriP1, LinearForm, MeshTri
from skfem.helpers import dot, grad

folder = Path(__file__).parent
basis = Basis(MeshTri.init_tensor(np.linspace(0, 3, 61), np.linspace(0, 1, 21)), ElementTriP1())
# Dirichlet nodes are removed, rows and columns both. Here the inflow is clean.
free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] == 0))


def bump(x, centre):
    return np.exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / 0.02)


matrices = {
    "diffusion": BilinearForm(lambda u, v, w: dot(grad(u), grad(v))),
    "advection": BilinearForm(lambda u, v, w: 4 * w.x[1] * (1 - w.x[1]) * grad(u)[0] * v),
    "decay": BilinearForm(lambda u, v, w: u * v),
    "patchy-decay": BilinearForm(lambda u, v, w: np.sin(2 * np.pi * w.x[0] / 3) * u * v),
}
for name, form in matrices.items():
    mmwrite(folder / f"{name}.mtx", form.assemble(basis)[free][:, free])
for name, centre in {"source": (0.5, 0.4), "sensor": (2.5, 0.6)}.items():
    vector = LinearForm(lambda v, w, centre=centre: bump(w.x, centre) * v).assemble(basis)
    mmwrite(folder / f"{name}.mtx", vector[free, None] / vector.sum())
