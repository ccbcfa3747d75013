"""Immutable records that hold arrays. A bundle is a tree of them."""

from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, PlainSerializer, PlainValidator, SerializationInfo, ValidationInfo

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]

EPSILON = float(np.finfo(np.float64).eps)


def _take(value: Any, info: ValidationInfo) -> NDArray[Any]:
    if isinstance(value, str):
        if not info.context or value not in info.context:
            raise ValueError(f"array {value} is missing")
        value = info.context[value]
    # One layout for every array, so that each kernel compiles once.
    array = np.asarray(value)
    return array if array.flags.carray else array.copy(order="C")


def _put(value: NDArray[Any], info: SerializationInfo) -> str:
    arrays: Any = info.context
    key = f"array{len(arrays)}"
    arrays[key] = value
    return key


# In JSON an array is a key into the dict of arrays that is passed as pydantic's context.
Array = Annotated[NDArray[Any], PlainValidator(_take), PlainSerializer(_put, when_used="json")]


class Record(BaseModel):
    """Field names are part of the bundle format: changing one needs a migration."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    def replaced(self, **changes: Any) -> Self:
        """A copy with other fields. Unlike `model_copy`, it drops the cached properties."""
        return type(self)(**{name: getattr(self, name) for name in type(self).model_fields} | changes)

    def __getstate__(self) -> dict[Any, Any]:
        """For worker processes: leave out the cached properties, which hold closures."""
        state = super().__getstate__()
        return state | {"__dict__": {name: state["__dict__"][name] for name in type(self).model_fields}}
