"""Reads the files of a spec's empirical inputs."""

from pathlib import Path

import numpy as np
from pydantic import Field

from rbcv_core.contract.inputs import RandomInput
from rbcv_core.errors import QueryError, SpecError
from rbcv_core.readers import read_column
from rbcv_core.readers.limits import MAX_BYTES
from rbcv_core.records import Array, Floats
from rbcv_core.variables.space import Space
from rbcv_offline.spec.schema import Spec


class _SpecWithSamples(Spec):
    """The values are no key of a spec: they reach the bundle through its space."""

    samples: dict[str, Array] = Field(exclude=True)

    @property
    def space(self) -> Space:
        return super().space.replaced(samples=self.samples)


def with_samples(spec: Spec, folder: Path, notes: list[str]) -> Spec:
    """The spec, with a space that holds the files' values. `notes` gets what the reader passed over."""
    samples = {
        name: _read(name, declared, folder / Path(declared.file).expanduser(), notes)
        for name, declared in spec.random.items()
        if declared.law == "empirical" and declared.file is not None
    }
    return _SpecWithSamples.model_construct(spec.model_fields_set, **dict(spec), samples=samples) if samples else spec


def _read(name: str, declared: RandomInput, path: Path, notes: list[str]) -> Floats:
    key = f"random.{name}.file"
    try:
        if not path.is_file():
            raise SpecError(f"{key}: there is no file {path}")
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
        values, remarks = read_column(
            data, name, column=declared.column, decimal=declared.decimal, sheet=declared.sheet
        )
    except OSError as error:
        raise SpecError(f"{key}: cannot read {path}: {error.strerror}") from None
    except QueryError as error:
        raise SpecError(f"{key}: {path.name}: {error}") from None
    notes.extend(f"{key}: {path.name}: {remark}" for remark in remarks)
    return np.sort(values)
