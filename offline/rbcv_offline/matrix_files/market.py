"""MatrixMarket files.

`scipy.io.mmread` reads 1,5 and 1.5D+03 as other numbers and drops extra columns, so NumPy's strict parser is used.
"""

import io
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rbcv_core.errors import SpecError, shown, unknown
from rbcv_core.text import decode
from rbcv_offline.matrix_files.market_lines import Lines
from rbcv_offline.matrix_files.request import Request, Shape, check_bytes, check_dense, not_real

BANNER = "%%MatrixMarket matrix coordinate real general"
_MIRROR_SIGN = {"general": 0, "symmetric": 1, "skew-symmetric": -1, "hermitian": 1}
_BANNER_WORDS = {
    "object": ("matrix",),
    "format": ("coordinate", "array"),
    "field": ("real", "double", "integer", "unsigned-integer"),
    "symmetry": tuple(_MIRROR_SIGN),
}


def recognises(head: bytes) -> bool:
    # Without its zero bytes, the banner reads the same in UTF-8, UTF-16 and UTF-32.
    return b"%matrixmarket" in head.replace(b"\x00", b"").lower()


def read(file: io.BufferedIOBase, request: Request) -> Any:
    request.check_unnamed()
    text = _text(file)
    coordinate, sign = _banner(text)
    lines = Lines(text)
    sizes = lines.sizes(("rows", "columns", "entries") if coordinate else ("rows", "columns"))
    rows, columns = shape = sizes[:2]
    request.check_shape(shape)
    if sign and rows != columns:
        raise SpecError(f"its banner declares a symmetry, but it is {rows} x {columns}. Write 'general' there")
    if coordinate:
        check_bytes(16 * sizes[2] * (2 if sign else 1))
        return _coordinate(lines, lines.table(sizes[2], ("row", "column", "value")), shape, sign)
    check_dense(shape)
    values = lines.table(rows * (rows + sign) // 2 if sign else rows * columns, ("value",))[:, 0]
    if not sign:
        return values.reshape(shape, order="F")
    upper = np.zeros(shape)
    upper[np.triu_indices(rows, int(sign < 0))] = values
    return upper.T + sign * np.triu(upper, 1)


def _text(file: io.BufferedIOBase) -> str:
    data = bytearray()
    while chunk := file.read(2**24):  # A gzip file does not tell its unpacked size.
        data += chunk
        check_bytes(len(data))
    try:
        return decode(bytes(data))[0]
    except ValueError as error:
        raise SpecError(f"{error}. Export it again, as UTF-8") from None


def _banner(text: str) -> tuple[bool, int]:
    """Whether entries come with coordinates, and the factor that mirrors them across the diagonal."""
    found = re.search(r"(?im)^[^\S\n]*%%?MatrixMarket(.*)", text)
    words = found[1].partition("%")[0].lower().split()[: len(_BANNER_WORDS)] if found else []
    if len(words) != len(_BANNER_WORDS):
        first = text.lstrip().partition("\n")[0]
        raise SpecError(f"its banner is {shown(first)}. Write it like {BANNER!r}")
    if words[2] in ("complex", "pattern"):
        raise not_real(words[2])
    for word, (kind, known) in zip(words, _BANNER_WORDS.items(), strict=True):
        if word not in known:
            raise SpecError(f"its banner has an {unknown(kind, word, known)}")
    return words[1] == "coordinate", _MIRROR_SIGN[words[3]]


def _coordinate(lines: Lines, table: NDArray[np.float64], shape: Shape, sign: int) -> sparse.coo_array:
    indices, values = table[:, :2], table[:, 2]
    lines.refuse((indices == 0).any(axis=1), "has index 0, but MatrixMarket counts from 1. Add 1 to every index")
    lines.refuse((indices % 1 != 0).any(axis=1), "has a fractional index. Write row, column, value in that order")
    lines.refuse(
        ((indices < 1) | (indices > shape)).any(axis=1),
        f"lies outside the declared {shape[0]} x {shape[1]}. Correct the index or the size line",
    )
    row, column = indices.T.astype(np.int32) - 1
    if sign:
        off = row != column
        if (row > column).any():
            lines.refuse(
                row < column,
                "lies above the diagonal and others below, but a file with a symmetry lists one triangle. "
                "If it lists both triangles, write 'general' in the banner",
            )
        if sign < 0:
            lines.refuse(~off & (values != 0), "is on the diagonal, which skew-symmetry makes zero. Correct the banner")
        row, column, values = np.r_[row, column[off]], np.r_[column, row[off]], np.r_[values, sign * values[off]]
    return sparse.coo_array((values, (row, column)), shape=shape)
