"""MATLAB files of versions 4 to 7."""

import io
import struct
import zlib
from typing import IO, Any

from scipy.io import matlab

from rbcv_offline.matrix_files.request import Request, check_bytes, check_dense, not_real

NUMERIC_CLASSES = {"double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}
_HEADER_BYTES = 128
_COMPRESSED = 15
_COMPLEX_FLAG = 0x800
_ELEMENT_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16}


def version(head: bytes) -> str | None:
    """The layout of a file that starts with `head`, or None if it is not MATLAB's. Versions 5 to 7 share one."""
    if head[124:128] in (b"\x00\x02IM", b"\x02\x00MI"):
        return "7.3"
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "5"
    if head.startswith(b"MATLAB") and len(head) < _HEADER_BYTES:
        raise ValueError("its header is incomplete")
    # Version 4 has no signature, only a type code, two sizes, a complex flag and the length of a name.
    for order in "<>":
        code, _, _, imaginary, name_length = struct.unpack_from(f"{order}5I", head.ljust(20, b"\xff"))
        if code < 2000 and imaginary < 2 and 0 < name_length < 4096:
            return "4"
    return None


def read(file: IO[bytes], request: Request, version: str) -> Any:
    listed = matlab.whosmat(file)
    numeric = NUMERIC_CLASSES | {"sparse"}
    name = request.choose({key: tuple(map(int, shape)) if kind in numeric else None for key, shape, kind in listed})
    position = [key for key, _, _ in listed].index(name)
    _, shape, kind = listed[position]
    if kind != "sparse":
        check_dense(tuple(map(int, shape)))
    if version == "5":
        file = _extract(file, position, parts=6 if kind == "sparse" else 4)
    return matlab.loadmat(file, variable_names=[name], spmatrix=False)[name]


def _extract(file: IO[bytes], position: int, parts: int) -> IO[bytes]:
    """One variable as a file of its own, with its tags checked: SciPy trusts them, and a wrong one can crash it."""
    file.seek(0)
    header = file.read(_HEADER_BYTES)
    tag = struct.Struct("<II" if header.endswith(b"IM") else ">II")
    for _ in range(position):
        file.seek(tag.unpack(file.read(8))[1], io.SEEK_CUR)
    kind, size = tag.unpack(file.read(8))
    check_bytes(size)
    data = file.read(size)
    if kind == _COMPRESSED:
        kind, size = tag.unpack(zlib.decompressobj().decompress(data, 8))
        check_bytes(size)
        stream = zlib.decompressobj()
        data = stream.decompress(data, size + 16)[8:]
        if not stream.eof:
            raise ValueError("its compressed data is incomplete")
    if tag.unpack_from(data, 8)[0] & _COMPLEX_FLAG:
        raise not_real("complex")
    offset = 16  # Past the first part, which holds the flags.
    for _ in range(parts - 1):
        element, length = tag.unpack_from(data, offset)
        if element >> 16:  # Up to four bytes are stored inside the tag.
            element, length = element & 0xFFFF, 0
        if element not in _ELEMENT_TYPES or offset + 8 + length > len(data):
            raise ValueError("a data element is incomplete or of unknown type")
        offset += 8 + length + -length % 8
    return io.BytesIO(header + tag.pack(kind, size) + data)
