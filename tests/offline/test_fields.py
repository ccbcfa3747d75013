import functools
import tracemalloc

import meshio
import numpy as np
import pytest
from scipy import integrate, linalg, optimize, special
from skfem import MeshTet

from rbcv_core.models.coercivity import coercivity_bound
from rbcv_core.sampling.streams import Stream
from rbcv_offline.basis.reduction import reduce
from rbcv_offline.context import BuildContext
from rbcv_offline.designs import sample_set
from rbcv_offline.fem.envelopes import enclose
from rbcv_offline.fem.fields import Expansion
from rbcv_offline.fem.kernels import correlation
from rbcv_offline.fem.problem import discretise
from rbcv_offline.spec.diffusion import RandomField
from rbcv_offline.spec.reading import load_spec
from rbcv_offline.spec.settings import BasisSettings
from rbcv_offline.verification.bounds import check_bounds
from support.specs import square

NOTHING = np.empty((1, 0))
DISTANCES = np.concatenate([[0], np.geomspace(1e-9, 50, 500)])


def with_field(spec, modes=12, **field):
    spec["random"] = {"z": {"law": "uniform", "min": "-sqrt(3)", "max": "sqrt(3)", "size": modes}}
    spec["model"]["fields"] = {"f": {"input": "z", "std": 0.25, "length": 0.5, **field}}
    spec["model"]["regions"]["all"]["field"] = "f"
    return spec


def cube(folder, divisions):
    """A heated unit cube, held at zero on the side x = 0."""
    mesh = MeshTet.init_tensor(*[np.linspace(0, 1, divisions + 1)] * 3)
    cells = [("tetra", mesh.t.T), ("triangle", mesh.facets.T[mesh.facets_satisfying(lambda x: x[0] == 0)])]
    tags = [np.ones(len(nodes), dtype=int) for _, nodes in cells]
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    names = {"all": np.array([1, 3]), "side": np.array([1, 2])}
    meshio.write(folder / "cube.msh", meshio.Mesh(mesh.p.T, cells, cell_data=data, field_data=names), "gmsh22")
    spec = square(boundaries={"side": {"dirichlet": 0}})
    spec["model"] |= {"mesh": {"file": str(folder / "cube.msh")}, "regions": {"all": {"source": 1}}}
    return spec


def problem_of(source, notes=None):
    spec = load_spec(source).spec
    return discretise(spec.model, spec.space, [] if notes is None else notes)


def draws_for(z):
    return special.ndtri((np.asarray(z) / np.sqrt(3) + 1) / 2)[None]


def exponential_frequencies(length, count):
    """On (0, 1), exp(-|x - y| / length) has the eigenfunctions cos(w x - arctan(1 / (length w)))."""

    def root(k):
        return optimize.brentq(lambda w: w - 2 * np.arctan2(1, length * w) - k * np.pi, k * np.pi, (k + 1) * np.pi)

    return np.array([root(k) for k in range(count)])


def gaussian_products(sides, length, count):
    """The largest eigenvalues on a box, from those of a Legendre-Galerkin method on each side."""
    x, weights = special.roots_legendre(80)
    basis = np.polynomial.legendre.legvander(x, 30) * np.sqrt(np.arange(31) + 0.5) * weights[:, None]
    kernels = [side / 2 * np.exp(-((side / 2 * (x[:, None] - x) / length) ** 2)) for side in sides]
    products = functools.reduce(np.multiply.outer, [np.linalg.eigvalsh(basis.T @ k @ basis) for k in kernels])
    return np.sort(products.ravel())[::-1][:count]


def matern(smoothness, distances):
    return correlation(RandomField(input="z", std=1, length=2, kernel="matern", smoothness=smoothness), 2 * distances)


@pytest.mark.parametrize("shift", [0, 1e-12])
@pytest.mark.parametrize(
    ("nu", "polynomial"), [(0.5, [1]), (1.5, [1, 1]), (2.5, [1 / 3, 1, 1]), (3.5, [1 / 15, 2 / 5, 1, 1])]
)
def test_matern_kernels_match_their_closed_forms(nu, polynomial, shift):
    """The shift leads to the formula for any smoothness."""
    x = np.sqrt(2 * nu) * DISTANCES
    assert matern(nu + shift, DISTANCES) == pytest.approx(np.polyval(polynomial, x) * np.exp(-x), abs=1e-11)


@pytest.mark.parametrize("nu", [0.05, 1, 50])
def test_a_matern_kernel_is_a_gamma_mixture_of_gaussians(nu):
    def mixture(r):
        def integrand(t):
            return np.exp(nu * t - np.exp(t) - special.gammaln(nu) - nu * r * r / 2 * np.exp(-t))

        return integrate.quad(integrand, -30, 6, points=[-10, 0, 3, 4], limit=200)[0]

    distances = np.array([0.01, 0.3, 1, 4])
    assert matern(nu, distances) == pytest.approx([mixture(r) for r in distances], abs=1e-9)
    assert matern(nu, np.array([0, 1e9])) == pytest.approx([1, 0])


@pytest.mark.parametrize(
    ("kernel", "on_boundary"),
    [
        ({"kernel": "exponential", "along": "x"}, False),
        ({"kernel": "matern", "smoothness": 0.5, "along": "x"}, False),
        ({"kernel": "exponential"}, True),
    ],
)
def test_the_exponential_kernel_on_an_interval(kernel, on_boundary):
    spec = with_field(square(step=0.5), **kernel)
    if on_boundary:
        del spec["model"]["regions"]["all"]["field"]
        spec["model"]["boundaries"] = {"floor": {"segments": [{"y": 0}], "robin": 1, "field": "f"}}
    expansion, w = problem_of(spec).fields["f"].expansion, exponential_frequencies(0.5, 12)
    eigenvalues = 2 * 0.5 / (1 + (0.5 * w) ** 2)
    assert expansion.eigenvalues == pytest.approx(eigenvalues, rel=3e-4)
    assert expansion.left_out()[-1] == pytest.approx(1 - eigenvalues.sum(), rel=1e-3)
    x = np.linspace(0, 1, 41)[:, None]
    modes = np.cos(w * x - np.arctan2(1, 0.5 * w)) * np.sqrt(eigenvalues / (1 / 2 + eigenvalues / 2))
    assert expansion.modes(x * [1, 0]) == pytest.approx(modes, abs=1e-4)


@pytest.mark.parametrize("step", [1, 1 / 23])
def test_the_gaussian_kernel_on_a_rectangle_whatever_the_mesh(step):
    spec = with_field(square(step=step))
    spec["model"]["regions"]["all"]["rectangles"] = [{"x": [0, 2], "y": [0, 1]}]
    expected = gaussian_products([2, 1], 0.5, 12)
    assert problem_of(spec).fields["f"].expansion.eigenvalues == pytest.approx(expected, rel=5e-3)


def test_the_gaussian_kernel_in_a_cube_and_on_its_side(tmp_path):
    spec = with_field(cube(tmp_path, 3))
    spec["model"]["fields"]["g"] = spec["model"]["fields"]["f"]
    spec["model"]["boundaries"]["side"] = {"robin": 1, "field": "g"}
    fields = problem_of(spec).fields
    assert fields["f"].expansion.eigenvalues == pytest.approx(gaussian_products([1, 1, 1], 0.5, 12), rel=0.03)
    assert fields["g"].expansion.eigenvalues == pytest.approx(gaussian_products([1, 1], 0.5, 12), rel=5e-3)


def test_a_layered_conductivity_converges_to_its_series_resistance():
    w, z = exponential_frequencies(0.5, 3), np.array([1, -1.5, 1.2])
    eigenvalues = 1 / (1 + (0.5 * w) ** 2)
    amplitudes = 0.25 * z * np.sqrt(2 * eigenvalues / (1 + eigenvalues))
    exact = integrate.quad(lambda x: 1 / (2 + 2 * amplitudes @ np.cos(w * x - np.arctan2(1, 0.5 * w))), 0, 1)[0]
    errors = []
    for step in (1 / 8, 1 / 16):
        ends = {"left": {"segments": [{"x": 0}], "dirichlet": 0}, "right": {"segments": [{"x": 1}], "flux": 1}}
        spec = with_field(square(2, ends, source=0, step=step), 3, kernel="exponential", along="x")
        spec["model"]["outputs"] = {"end": {"boundary": "right"}}
        errors.append(abs(problem_of(spec).assembled.system.truth(NOTHING, draws_for(z))["end"] - exact))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)
    assert errors[1] < 3e-4 * exact


@pytest.mark.parametrize(
    ("dimension", "kernel"),
    [(2, {}), (2, {"kernel": "matern", "smoothness": 1}), (3, {}), (3, {"kernel": "exponential"})],
)
def test_full_solves_lie_within_the_reduced_bounds(tmp_path, dimension, kernel):
    spec = with_field(square(step=1 / 16) if dimension == 2 else cube(tmp_path, 6), **kernel)
    assembled, context = problem_of(spec).assembled, BuildContext()
    system = assembled.system
    thetas = system.thetas("total", *sample_set(system.space, context.key(Stream.BASIS), 64)).operator
    geometry = assembled.geometry(thetas)

    inner_product = geometry.inner_product.toarray()
    least = [linalg.eigvalsh(system.assemble(theta).toarray(), inner_product)[0] for theta in thetas[:16]]
    assert (coercivity_bound(geometry.proofs, thetas[:16]) <= least).all()

    model, _ = reduce(system, geometry, BasisSettings(tolerance=1e-4, training=128, check=128), context)
    for check in check_bounds(model, system, 64, context):
        assert check.violations == 0
        assert check.largest_share > 0.1


@pytest.mark.parametrize(("support", "loss"), [("disc", 0.03), ("cube", 0.07), ("side", 0.01)])
def test_the_bound_on_a_strong_field_holds_and_is_sharp(tmp_path, support, loss):
    spec = with_field(square(step=1 / 48) if support == "disc" else cube(tmp_path, 14))
    model = spec["model"]
    if support != "cube":
        del model["regions"]["all"]["field"]
    if support == "disc":
        model["regions"]["disc"] = {"discs": [{"centre": [0.5, 0.5], "radius": 0.5}], "field": "f"}
    if support == "side":
        model["boundaries"]["side"] = {"robin": 1, "field": "f"}
    problem = problem_of(spec)
    place = problem.domain.boundary("side") if support == "side" else problem.domain.region(list(model["regions"])[-1])
    expansion = problem.fields["f"].expansion
    modes, amplitudes = expansion.modes(place.points), np.random.default_rng(0).uniform(-0.43, 0.43, (1000, 12))
    envelope = enclose(expansion, place.points, modes, np.ones(1000), amplitudes)
    # One mode at a time as well, since a sum can hide a fault in its terms.
    amplitudes = np.concatenate([amplitudes, np.eye(12), -np.eye(12)])
    slack = (amplitudes @ modes.T).min(axis=1) - envelope.least(amplitudes)
    assert slack.min() > -1e-14
    assert slack.mean() < loss


@pytest.mark.parametrize("dimension", [2, 3])
def test_quadrature_weights_are_positive(tmp_path, dimension):
    domain = problem_of(square() if dimension == 2 else cube(tmp_path, 2)).domain
    boundary, size = ("outline", 4) if dimension == 2 else ("side", 1)
    for place, measure in ((domain.region("all"), 1), (domain.boundary(boundary), size)):
        assert place.measures.min() > 0
        assert place.measures.sum() == pytest.approx(measure)


def test_a_length_below_the_resolution_is_noted():
    notes = []
    problem_of(with_field(square(), length=0.01), notes)
    assert "length of 0.01, below the" in notes[1]


def test_assembly_evaluates_modes_once_and_in_linear_memory(monkeypatch):
    problem, calls, modes = problem_of(with_field(square(step=1 / 128))), [], Expansion.modes
    monkeypatch.setattr(Expansion, "modes", lambda self, points: calls.append(len(points)) or modes(self, points))
    tracemalloc.start()
    try:
        unknowns = problem.assembled.system.unknowns
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert calls == [2 * 128**2]
    assert peak < 4000 * unknowns  # bytes; the correlations of all cells with all nodes would take 33,000 each
