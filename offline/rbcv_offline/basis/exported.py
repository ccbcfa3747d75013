"""Reads the affine system that an `affine` spec's files hold."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rbcv_core.contract.variables import MAX_ENTRIES
from rbcv_core.errors import SpecError
from rbcv_core.models.coefficients import Coefficients
from rbcv_core.variables.expressions import parse_scalar
from rbcv_core.variables.space import Space
from rbcv_offline.basis.dirichlet import columns_cleared, penalties_apart, values_lifted
from rbcv_offline.basis.spectra import beyond_round_off
from rbcv_offline.basis.system import AffineSystem
from rbcv_offline.matrix_files import read_matrix, read_rows, read_vector
from rbcv_offline.spec.affine import AffineOutput, AffineSpec

_ASYMMETRY = 1e-14  # Assembly leaves about this much.
_ONE_MESH = "export all terms from one mesh, with the same boundary nodes removed"

_Reader = Callable[[Path, str | None], Any]


def read_system(spec: AffineSpec, space: Space, folder: Path) -> AffineSystem:
    def checked(value: float | str, key: str) -> str:
        parse_scalar(value, space.scope, key)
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

    def read(reader: _Reader, file: str, variable: str | None, key: str) -> Any:
        try:
            return reader(folder / file.replace("\\", "/"), variable)
        except SpecError as error:
            raise SpecError(f"{key}: {error}") from None

    def term(reader: _Reader, file: str, variable: str | None, key: str) -> Any:
        array = read(reader, file, variable, key)
        sizes.append((file, array.shape[0]))
        if array.shape[0] != sizes[0][1]:
            rows = f"{file} has {array.shape[0]} rows, but {sizes[0][0]} has {sizes[0][1]}"
            raise SpecError(f"{key}: {rows}; {_ONE_MESH}")
        return array

    def functionals(output: AffineOutput, key: str) -> Any:
        if output.matrix is None:
            return term(read_vector, output.vector or "", output.variable, key)
        matrix = read(read_rows, output.matrix, output.variable, key)
        (rows, columns), (first, unknowns) = matrix.shape, sizes[0]
        if columns != unknowns:
            raise SpecError(
                f"{key}: {output.matrix} is {rows} x {columns}, but needs a row for each entry and a column for each "
                f"of the {unknowns} unknowns of {first}; {'export its transpose' if rows == unknowns else _ONE_MESH}"
            )
        return matrix if rows > 1 else matrix.toarray()[0]

    operators = [term(read_matrix, t.matrix, t.variable, f"model.operator[{i}]") for i, t in enumerate(spec.operator)]
    loads = [term(read_vector, t.vector, t.variable, f"model.load[{i}]") for i, t in enumerate(spec.load)]
    outputs = {name: functionals(output, f"model.outputs.{name}") for name, output in spec.outputs.items()}
    if (entries := sum(rows.shape[0] if rows.ndim == 2 else 1 for rows in outputs.values())) > MAX_ENTRIES:
        raise SpecError(f"model.outputs: may have {MAX_ENTRIES:,} entries in all, got {entries:,}; export fewer rows")
    labels = [f"model.operator[{i}] ({t.matrix})" for i, t in enumerate(spec.operator)]
    system = AffineSystem(space, coefficients, operators, labels, np.array(loads), outputs, symmetric=False)

    system, penalties = penalties_apart(columns_cleared(system))
    if not any(beyond_round_off(part - part.T, part, _ASYMMETRY).nnz for part in system.operators):
        system = replace(system, operators=[((part + part.T) / 2).tocsr() for part in system.operators], symmetric=True)
    return values_lifted(system, penalties) if system.first_order_outputs else system
