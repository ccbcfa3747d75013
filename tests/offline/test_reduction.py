import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse

from rbcv_core.models.coefficients import Coefficients
from rbcv_core.models.coercivity import CoercivityProof
from rbcv_core.variables.space import Space
from rbcv_offline.basis.projection import Projection
from rbcv_offline.basis.reduction import Reducer, reduce
from rbcv_offline.basis.system import AffineSystem, Geometry
from rbcv_offline.context import BuildContext
from rbcv_offline.designs import Samples
from rbcv_offline.fem.problem import discretise
from rbcv_offline.modelling import make_model
from rbcv_offline.spec.reading import load_spec
from rbcv_offline.spec.settings import BasisSettings
from support.specs import bar, square


def random_samples(space, count, seed):
    rng = np.random.default_rng(seed)
    return Samples(
        space.from_unit(rng.random((count, space.parameter_count))), rng.normal(size=(count, space.dimension))
    )


def test_the_fin_lies_within_its_bounds():
    made = make_model(load_spec("fin"), BuildContext())
    samples = random_samples(made.model.space, 500, 1)
    truths = [made.system.truth(*samples.take([i])) for i in range(500)]
    assert made.model.outputs["root"].dual is None
    for output in ("root", "tip"):
        truth = np.array([found[output] for found in truths])
        for size in (3, 8, max(made.model.sizes)):
            values, bounds = made.model.evaluate(output, *samples, size)
            assert (np.abs(values - truth) <= bounds).all()
            assert (np.abs(values - truth) / bounds).max() > 0.02  # The bound is not vacuous.
        assert (bounds / truth).max() < 1e-7


def random_system(seed, unknowns, symmetric, load_terms):
    """A0 + k A1 + z P (+ a skew part), where P is indefinite but dominated. Also its dense solution."""
    rng = np.random.default_rng(seed)
    first, second, third, fourth = rng.normal(size=(4, unknowns, unknowns))
    base, half = first @ first.T + 0.1 * np.eye(unknowns), second[:, :2] @ second[:, :2].T
    low, *_, high = linalg.eigh(third + third.T, base, eigvals_only=True)
    scale = 0.9 / max(-low, high)
    terms = [base, half, scale * (third + third.T), (0 if symmetric else 3) * (fourth - fourth.T)]
    loads, other = rng.normal(size=(load_terms, unknowns)), rng.normal(size=unknowns)
    space = Space(
        parameters={"k": {"min": 0.01, "max": 100, "scale": "log"}},
        inputs={"z": {"law": "uniform", "min": -1, "max": 1, "size": 2}},
    )
    outputs = {"same": -2 * loads[0], "other": other}
    coefficients = Coefficients(
        operator=["1", "k", "z"],
        load=["z[1] + 0.3", "k"][:load_terms],
        factors=dict.fromkeys(outputs, "z[0]"),
        offsets=dict.fromkeys(outputs, "k"),
    )
    system = AffineSystem(
        space, coefficients, list(map(sparse.csr_array, terms)), list("abcd"), loads, outputs, symmetric
    )
    proof = CoercivityProof.termwise(
        lower=[[1, 0, scale * low, 0], [0, 1.0, 0, 0]], upper=[[1, 0, scale * high, 0], [0, 1.0, 0, 0]]
    )

    def solve(k, z):
        matrix = terms[0] + k * terms[1] + z[0] * terms[2] + z[1] * terms[3]
        return np.linalg.solve(matrix, np.array([z[1] + 0.3, k][:load_terms]) @ loads)

    return system, Geometry(sparse.csr_array(base + half), [proof]), solve


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(2, 14), st.booleans(), st.integers(1, 2))
def test_random_systems_lie_within_their_bounds(seed, unknowns, symmetric, load_terms):
    system, geometry, solve = random_system(seed, unknowns, symmetric, load_terms)
    model, _ = reduce(system, geometry, BasisSettings(training=32, check=16, tolerance=1e-12), BuildContext(seed))
    samples = random_samples(system.space, 21, seed)
    inputs = system.space.values(*samples)
    k, z = inputs["k"][:, 0], inputs["z"]
    solutions = np.array([solve(*sample) for sample in zip(k, z, strict=True)])
    for output, vector in system.outputs.items():
        truth = z[:, 0] * (solutions @ vector) + k
        for size in model.sizes:
            values, bounds = model.evaluate(output, *samples, size)
            assert (np.abs(values - truth) <= bounds).all()
        assert model.approximate(output, *samples, size) == pytest.approx(truth, rel=1e-6, abs=1e-6)


def test_a_sample_does_not_depend_on_its_batch():
    system, geometry, _ = random_system(0, 12, True, 2)
    model, _ = reduce(system, geometry, BasisSettings(), BuildContext())
    samples = random_samples(system.space, 19, 0)
    together = model.approximate("other", *samples, 7)
    assert [model.approximate("other", *samples.take([i]), 7)[0] for i in range(19)] == together.tolist()


def test_parallel_solutions_stop_at_one_vector(build):
    model = build(square("p", parameters={"p": {"min": 1, "max": 9}}, basis={"max_size": 10, "tolerance": 1e-40}))
    assert "stopped at 1 vector" in model.info.build.basis.stopped
    assert "lies in its span" in model.info.build.basis.stopped


def test_zero_load_gives_zero(build):
    answer = build(square("1 + z", source=0, random={"z": {"law": "uniform", "min": 0, "max": 1}})).expectation()
    assert answer.estimate == answer.interval.lower == answer.interval.upper == 0


def high_contrast():
    spec = square(parameters={"k": {"min": 1e-3, "max": 1e3, "scale": "log"}}, step=1 / 24)
    spec["model"]["regions"]["core"] = {"rectangles": [{"x": [0.25, 0.5], "y": [0.25, 0.75]}], "conductivity": "k"}
    spec = load_spec(spec).spec
    assembled = discretise(spec.model, spec.space, []).assembled
    return assembled.system, assembled.geometry(np.ones((1, 2)))


def test_high_contrast_stops_at_round_off():
    system, geometry = high_contrast()
    model, history = reduce(system, geometry, BasisSettings(tolerance=1e-14), BuildContext())
    assert "round-off" in history.stopped
    assert history.fresh[-1] < 1e-10
    samples = random_samples(system.space, 40, 0)
    values, bounds = model.evaluate("total", *samples, max(model.sizes))
    assert (np.abs(values - [system.truth(*samples.take([i]))["total"] for i in range(40)]) <= bounds).all()


@pytest.mark.parametrize("contrast", [1e8, 1e10])
def test_an_ill_conditioned_inner_product_still_ends_and_holds(build, contrast):
    random = {"z": {"law": "uniform", "min": 0.5, "max": 1.5}}
    answer = build(bar("z", contrast, random, span=(0.5, 1), step=1 / 32)).expectation(confidence=0.9999)
    assert answer.certified
    assert (np.log(3) + 1 / contrast) / 2 in answer.interval


def test_edges_that_differ_by_round_off_leave_no_sliver():
    spec = bar(1, 1, {}, span=(0.1 + 0.2, 1), step=0.1)
    spec["model"]["regions"]["all"]["rectangles"] = [{"x": [0, 0.3], "y": [0, 1]}]
    spec = load_spec(spec).spec
    assert discretise(spec.model, spec.space, []).domain.mesh.nvertices == 11 * 11


def test_the_basis_stays_orthonormal_and_is_exact_at_snapshots():
    system, geometry = high_contrast()
    reducer, samples = Reducer(system, geometry, 1e-14), random_samples(system.space, 40, 0)
    used = [i for i in range(40) if reducer.extend(system.solve(*samples.take([i])))]
    rows = reducer.primal.basis.rows
    assert 5 < len(used) < 40
    assert rows @ (geometry.inner_product @ rows.T) == pytest.approx(np.eye(len(used)), abs=1e-12)
    values, bounds = reducer.model().evaluate("total", *samples.take(used), len(used))
    assert (bounds < 1e-8 * values).all()


@pytest.mark.parametrize("symmetric", [True, False])
def test_both_forms_of_the_residual_give_its_dual_norm(monkeypatch, symmetric):
    monkeypatch.setattr(Projection, "_assembly_is_cheaper", lambda self: len(self) > 4)
    system, geometry, _ = random_system(5, 14, symmetric, 2)
    reducer, samples = Reducer(system, geometry, 1e-12), random_samples(system.space, 19, 0)
    for i in range(8):
        reducer.extend(system.solve(*samples.take([i]), ("same", "other")))
    primal, (operator, load, _) = reducer.model().primal, system.thetas.at(*samples.take(list(range(8, 19))))
    assert primal.assembled
    for size in range(9):
        basis, expected = reducer.primal.basis.rows[:size], []
        for theta, f in zip(operator, load @ system.loads, strict=True):
            images = system.assemble(theta) @ basis.T
            residual = f - images @ np.linalg.solve(basis @ images, basis @ f)
            expected.append(np.sqrt(residual @ np.linalg.solve(geometry.inner_product.toarray(), residual)))
        solutions = primal.solve(size, operator.T, load.T, np.empty((0, 0)))[0]
        assert primal.norms(operator.T, load.T, solutions)[:, 0] == pytest.approx(expected, rel=1e-7)


def test_a_failed_fresh_check_enriches_the_basis():
    system, geometry, _ = random_system(3, 14, True, 1)
    _, history = reduce(system, geometry, BasisSettings(training=2, check=64), BuildContext())
    assert history.enrichments > 3
    assert history.fresh[-1] <= history.tolerance
