"""MATLAB files of version 7.3, which are HDF5."""

from typing import IO, Any

import h5py
import numpy as np
from scipy import sparse

from rbcv_core.errors import SpecError
from rbcv_offline.matrix_files.matlab import NUMERIC_CLASSES
from rbcv_offline.matrix_files.request import Request, Shape, check_bytes, check_real


def read(file: IO[bytes], request: Request) -> Any:
    with h5py.File(file, "r") as root:
        shapes = {name: _shape(_member(root, name)) for name in root if not name.startswith("#")}
        name = request.choose(shapes)
        node = root[name]
        if isinstance(node, h5py.Dataset):
            return _values([node])[0].T  # MATLAB stores by column and HDF5 by row.
        # A matrix of zeros is saved with column pointers alone.
        *entries, pointers = _values(
            [_member(node, key) for key in (("data", "ir", "jc") if "data" in node else ("jc",))]
        )
        values, rows = entries or (np.empty(0), np.empty(0, dtype=int))
        if rows.dtype.kind == "f" or pointers.dtype.kind == "f" or pointers.ravel()[-1] > rows.size:
            raise ValueError("its sparse indices are invalid")
        indices = (part.ravel().astype(np.int64) for part in (rows, pointers))
        return sparse.csc_array((values.ravel(), *indices), shape=shapes[name])


def _member(group: h5py.Group, name: str) -> Any:
    """MATLAB writes no links or external storage, which would read other files."""
    if isinstance(group.get(name, getlink=True), h5py.HardLink | None):
        node = group[name]
        if not (isinstance(node, h5py.Dataset) and (node.external or node.is_virtual)):
            return node
    raise SpecError(f"{name!r} refers to data kept elsewhere. Save the array itself")


def _shape(node: Any) -> Shape | None:
    kind = node.attrs.get("MATLAB_class", "double")
    if (kind.decode() if isinstance(kind, bytes) else kind) not in NUMERIC_CLASSES:
        return None
    if node.attrs.get("MATLAB_empty", 0):  # The data of an empty array is its dimensions.
        return (0, 0)
    if isinstance(node, h5py.Dataset):
        return tuple(node.shape[::-1])
    if "MATLAB_sparse" in node.attrs:
        return (int(np.asarray(node.attrs["MATLAB_sparse"]).item()), _member(node, "jc").size - 1)
    return None


def _values(datasets: list[Any]) -> list[Any]:
    for dataset in datasets:
        check_real(dataset.dtype)
    check_bytes(sum(8 * int(dataset.size) for dataset in datasets))
    return [dataset[()] for dataset in datasets]
