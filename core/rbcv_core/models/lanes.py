"""A numba type for WIDTH numbers that are computed together, one for each sample of a block.

numba does not keep an accumulator in vector registers across a loop by itself; with this type it does.
LLVM maps it onto whatever vector unit the processor has. The functions work only in compiled code.

numba's cache does not notice changes to this file: touch kernel.py after editing it.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 8

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()
register_model(_LanesType)(type("_LanesModel", (models.PrimitiveModel,), {
    "__init__": lambda self, manager, kind: models.PrimitiveModel.__init__(self, manager, kind, _VECTOR)
}))  # fmt: skip


def _row(context: Any, builder: Any, signature: Any, arguments: Any, stride: int = WIDTH) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [builder.mul(index, index.type(stride))]), _VECTOR.as_pointer())


def _llvm(name: str) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(arguments))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, arguments)

    return generate


def _load(_: Any, array: Any, row: Any) -> Any:
    return _LANES(array, row), lambda *call: call[1].load(_row(*call), align=8)


def _load_at(_: Any, array: Any, position: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row(context, builder, signature, arguments, 1), align=8)

    return _LANES(array, position), generate


def _store(_: Any, array: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _row(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.void(array, row, value), generate


def _repeat(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        index = ir.IntType(32)
        first = builder.insert_element(_VECTOR(None), arguments[0], index(0))
        return builder.shuffle_vector(first, first, ir.VectorType(index, WIDTH)(None))

    return _LANES(types.float64), generate


def _define(symbol: Callable[..., Any], instruction: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments)

    combine = intrinsic(lambda _, a, b: (_LANES(a, b), generate))
    overload(symbol)(lambda a, b: (lambda a, b: combine(a, b)) if a == b == _LANES else None)


load = intrinsic(_load)
"""load(array, row): one row of a C-contiguous array of shape (rows, WIDTH). Not range-checked."""
load_at = intrinsic(_load_at)
"""load_at(array, position): WIDTH numbers of a C-contiguous array, from a flat position on. Not range-checked."""
store = intrinsic(_store)
"""store(array, row, lanes): the inverse of `load`."""
repeat = intrinsic(_repeat)
"""repeat(number): the same number in every lane."""
fma = intrinsic(lambda _, a, b, c: (_LANES(a, b, c), _llvm("fmuladd")))
"""fma(a, b, c): a * b + c."""
root = intrinsic(lambda _, a: (_LANES(a), _llvm("sqrt")))
magnitude = intrinsic(lambda _, a: (_LANES(a), _llvm("fabs")))

_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
