"""What is asked of a file, and the checks on what it declares before any data is read."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from rbcv_core.errors import SpecError, unknown

MAX_ROWS = 20_000_000
MAX_BYTES = 2 * 2**30

Shape = tuple[int, ...]


def check_bytes(count: int) -> None:
    if count > MAX_BYTES:
        raise SpecError(
            f"its data needs {count:,} bytes, over the limit of {MAX_BYTES / 2**30:g} GiB. "
            "Export it in sparse form, or from a coarser mesh"
        )


def check_dense(shape: Shape) -> None:
    check_bytes(8 * math.prod(shape))


def check_real(dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "fiu":
        raise not_real("complex" if dtype.kind == "c" or dtype.names == ("real", "imag") else dtype.name)


def not_real(what: str) -> SpecError:
    return SpecError(f"it holds {what} data. Export real values")


def _size(shape: Shape) -> str:
    return " x ".join(map(str, shape if len(shape) > 1 else (*shape, 1, 1)[:2]))


@dataclass(frozen=True)
class Request:
    kind: Literal["square matrix", "matrix", "vector"]
    variable: str | None

    def fits(self, shape: Shape) -> bool:
        if self.kind == "vector":
            return len(shape) == 1 or (len(shape) == 2 and 1 in shape)
        if self.kind == "matrix":
            return len(shape) in (1, 2)
        return len(shape) == 2 and shape[0] == shape[1]

    def check_shape(self, shape: Shape) -> None:
        if min(shape, default=1) < 1:
            raise SpecError(f"its array is empty ({_size(shape)}). Export it after assembly")
        if not self.fits(shape):
            raise SpecError(f"its array is {_size(shape)}, but a {self.kind} is needed. Name the {self.kind}'s file")
        if max(shape) > MAX_ROWS:
            raise SpecError(f"it declares {max(shape):,} rows, over the limit of {MAX_ROWS:,}. Use a coarser mesh")

    def check_unnamed(self) -> None:
        if self.variable is not None:
            raise SpecError(f"it holds one array without a name, so none is {self.variable!r}. Leave out `variable`")

    def choose(self, arrays: Mapping[str, Shape | None]) -> str:
        """The name of the array to read, given each variable's shape, or None where it holds no numbers."""
        name = self.variable
        if name is None:
            numeric = {key: shape for key, shape in arrays.items() if shape is not None}
            # Scalars saved beside an operator are its settings. A lone misfit goes on, to be told what is wrong.
            suitable = [key for key, shape in numeric.items() if self.fits(shape) and math.prod(shape) > 1]
            candidates = suitable or list(numeric)
            if len(candidates) != 1:
                listing = ", ".join(
                    f"{key} ({_size(s) if s is not None else 'not numeric'})" for key, s in arrays.items()
                )
                raise SpecError(
                    f"it holds {listing or 'no arrays'}. "
                    + ("Give `variable` to choose one" if suitable else f"Save a {self.kind} in it and give `variable`")
                )
            name = candidates[0]
        if name not in arrays:
            raise SpecError(unknown("variable", name, arrays))
        if (shape := arrays[name]) is None:
            raise SpecError(f"variable {name!r} is not a numeric array. Save the {self.kind} as a variable of its own")
        self.check_shape(shape)
        return name
