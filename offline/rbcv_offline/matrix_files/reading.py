"""Tells a file's format from its content, and checks the array that comes out of it."""

import gzip
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rbcv_core.errors import SpecError
from rbcv_offline.matrix_files import market, matlab, matlab_hdf5, numpy_files
from rbcv_offline.matrix_files.request import Request, check_real

_HEAD_BYTES = 4096


def read_matrix(path: Path, variable: str | None = None) -> sparse.csr_array:
    """The square float64 matrix in a MatrixMarket, NumPy, SciPy or MATLAB file. Duplicate entries add up.

    `variable` names the array in a .mat or plain .npz file that holds several. Every failure is a `SpecError`.
    """
    return _read(path, Request("square matrix", variable))


def read_vector(path: Path, variable: str | None = None) -> NDArray[np.float64]:
    """As `read_matrix`, for a vector stored as a row or a column, dense or sparse. The result has shape (n,)."""
    return np.asarray(_read(path, Request("vector", variable)), dtype=np.float64)


def read_rows(path: Path, variable: str | None = None) -> sparse.csr_array:
    """As `read_matrix`, for a matrix of any shape. An array with one axis is one row."""
    return _read(path, Request("matrix", variable))


def _read(path: Path, request: Request) -> Any:
    try:
        return _checked(_load(path, request), request)
    except SpecError as error:
        cause = str(error)
    except FileNotFoundError:
        cause = f"there is no such file in {path.parent}. Check the path"
    except PermissionError:
        cause = "permission is denied. Make the file readable"
    except MemoryError:
        cause = "its data does not fit in memory. Export it again, in sparse form or from a coarser mesh"
    except Exception as error:  # The libraries report a damaged file with a dozen unrelated exception types.
        cause = f"it is truncated or damaged ({str(error)[:200] or type(error).__name__}). Export or copy it again"
    raise SpecError(f"cannot read {path.name}: {cause}")


def _load(path: Path, request: Request) -> Any:
    if path.exists() and not path.is_file():
        raise SpecError("it is a folder or a device. Name a file")
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
        file.seek(0)
        if not head.strip():
            raise SpecError("it is empty. Export it again")
        if head.startswith(b"\x93NUMPY"):
            return numpy_files.read_npy(file, request)
        if head.startswith(b"PK"):
            return numpy_files.read_npz(file, request)
        if version := matlab.version(head):
            return matlab_hdf5.read(file, request) if version == "7.3" else matlab.read(file, request, version)
        if market.recognises(head):
            return market.read(file, request)
        if head.startswith(b"\x1f\x8b"):
            with gzip.open(file) as unpacked:
                if market.recognises(unpacked.read(_HEAD_BYTES)):
                    unpacked.seek(0)
                    return market.read(unpacked, request)
    raise SpecError(
        f"its format is not recognised. Export it as MatrixMarket (first line {market.BANNER!r}; may be gzipped), "
        ".npy, .npz or binary .mat (in Octave, save -v7)"
    )


def _checked(array: Any, request: Request) -> Any:
    check_real(array.dtype)
    request.check_shape(array.shape)
    if sparse.issparse(array):
        # SciPy's conversions trust the indices, and write out of bounds if they are wrong.
        if hasattr(array, "indptr"):
            array.check_format(full_check=True)
            if (np.diff(array.indptr) < 0).any():
                raise ValueError("its index pointers decrease")
        array.data = array.data.astype(np.float64)  # Before duplicates add up, which could overflow integers.
    else:
        array = np.asarray(array, dtype=np.float64)
    if request.kind == "vector" or array.ndim == 1:
        array = array.reshape(1, -1)
    matrix = sparse.csr_array(array)
    matrix.sum_duplicates()
    if not (finite := np.isfinite(matrix.data)).all():
        first, entries = finite.argmin(), matrix.tocoo()
        row, column = entries.row[first] + 1, entries.col[first] + 1
        place = f"entry {column}" if request.kind == "vector" else f"row {row}, column {column}"
        raise SpecError(f"{place} (counted from 1) is {entries.data[first]}. Export finite values")
    return matrix.toarray().ravel() if request.kind == "vector" else matrix
