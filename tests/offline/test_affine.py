import shutil
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import io, linalg, sparse
from scipy.sparse.linalg import spsolve

import rbcv
from rbcv_core.models.coercivity import coercivity_bound
from rbcv_offline.basis.proofs import operator_thetas
from rbcv_offline.basis.spectra import Pencil
from rbcv_offline.context import BuildContext
from rbcv_offline.designs import sample_set
from rbcv_offline.fem.problem import discretise
from rbcv_offline.modelling import make_model
from rbcv_offline.spec.reading import load_spec
from support.specs import ROOT, SMALL_BANK, agrees, example, reference

N = 300
LAPLACIAN = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(N, N)).tocsr() * N**2
IDENTITY = sparse.eye_array(N, format="csr")
NEUMANN = LAPLACIAN - sparse.diags_array(np.isin(np.arange(N), [0, N - 1]) * 1.0 * N**2)


def affine(folder, terms, low=0.1, high=1, load=None):
    for index, (matrix, _) in enumerate(terms):
        sparse.save_npz(folder / f"A{index}.npz", sparse.csr_array(matrix))
    np.save(folder / "f.npy", np.ones(N) / N if load is None else load)
    model = {
        "kind": "affine",
        "operator": [{"matrix": str(folder / f"A{i}.npz"), "coefficient": c} for i, (_, c) in enumerate(terms)],
        "load": [{"vector": str(folder / "f.npy")}],
        "outputs": {"y": {"vector": str(folder / "f.npy")}},
    }
    random = {"z": {"law": "uniform", "min": -1, "max": 1}}
    return {
        "name": "a",
        "parameters": {"k": {"min": low, "max": high}},
        "random": random,
        "model": model,
        "bank": SMALL_BANK,
    }


def test_the_exported_fin_gives_the_same_answers(build, stored, tmp_path):
    spec = example("fin")
    parsed = load_spec(spec).spec
    system = discretise(parsed.model, parsed.space, []).assembled.system
    for index, matrix in enumerate(system.operators):
        io.mmwrite(tmp_path / f"A{index}.mtx", matrix, precision=17)
    io.savemat(tmp_path / "vectors.mat", {"f": system.loads[0], **system.outputs})
    coefficients = ["k2", "1", "biot", *(f"biot * 0.1 / sqrt(8) * z[{k}]" for k in range(10))]
    vectors = str(tmp_path / "vectors.mat")
    spec["model"] = {
        "kind": "affine",
        "operator": [{"matrix": str(tmp_path / f"A{i}.mtx"), "coefficient": c} for i, c in enumerate(coefficients)],
        "load": [{"vector": vectors, "variable": "f"}],
        "outputs": {name: {"vector": vectors, "variable": name} for name in system.outputs},
    }
    exported = build(spec)
    for case in reference("fin")["moments"]:
        query = ({"k2": case["k2"], "biot": case["biot"]},), {"output": case["output"], "statistic": case["statistic"]}
        answer, original = (model.expectation(*query[0], **query[1]) for model in (exported, stored("fin")))
        assert answer.certified
        assert agrees(answer, case["value"], case["std_error"])
        assert abs(answer.estimate - original.estimate) <= original.interval.half_width
        assert answer.interval.half_width < 2 * original.interval.half_width


WAVY = sparse.diags_array(np.sin(np.linspace(0, 9, N)))
SKEW = sparse.diags_array([-1.0, 1], offsets=[-1, 1], shape=(N, N)) * N / 2


@pytest.mark.parametrize(
    ("terms", "low"),
    [
        pytest.param([(NEUMANN, "1"), (IDENTITY, "k"), (WAVY, "0.9 * k * z")], 0.01, id="indefinite perturbation"),
        pytest.param([(LAPLACIAN, "1 + z / 2"), (IDENTITY, "4 * k")], -1, id="coefficient changes sign"),
        pytest.param([(LAPLACIAN, "1"), (IDENTITY, "50 * k + z")], 0, id="coefficient reaches zero"),
        pytest.param([(LAPLACIAN, "k"), (SKEW, "5 * z")], 0.1, id="advection"),
        pytest.param([(LAPLACIAN + 30 * WAVY, "1"), (-30 * WAVY, "1 + z / 9")], 0, id="no definite term"),
        pytest.param([(-LAPLACIAN, "-k"), (IDENTITY, "1 + z")], 0.1, id="negative term and coefficient"),
    ],
)
def test_the_derived_bounds_hold(tmp_path, terms, low):
    made = make_model(load_spec(affine(tmp_path, terms, low)), BuildContext())
    samples = sample_set(made.model.space, BuildContext(1).key(0), 32)
    assert (coercivity_bound(made.model.proofs, operator_thetas(made.system, samples)) > 0).all()
    truth = np.array([made.system.truth(*samples.take([i]))["y"] for i in range(32)])
    for size in made.model.sizes:
        values, bounds = made.model.evaluate("y", *samples, size)
        assert (np.abs(values - truth) <= bounds).all()
    assert (bounds < 1e-5 * np.abs(truth)).all()


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([6, 250]), st.floats(-3, 3))
def test_pencil_bounds_enclose_the_spectrum_closely(seed, size, shift):
    rng = np.random.default_rng(seed)
    root, other = (sparse.random_array((size, size), density=3 / size, rng=rng) for _ in range(2))
    base = root @ root.T + 0.1 * sparse.eye_array(size)
    matrix = other + other.T + shift * base
    low, *_, high = linalg.eigh(matrix.toarray(), base.toarray(), eigvals_only=True)
    found, radius = Pencil(base).bounds(matrix), max(-low, high)
    assert low - 0.25 * radius <= found[0] <= low + 1e-9 * radius
    assert high - 1e-9 * radius <= found[1] <= high + 0.25 * radius


@pytest.mark.parametrize("penalty", [1e12, 1e20, 1e30])
@pytest.mark.parametrize(("speed", "end"), [(5, 0), (5, 1), (0, 1)])
def test_dirichlet_nodes_held_by_a_penalty(build, tmp_path, penalty, speed, end):
    """Beside the penalty, the advection looks like round-off."""
    load, probe = np.ones(N), np.eye(N)[N // 4]
    load[[0, -1]] = 0, end * penalty
    operator = LAPLACIAN + speed * SKEW + sparse.diags_array(np.isin(np.arange(N), [0, N - 1]) * penalty)
    spec = affine(tmp_path, [(operator, "1"), (IDENTITY, "10 * k * (1 + z / 2)")], load=load)
    np.save(tmp_path / "probe.npy", probe)
    spec["model"]["outputs"]["y"]["vector"] = str(tmp_path / "probe.npy")
    nodes, weights = np.polynomial.legendre.leggauss(12)
    values = [probe @ spsolve((operator + 10 * (1 + z / 2) * IDENTITY).tocsc(), load) for z in nodes]
    answer = build(spec).expectation({"k": 1}, confidence=0.9999)
    assert answer.certified
    assert agrees(answer, weights @ values / 2)
    assert answer.interval.half_width < 1e-3 * answer.estimate


@pytest.mark.parametrize("ends", [(0, 0), (2, -1)])
@pytest.mark.parametrize(
    "diagonals", [((1, 1), (1, 1)), ((1, 3), (0, 0)), ((1, 0), (0, 1))], ids=["every term", "the first", "one end each"]
)
def test_dirichlet_rows_replaced_and_columns_kept(build, tmp_path, ends, diagonals):
    held = np.isin(np.arange(N), [0, N - 1]) * 1.0
    terms = [
        sparse.diags_array(1 - held) @ term + sparse.diags_array(held * np.linspace(*diagonal, N))
        for term, diagonal in zip((LAPLACIAN, IDENTITY), diagonals, strict=True)
    ]
    load = np.ones(N)
    load[[0, -1]] = ends
    model = build(affine(tmp_path, [(terms[0], "k"), (terms[1], "2 + z")], load=load))
    nodes, weights = np.polynomial.legendre.leggauss(12)
    values = [load @ spsolve((0.3 * terms[0] + (2 + z) * terms[1]).tocsc(), load) for z in nodes]
    answer = model.expectation({"k": 0.3}, confidence=0.9999)
    assert answer.certified
    assert agrees(answer, weights @ values / 2)
    assert answer.interval.half_width < 1e-3 * answer.estimate


def test_mixed_units_are_not_taken_for_a_penalty(build, tmp_path):
    units = sparse.diags_array(10 ** np.random.default_rng(0).uniform(-8, 8, N))
    terms = [(LAPLACIAN, "k"), (IDENTITY, "2 + z")]
    plain = build(affine(tmp_path, terms)).expectation({"k": 0.3})
    spec = affine(tmp_path, [(units @ term @ units, c) for term, c in terms], load=units @ np.ones(N) / N)
    assert build(spec).expectation({"k": 0.3}).estimate == pytest.approx(plain.estimate, rel=1e-7)


def test_a_small_block_keeps_its_asymmetry_beside_a_huge_one(tmp_path):
    operator = sparse.block_diag([1e18 * LAPLACIAN, LAPLACIAN + 5 * SKEW])
    load = np.repeat([0.0, 1.0], N)
    system = make_model(load_spec(affine(tmp_path, [(operator, "1")], load=load)), BuildContext()).system
    found = system.solve(np.ones((1, 1)), np.zeros((1, 1)))[0]
    assert found[N:] == pytest.approx(spsolve((LAPLACIAN + 5 * SKEW).tocsc(), load[N:]), rel=1e-9)


def test_a_semidefinite_term_does_not_dominate_what_its_null_space_feels():
    assert Pencil(NEUMANN).bounds(IDENTITY) is None


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ([(NEUMANN, "k")], "singular.*boundary conditions"),
        ([(LAPLACIAN, "1"), (IDENTITY, "-900 * k")], "indefinite|cannot be proved"),
        ([(LAPLACIAN, "1"), (IDENTITY, "30 * z")], r"operator\[1\] \(.*A1.npz\): coercivity cannot be proved at k"),
        ([(sparse.diags_array(np.arange(N) * 1.0), "k")], "row 1"),
        (
            [(LAPLACIAN, "k"), (sparse.eye_array(N + 1), "1")],
            r"operator\[1\]: .*A1.npz has 301 rows, but .*A0.npz has 300",
        ),
        ([(LAPLACIAN, "kk")], r"operator\[0\].coefficient: .*did you mean 'k'"),
        ([(LAPLACIAN, "log(z)")], "not finite at k = .*z = -"),
    ],
)
def test_refusals_name_the_cause(build, tmp_path, terms, message):
    with pytest.raises(rbcv.RbcvError, match=message):
        build(affine(tmp_path, terms))


def test_batched_snapshots_give_a_basis_as_good(tmp_path):
    spec = affine(tmp_path, [(LAPLACIAN, "k"), (SKEW, "5 * z"), (IDENTITY, "40 + 30 * z")])
    one, three = (make_model(load_spec(spec | {"basis": {"batch": b}}), BuildContext(jobs=2)).basis for b in (1, 3))
    assert three.fresh[-1] <= max(three.tolerance, 2 * one.fresh[-1])
    assert len(three.training) <= len(one.training) + 4


def test_the_exported_matrices_example(build, tmp_path):
    folder = shutil.copytree(ROOT / "examples/exported-matrices", tmp_path / "example")
    subprocess.run([sys.executable, folder / "export.py"], check=True)
    model, point = build(folder / "channel.toml"), {"diffusivity": 0.2, "speed": 1.5}
    answer = model.expectation(point, confidence=0.999)

    # Gauss quadrature over full solves, with none of rbcv.
    names = ("diffusion", "advection", "decay", "patchy-decay", "source", "sensor")
    diffusion, advection, decay, patchy, source, sensor = (io.mmread(folder / f"{name}.mtx") for name in names)
    (u, u_weights), (g, g_weights) = np.polynomial.legendre.leggauss(4), np.polynomial.hermite_e.hermegauss(5)
    mean = 0.0
    for i, j, k in np.ndindex(4, 5, 4):
        rate = np.exp(-1 + 0.2 * g[j])
        matrix = 0.2 * diffusion + 1.5 * (1 + 0.3 * u[i]) * advection + rate * (decay + 0.5 * u[k] * patchy)
        weight = u_weights[i] * g_weights[j] * u_weights[k] / (4 * g_weights.sum())
        mean += weight * sensor[:, 0] @ sparse.linalg.spsolve(matrix.tocsc(), source)
    assert answer.certified
    assert agrees(answer, mean, 1e-7 * mean)
    assert answer.interval.half_width < 1e-3 * mean
    high = [{"values": [1.2 * mean], "noise_std": 0.02 * mean}]
    assert model.mmse(point, observations=high, target="rate").estimate < np.exp(-1)


def test_coefficients_may_use_definitions(build, tmp_path):
    """The output is 1 / (N c) for the operator c I, and 1 / (k (2 + z)) has the mean log(3) / (2 k)."""
    spec = affine(tmp_path, [(IDENTITY, "stiffness")]) | {"define": {"stiffness": "k * (base + z)", "base": 2}}
    answer = build(spec).expectation({"k": 0.5}, confidence=0.9999)
    assert answer.certified
    assert np.log(3) / N in answer.interval
