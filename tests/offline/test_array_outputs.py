"""Many outputs of one reduced model: rows of a matrix, or many names."""

import numpy as np
import pytest
from scipy import io, sparse
from scipy.sparse.linalg import splu, spsolve

import rbcv
from rbcv_offline.builder import build_bundle
from rbcv_offline.context import BuildContext
from rbcv_offline.designs import sample_set
from rbcv_offline.fem.problem import discretise
from rbcv_offline.modelling import make_model
from rbcv_offline.spec.reading import load_spec
from support.specs import SMALL_BANK, agrees, square

N = 120
LAPLACIAN = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(N, N)).tocsr() * N**2
SKEW = sparse.diags_array([-1.0, 1], offsets=[-1, 1], shape=(N, N)) * N / 2
LEFT = sparse.diags_array(1.0 * (np.arange(N) < N // 3))
ENDS = np.isin(np.arange(N), [0, N - 1]) * 1.0
# Points, among them both ends; a difference of neighbours; and a row of zeros.
SENSORS = np.vstack([np.eye(N)[[0, 1, 30, 60, 100, N - 1]], np.eye(N)[40] - np.eye(N)[41], np.zeros(N)])


def rod(folder, operator=LAPLACIAN, reaction=LEFT, load=None, **outputs):
    sparse.save_npz(folder / "A0.npz", sparse.csr_array(operator))
    sparse.save_npz(folder / "A1.npz", sparse.csr_array(reaction))
    np.save(folder / "f.npy", np.ones(N) if load is None else load)
    np.save(folder / "C.npy", SENSORS)
    model = {
        "kind": "affine",
        "operator": [
            {"matrix": str(folder / "A0.npz"), "coefficient": "k"},
            {"matrix": str(folder / "A1.npz"), "coefficient": "40 + 30 * z"},
        ],
        "load": [{"vector": str(folder / "f.npy")}],
        "outputs": outputs or {"sensors": {"matrix": str(folder / "C.npy")}},
    }
    head = {"parameters": {"k": {"min": 0.1, "max": 2}}, "random": {"z": {"law": "uniform", "min": -1, "max": 1}}}
    return {"name": "rod", **head, "model": model, "bank": SMALL_BANK}


def solved(spec, operator, reaction, load):
    """The model, samples, their k and z, and SciPy's solutions there."""
    made = make_model(load_spec(spec), BuildContext())
    samples = sample_set(made.model.space, BuildContext(1).key(0), 19)
    k, z = (made.model.space.values(*samples)[name] for name in "kz")
    matrices = (a * operator + (40 + 30 * b) * reaction for a, b in zip(k[:, 0], z[:, 0], strict=True))
    # Without pivoting, which would spread round-off into the rows that hold only their diagonal.
    solutions = [splu(sparse.csc_array(matrix), "NATURAL", diag_pivot_thresh=0).solve(load) for matrix in matrices]
    return made, samples, k, z, np.array(solutions)


def largest_share(model, samples, truth):
    """Of any error in its bound, over all sizes and entries. Also the bounds at the full size."""
    shares = []
    for size in model.sizes:
        values, bounds = model.bounded_table(tuple(model.by_label), *samples, size)
        shares.append((np.abs(values - truth) / np.maximum(bounds, 1e-300)).max())
    return np.max(shares), bounds


@pytest.mark.parametrize("speed", [0, 5], ids=["symmetric", "advection"])
@pytest.mark.parametrize("ends", [(0, 0), (2, -1)])
@pytest.mark.parametrize("penalty", [None, 1e14, 1e30], ids=["rows cleared", "penalty", "huge penalty"])
def test_every_entry_lies_within_its_bound(tmp_path, speed, ends, penalty):
    operator, reaction, load = LAPLACIAN + speed * SKEW, LEFT, np.ones(N)
    if penalty is None:
        operator, reaction = (sparse.diags_array(1 - ENDS) @ term for term in (operator, reaction))
    operator = operator + sparse.diags_array(ENDS * (penalty or 1))
    load[[0, -1]] = np.multiply(ends, penalty or 1)
    made, samples, *_, solutions = solved(rod(tmp_path, operator, reaction, load), operator, reaction, load)
    truth = solutions @ SENSORS.T
    share, bounds = largest_share(made.model, samples, truth)
    assert 0.02 < share <= 1
    assert (bounds.max(axis=1) < 1e-5 * np.abs(truth).max(axis=1)).all()
    assert len(made.model.sizes) < 20  # The sensors at the ends, which may read zero, ask for no vectors.
    assert "max_size" not in made.basis.stopped


def test_all_kinds_of_output_share_a_table(tmp_path):
    np.save(tmp_path / "probe.npy", SENSORS[3])
    outputs = {
        "sensors": {"matrix": str(tmp_path / "C.npy"), "coefficient": "-1e3 * k", "offset": "z"},
        "total": {"vector": str(tmp_path / "f.npy")},
        "probe": {"matrix": str(tmp_path / "probe.npy"), "offset": 7},
    }
    made, samples, k, z, solutions = solved(rod(tmp_path, **outputs), LAPLACIAN, LEFT, np.ones(N))
    model = made.model
    truth = np.column_stack([-1e3 * k * (solutions @ SENSORS.T) + z, solutions.sum(axis=1), solutions[:, 60] + 7])
    assert model.widths == {"sensors": 8, "total": 1, "probe": 1}
    assert largest_share(model, samples, truth)[0] <= 1
    assert list(made.system.truth(*samples.take([0])).values()) == pytest.approx(truth[0])

    entries = ("probe", "sensors[4]", "total", "sensors[2]", "probe")
    assert model.table(entries, *samples, max(model.sizes)) == pytest.approx(truth[:, [9, 4, 8, 2, 9]], rel=1e-6)
    alone = np.array([model.evaluate(entry, *samples, 3) for entry in entries]).transpose(1, 2, 0)
    assert np.array(model.bounded_table(entries, *samples, 3)) == pytest.approx(alone, rel=1e-12)


def mean_in_the_middle():
    """At k = 0.5, by Gauss quadrature over SciPy's solutions."""
    nodes, weights = np.polynomial.legendre.leggauss(20)
    return weights @ [spsolve((0.5 * LAPLACIAN + (40 + 30 * z) * LEFT).tocsc(), np.ones(N))[60] for z in nodes] / 2


def test_an_entry_of_a_stored_array_has_the_mean_of_full_solves(build, tmp_path):
    io.mmwrite(tmp_path / "C.mtx", sparse.coo_array(SENSORS[2:4]))
    build(rod(tmp_path, sensors={"matrix": str(tmp_path / "C.mtx")}))
    answer = rbcv.load("rod", store=tmp_path / "store").expectation({"k": 0.5}, output="sensors[1]", confidence=0.9999)
    assert answer.certified
    assert agrees(answer, mean_in_the_middle())
    assert answer.interval.half_width < 1e-3 * answer.estimate


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (SENSORS.T, r"outputs.sensors: .*C.npz is 120 x 8, .*120 unknowns.*export its transpose"),
        (SENSORS[:, 1:], r"outputs.sensors: .*C.npz is 8 x 119, .*one mesh"),
        (sparse.eye_array(10_001, N), "10,000 entries in all, got 10,001"),
        (np.where(SENSORS < 0, np.nan, SENSORS), r"row 7, column 42 \(counted from 1\) is nan"),
    ],
)
def test_a_wrong_matrix_is_refused(build, tmp_path, rows, message):
    sparse.save_npz(tmp_path / "C.npz", sparse.csr_array(rows))
    with pytest.raises(rbcv.RbcvError, match=message):
        build(rod(tmp_path, sensors={"matrix": str(tmp_path / "C.npz")}))


@pytest.mark.parametrize("files", [{}, {"vector": "f.npy", "matrix": "C.npy"}])
def test_an_output_names_one_file(build, tmp_path, files):
    with pytest.raises(rbcv.RbcvError, match="either vector, for one number, or matrix"):
        build(rod(tmp_path, sensors=files))


def strips():
    """Twelve outputs, each over a strip with a conductivity of its own; a field makes the terms many."""
    random = {"z": {"law": "uniform", "min": -1, "max": 1, "size": 3}}
    spec = square(step=1 / 12, parameters={"k": {"min": 0.5, "max": 2}}, random=random)
    spec["model"] |= {
        "regions": {
            f"s{i}": {
                "rectangles": [{"x": [i / 12, (i + 1) / 12], "y": [0, 1]}],
                "conductivity": "k" if i % 3 else 1,
                "source": 1,
                "field": "grain",
            }
            for i in range(12)
        },
        "fields": {"grain": {"input": "z", "std": 0.2, "length": 2}},
        "outputs": {f"s{i}": {"region": f"s{i}"} for i in range(12)},
        "estimate_model_error": True,
    }
    return load_spec(spec | {"basis": {"training": 64, "check": 32, "max_size": 20}})


@pytest.fixture(scope="module")
def many():
    return make_model(strips(), BuildContext())


def test_many_named_outputs_lie_within_their_bounds_without_dual_bases(many):
    samples = sample_set(many.model.space, BuildContext(1).key(0), 12)
    truth = np.array([list(many.system.truth(*samples.take([i])).values()) for i in range(12)])
    assert all(output.dual is None for output in many.model.outputs.values())
    assert 0.02 < largest_share(many.model, samples, truth)[0] <= 1


def test_each_of_many_outputs_gets_its_own_mesh_error(many):
    spec, entries = strips().spec, tuple(many.model.by_label)
    systems = many.system, discretise(spec.model, spec.space, []).refined()
    # The field is weak, so the shift of the mean is near that at the median.
    coarse, fine = (np.array(list(s.truth(np.array([[1.7]]), np.zeros((1, 3))).values())) for s in systems)
    unit = spec.space.to_unit(np.array([[1.7]]))
    found = [many.discretisation.estimate(entry, "mean", y, unit) for entry, y in zip(entries, coarse, strict=True)]
    assert [error.mesh for error in found] == pytest.approx(4 / 3 * np.abs(fine - coarse), rel=0.2)


def test_controls_on_a_smaller_basis_bring_no_bias(monkeypatch, build, tmp_path):
    monkeypatch.setattr("rbcv_offline.bank.training._CONTROL_WORK", 0)
    bank = build_bundle(load_spec(rod(tmp_path)), BuildContext()).bank_for("sensors[3]").bank
    assert bank.controls.size == 1 < bank.first.coarse
    answer = build(rod(tmp_path)).expectation({"k": 0.5}, output="sensors[3]", confidence=0.9999)
    assert answer.certified
    assert answer.method == "bank"
    assert agrees(answer, mean_in_the_middle())


def test_verify_checks_the_bound_of_every_entry(tmp_path):
    requests = [{"parameters": {"k": 0.5}, "output": "sensors[3]"}]
    found = rbcv.verify(rod(tmp_path), rebuilds=2, requests=requests, solves=5, jobs=1)
    assert {check.output for check in found.bounds} == {f"sensors[{place}]" for place in range(len(SENSORS))}
    assert not any(check.violations for check in found.bounds)
