"""Matrices and vectors read the same from every format, and a bad file is refused with its cause."""

import gzip
import io
import struct
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
from scipy import sparse

from rbcv_core.errors import SpecError
from rbcv_offline.matrix_files import read_matrix, read_rows, read_vector, request

MATRIX = np.array([[2.5, 0, 0.0015], [-1.25, 4, 0], [0, 0, 0.75]])
VECTOR = np.array([1.5, 0, -2])
BANNER = "%%MatrixMarket matrix coordinate real general\n"
TEXT = BANNER + "% rigidité\n3 3 5\n1 1 2.5\n2 1 -1.25\n2 2 4\n1 3 1.5e-03\n3 3 0.75\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "operator.dat"


def written(save, *args, **options):
    save(buffer := io.BytesIO(), *args, **options)
    return buffer.getvalue()


def mat73(arrays, edit=lambda root: None):
    with h5py.File(buffer := io.BytesIO(), "w", userblock_size=512) as root:
        for name, array in arrays.items():
            if sparse.issparse(array):
                array, node = sparse.csc_array(array), root.create_group(name)
                node.attrs["MATLAB_sparse"] = np.uint64(array.shape[0])
                node["jc"] = array.indptr.astype(np.uint64)
                if array.nnz:
                    node["ir"], node["data"] = array.indices.astype(np.uint64), array.data
            else:
                root[name] = np.atleast_2d(array).T
            root[name].attrs["MATLAB_class"] = np.bytes_("double")
        edit(root)
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + buffer.getvalue()[128:]


def refusal(path, data, read=read_matrix, variable=None):
    path.write_bytes(data.encode() if isinstance(data, str) else data)
    with pytest.raises(SpecError, match=path.name) as caught:
        read(path, variable)
    return str(caught.value)


NAMED = {
    "npz": lambda arrays: written(np.savez_compressed, **arrays),
    "mat4": lambda arrays: written(scipy.io.savemat, arrays, format="4"),
    "mat6": lambda arrays: written(scipy.io.savemat, arrays),
    "mat7": lambda arrays: written(scipy.io.savemat, arrays, do_compression=True),
    "mat73": mat73,
}
WRITERS = {
    "array": lambda a: written(scipy.io.mmwrite, a),
    "coordinate": lambda a: written(scipy.io.mmwrite, sparse.coo_array(a)),
    "gzip": lambda a: gzip.compress(written(scipy.io.mmwrite, a)),
    "npy": lambda a: written(np.save, a),
    **{
        kind: lambda a, kind=kind: written(sparse.save_npz, sparse.coo_array(a).asformat(kind))
        for kind in ("csr", "csc", "coo", "bsr", "dia")
    },
    **{key: lambda a, save=save: save({"K": a}) for key, save in NAMED.items()},
    **{f"sparse-{key}": lambda a, key=key: NAMED[key]({"K": sparse.csc_array(a)}) for key in NAMED if key != "npz"},
}
every_format = pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)


@every_format
def test_matrices_and_vectors_read_back(path, write):
    for array in (MATRIX, MATRIX + MATRIX.T, MATRIX - MATRIX.T, (4 * MATRIX).astype(np.int32), 0 * MATRIX):
        path.write_bytes(write(array))
        matrix = read_matrix(path)
        assert isinstance(matrix, sparse.csr_array)
        np.testing.assert_array_equal(matrix.toarray(), array.astype(float), strict=True)
    for array in (VECTOR[:, None], VECTOR[None]):
        path.write_bytes(write(array))
        np.testing.assert_array_equal(read_vector(path), VECTOR, strict=True)


@every_format
def test_unusable_arrays_are_refused(path, write):
    assert "2 x 3, but a square matrix" in refusal(path, write(MATRIX[:2]))
    assert "3 x 3, but a vector" in refusal(path, write(MATRIX), read_vector)
    assert "complex" in refusal(path, write(MATRIX * 1j))
    for value in (np.nan, np.inf):
        assert "finite" in refusal(path, write(np.where(MATRIX == 4, value, MATRIX)))
    assert "'mass'" in refusal(path, write(MATRIX), variable="mass")


@every_format
def test_truncated_files_are_refused(path, write):
    data = write(MATRIX)
    for length in range(0, len(data) - 12, len(data) // 25):
        assert refusal(path, data[:length]).startswith("cannot read")


@pytest.mark.parametrize("save", NAMED.values(), ids=NAMED)
def test_variable_chooses_among_arrays(path, save):
    path.write_bytes(save({"step": np.array(0.1), "load": VECTOR, "K": MATRIX}))
    np.testing.assert_array_equal(read_matrix(path).toarray(), MATRIX)
    np.testing.assert_array_equal(read_vector(path), VECTOR)
    both = save({"K": MATRIX, "mass": 2 * MATRIX})
    assert "K (3 x 3), mass (3 x 3). Give `variable`" in refusal(path, both)
    assert "did you mean 'mass'" in refusal(path, both, variable="Mass")
    np.testing.assert_array_equal(read_matrix(path, "mass").toarray(), 2 * MATRIX)


SPELLINGS = {
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    **{repr(end): TEXT.replace("\n", end).encode() for end in ("\r\n", "\r", "\n\n", " \t\n  ", " % note\n")},
    **{repr(gap): TEXT.replace(" ", gap).encode() for gap in ("\t", "   ", "\xa0")},
    "upper case": TEXT.upper().encode(),
    "leading blank line": f"\n{TEXT}".encode(),
    "no last newline": TEXT.rstrip().encode(),
    "remark after the banner": TEXT.replace("general", "general 剛性 in µm").encode(),
    "fortran": TEXT.replace("1.5e-03", "1.5D-03").replace("2.5", "+.25d1").encode(),
    "typeset minus": TEXT.replace("-", "\N{MINUS SIGN}").encode(),
    "duplicates": TEXT.replace("3 3 5", "3 3 6").replace("2 2 4", "2 2 1\n2 2 3").encode(),
    "fractions in an integer file": TEXT.replace("real", "integer").encode(),
}


@pytest.mark.parametrize("data", SPELLINGS.values(), ids=SPELLINGS)
def test_market_spellings_read_alike(path, data):
    path.write_bytes(data)
    np.testing.assert_array_equal(read_matrix(path).toarray(), MATRIX)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("-1.25", "-1,25", "line 5 ('2 1 -1,25') has a comma"),
        ("-1.25", "-1.25 7", "line 5 ('2 1 -1.25 7') has 4 column"),
        ("-1.25", "", "line 5 ('2 1') has 2 column"),
        ("-1.25", "1.0-100", "not a number"),
        ("-1.25", "1_000", "not a number"),
        ("-1.25", "1e999", "line 5 ('2 1 1e999') is not finite"),
        ("2 1 -", "\n2 0 -", "line 6 ('2 0 -1.25') has index 0"),
        ("2 1 -", "2 4 -", "outside the declared 3 x 3"),
        ("2 1 -", "2 1.5 -", "fractional index"),
        ("3 3 5", "3 3 4", "calls for 4 entries, but 5 follow"),
        ("3 3 5", "3 3 6", "calls for 6 entries, but 5 follow"),
        ("3 3 5", "3 3", "line 3 ('3 3') is not a size line"),
        ("3 3 5", "3 3 999999999999", "limit of 2 GiB"),
        ("3 3 5", "20000001 20000001 5", "limit of 20,000,000"),
        ("general", "symmetric", "both triangles"),
        ("general", "symetric", "did you mean 'symmetric'"),
        (" general", "", "its banner is"),
        ("real", "pattern", "pattern data"),
        (BANNER, "", "format is not recognised"),
    ],
)
def test_market_faults_are_named(path, old, new, cause):
    assert cause in refusal(path, TEXT.replace(old, new))


def test_one_triangle_is_mirrored(path):
    entries = "2 2 2\n1 1 3\n1 2 5\n"
    assert "diagonal" in refusal(path, BANNER.replace("general", "skew-symmetric") + entries)
    path.write_text(BANNER.replace("general", "symmetric") + entries)
    assert read_matrix(path).toarray().tolist() == [[3, 5], [5, 0]]


def test_missing_file_folder_and_pickle(path):
    with pytest.raises(SpecError, match=r"operator\.dat: there is no such file"):
        read_vector(path)
    with pytest.raises(SpecError, match="folder"):
        read_vector(path.parent)
    assert "pickled" in refusal(path, written(np.save, np.array([{}, {}])))


def test_declared_sizes_are_checked_first(path):
    side = 1_000_000
    npy = written(np.lib.format.write_array_header_1_0, {"descr": "<f8", "fortran_order": False, "shape": (side, side)})
    with zipfile.ZipFile(npz := io.BytesIO(), "w") as archive:
        archive.writestr("K.npy", npy)
    mat6 = WRITERS["mat6"](MATRIX).replace(struct.pack("<ii", 3, 3), struct.pack("<ii", side, side))
    packed = zlib.compress(struct.pack("<II", 14, 2**32 - 8) + WRITERS["sparse-mat6"](MATRIX)[136:])
    mat7 = mat6[:128] + struct.pack("<II", 15, len(packed)) + packed
    hdf5 = mat73({}, lambda root: root.create_dataset("K", (side, side), "f8", chunks=(8, 8)))
    for data in (npy, npz.getvalue(), mat6, mat7, hdf5, BANNER.replace("coordinate", "array") + f"{side} {side}\n"):
        assert "limit of 2 GiB" in refusal(path, data)


def test_gzip_is_limited_by_its_unpacked_size(path, monkeypatch):
    monkeypatch.setattr(request, "MAX_BYTES", 1000)
    assert "over the limit" in refusal(path, gzip.compress(TEXT.encode() + b"\n" * 1000))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"indices": [0, 10**9]}, "damaged"),
        ({"indices": [0, -1]}, "damaged"),
        ({"indices": [0, 0.5]}, "not integers"),
        ({"indptr": [0, 10**9, 0]}, "damaged"),
        ({"shape": [10**12, 10**12]}, "limit of 20,000,000"),
    ],
)
def test_sparse_indices_are_checked(path, change, cause):
    arrays = {"format": "csr", "shape": [2, 2], "data": [1.0, 2.0], "indices": [0, 1], "indptr": [0, 1, 2]}
    assert cause in refusal(path, written(np.savez, **arrays | change))


def test_matlab_oddities_are_refused(path):
    wrong_tag = WRITERS["mat6"](MATRIX).replace(struct.pack("<II", 9, 72), struct.pack("<II", 200, 72))
    assert "unknown type" in refusal(path, wrong_tag)
    assert "not a numeric array" in refusal(path, NAMED["mat7"]({"model": {"K": MATRIX}}), variable="model")
    empty = mat73({"load": np.array([0, 1])}, lambda root: root["load"].attrs.create("MATLAB_empty", 1))
    assert "empty" in refusal(path, empty, read_vector)
    assert "elsewhere" in refusal(path, mat73({}, lambda root: root.update(K=h5py.ExternalLink("other.mat", "K"))))


def test_a_large_matrix_stays_sparse(path):
    matrix = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(300_000, 300_000)).tocoo()
    path.write_bytes(written(scipy.io.mmwrite, matrix, symmetry="symmetric"))
    assert (read_matrix(path) != matrix).nnz == 0


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("rows", [MATRIX[:2], MATRIX[:, :2], MATRIX[:1]], ids=["wide", "tall", "one row"])
def test_a_rectangular_matrix_keeps_its_orientation(path, writer, rows):
    path.write_bytes(WRITERS[writer](rows))
    assert read_rows(path).toarray().tolist() == rows.tolist()
