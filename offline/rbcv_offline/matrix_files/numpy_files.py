"""NumPy's .npy and .npz files, and those of `scipy.sparse.save_npz`. Nothing is ever unpickled."""

import math
import zipfile
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

from rbcv_core.errors import SpecError
from rbcv_offline.matrix_files.request import Request, Shape, check_bytes, check_dense, check_real

_INDEX_ARRAYS = {"shape", "indices", "indptr", "row", "col", "coords", "offsets"}

_Header = tuple[Shape, np.dtype[Any]]


def read_npy(file: IO[bytes], request: Request) -> Any:
    request.check_unnamed()
    return _dense(file, request)


def read_npz(file: IO[bytes], request: Request) -> Any:
    with zipfile.ZipFile(file) as archive:
        headers = {name[:-4]: _header(archive.open(name)) for name in archive.namelist() if name.endswith(".npy")}
        if not headers:
            raise SpecError("it is a zip archive without NumPy arrays. Unpack it and name the array's file")
        if not {"format", "shape", "data"} <= headers.keys():
            name = request.choose({key: s if dtype.kind in "fiuc" else None for key, (s, dtype) in headers.items()})
            return _dense(archive.open(f"{name}.npy"), request)
        request.check_unnamed()
        _check_sparse(headers)
        request.check_shape(tuple(map(int, npy.read_array(archive.open("shape.npy"), allow_pickle=False))))
    file.seek(0)
    return sparse.load_npz(file)


def _header(file: IO[bytes]) -> _Header:
    read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    if min(shape, default=0) < 0:
        raise ValueError("a size is negative")
    return shape, dtype


def _dense(file: IO[bytes], request: Request) -> Any:
    shape, dtype = _header(file)
    if dtype.hasobject:
        raise SpecError("it holds pickled objects, which are never loaded. Use scipy.sparse.save_npz or a float array")
    check_real(dtype)
    request.check_shape(shape)
    check_dense(shape)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _check_sparse(headers: dict[str, _Header]) -> None:
    check_real(headers["data"][1])
    check_dense(headers["data"][0])
    check_bytes(sum(math.prod(shape) * dtype.itemsize for shape, dtype in headers.values()))
    if headers["shape"][0] not in ((1,), (2,)):
        raise SpecError("its array has more than two dimensions. Export a matrix or a vector")
    if any(headers[name][1].kind not in "iu" for name in _INDEX_ARRAYS & headers.keys()):
        raise ValueError("its indices are not integers")  # SciPy would round them.
