"""Reads the affine system that an `affine` spec's files hold."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rbcv_core.errors import SpecError
from rbcv_core.models.coefficients import Coefficients
from rbcv_core.records import Floats
from rbcv_core.variables.expressions import parse_scalar
from rbcv_core.variables.space import Space
from rbcv_offline.basis.dirichlet import columns_cleared, penalties_apart
from rbcv_offline.basis.spectra import beyond_round_off
from rbcv_offline.basis.system import AffineSystem
from rbcv_offline.matrix_files import read_matrix, read_vector
from rbcv_offline.spec.affine import AffineSpec, LoadTerm

_ASYMMETRY = 1e-14  # Assembly leaves about this much.


def read_system(spec: AffineSpec, space: Space, folder: Path) -> AffineSystem:
    def checked(value: float | str, key: str) -> str:
        parse_scalar(value, space.widths, key)
        return str(value)

    coefficients = Coefficients(
        operator=[
            checked(term.coefficient, f"model.operator[{i}].coefficient") for i, term in enumerate(spec.operator)
        ],
        load=[checked(term.coefficient, f"model.load[{i}].coefficient") for i, term in enumerate(spec.load)],
        factors={name: checked(o.coefficient, f"model.outputs.{name}.coefficient") for name, o in spec.outputs.items()},
        offsets={name: checked(o.offset, f"model.outputs.{name}.offset") for name, o in spec.outputs.items()},
    )
    sizes: list[tuple[str, int]] = []

    def read(reader: Callable[[Path, str | None], Any], file: str, variable: str | None, key: str) -> Any:
        try:
            array = reader(folder / file.replace("\\", "/"), variable)
        except SpecError as error:
            raise SpecError(f"{key}: {error}") from None
        sizes.append((file, array.shape[0]))
        if array.shape[0] != sizes[0][1]:
            raise SpecError(
                f"{key}: {file} has {array.shape[0]} rows, but {sizes[0][0]} has {sizes[0][1]}; export all terms "
                "from one mesh, with the same boundary nodes removed"
            )
        return array

    def vector(term: LoadTerm, key: str) -> Floats:
        return np.asarray(read(read_vector, term.vector, term.variable, key))

    system = AffineSystem(
        space=space,
        coefficients=coefficients,
        operators=[
            read(read_matrix, t.matrix, t.variable, f"model.operator[{i}]") for i, t in enumerate(spec.operator)
        ],
        labels=[f"model.operator[{i}] ({term.matrix})" for i, term in enumerate(spec.operator)],
        loads=np.array([vector(term, f"model.load[{i}]") for i, term in enumerate(spec.load)]),
        outputs={name: vector(output, f"model.outputs.{name}") for name, output in spec.outputs.items()},
        symmetric=False,
    )
    system = penalties_apart(columns_cleared(system))
    if any(beyond_round_off(term - term.T, term, _ASYMMETRY).nnz for term in system.operators):
        return system
    return replace(system, operators=[((term + term.T) / 2).tocsr() for term in system.operators], symmetric=True)
