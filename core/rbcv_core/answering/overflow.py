"""Turns arithmetic that leaves the range of double precision into an error.

The classes of an answer refuse a number that is not finite, so whichever step overflows, it ends here.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from pydantic import ValidationError

from rbcv_core.errors import EvaluationError

# How Python, numpy and scipy refuse such a number. Any other ValueError is a bug, and must show as one.
_REFUSALS = re.compile(r"\b(nans?|infs?|infinity|finite|math domain)\b", re.IGNORECASE)


class NotFiniteError(EvaluationError):
    """The model's values are finite, but something computed from them is not."""


@contextmanager
def finite_arithmetic() -> Iterator[None]:
    """Also a decorator."""
    try:
        with np.errstate(all="ignore"):
            yield
    except ValidationError as error:
        fields = [str(detail["loc"][0]) for detail in error.errors() if detail["type"] == "finite_number"]
        if not fields:
            raise
        raise _not_finite(f"{error.title}.{fields[0]} is not finite") from None
    except (ArithmeticError, ValueError) as error:
        if not isinstance(error, ArithmeticError | np.linalg.LinAlgError) and not _REFUSALS.search(str(error)):
            raise
        raise _not_finite(f"{type(error).__name__}: {error}") from error


def _not_finite(symptom: str) -> NotFiniteError:
    return NotFiniteError(
        f"the computation overflows double precision ({symptom}): the model's values, or the powers of them that an "
        "interval needs, pass 1e308. Rescale the output or the inputs, with other units or a logarithm"
    )
