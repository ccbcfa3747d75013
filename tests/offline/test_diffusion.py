import re

import numpy as np
import pytest
from scipy.stats import norm

from rbcv import BuildError, SpecError
from rbcv_offline.fem.problem import discretise
from rbcv_offline.spec.reading import load_spec
from support.specs import example, reference, square

NOTHING = np.empty((1, 0))


def problem_of(source, notes=None):
    spec = load_spec(source).spec
    return discretise(spec.model, spec.space, [] if notes is None else notes)


@pytest.mark.parametrize("name", ["fin", "fin-rough"])
def test_the_fin_matches_its_reference(name):
    problem, expected = problem_of(name), reference(name)
    assert (problem.domain.mesh.nvertices, problem.domain.mesh.nelements) == (3333, 6272)
    assert problem.fields["cooling"].expansion.eigenvalues / 4 == pytest.approx(expected["eigenvalues"], rel=1e-8)
    for solve in expected["solves"]:
        z = np.linspace(*solve["z_from_to"], problem.space.dimension)
        draws = norm.ppf((z / np.sqrt(3) + 1) / 2)[None]
        found = problem.assembled.system.truth(np.array([[solve["k2"], solve["biot"]]]), draws)
        assert found == pytest.approx({"root": solve["root"], "tip": solve["tip"]}, rel=1e-8)


def test_unit_square_converges_at_second_order():
    values = [problem_of(square(step=1 / n)).assembled.system.truth(NOTHING, NOTHING)["total"] for n in (16, 32, 64)]
    errors = 0.03514425 - np.array(values)
    assert np.log2(errors[:-1] / errors[1:]) == pytest.approx([2, 2], abs=0.03)
    assert 0 < errors[-1] < 3e-5


@pytest.mark.parametrize(
    ("right", "slope"),
    [({"dirichlet": 5}, 4), ({"flux": 3}, 1.5), ({"robin": 2, "ambient": 7}, 3), ({"robin": 2, "flux": 6}, 1)],
)
def test_linear_solutions_are_exact(build, right, slope):
    sides = {"left": {"segments": [{"x": 0}], "dirichlet": "t"}, "right": {"segments": [{"x": 1}], **right}}
    spec = square("k", sides, source=0, parameters={"k": {"min": 1, "max": 3}, "t": {"min": 0, "max": 2}})
    spec["model"]["outputs"]["end"] = {"boundary": "right", "average": True}
    model = build(spec)
    for output, expected in (("total", 1 + slope / 2), ("end", 1 + slope)):
        answer = model.expectation({"k": 2, "t": 1}, output=output)
        assert answer.certified
        assert expected in answer.interval
        assert answer.interval.half_width < 1e-9


def test_more_modes_than_the_rank_says_how_many_were_kept(build):
    spec = example("fin") | {"bank": square()["bank"]}
    spec["random"]["z"]["size"], spec["model"]["mesh"]["step"] = 60, 0.25
    spec["model"]["fields"]["cooling"]["length"] = 4
    model = build(spec)
    assert re.search(r"keeps \d{1,2} modes of the 60 asked \(the kernel's numerical rank", model.info.build.notes[0])
    assert model.expectation({"k2": 1, "biot": 0.5}).certified


def test_a_tolerance_chooses_the_number_of_modes():
    spec, eigenvalues = example("fin"), reference("fin")["eigenvalues"]
    del spec["random"]["z"]["size"]
    spec["model"]["fields"]["cooling"]["tolerance"] = 0.05
    assert problem_of(spec).space.dimension == 1 + np.count_nonzero(1 - np.cumsum(eigenvalues) > 0.05)


def test_a_coefficient_that_changes_sign_is_refused(build):
    with pytest.raises(BuildError, match=r"model.regions.all.conductivity: coercivity cannot be proved at k = -"):
        build(square("k", parameters={"k": {"min": -1, "max": 1}}))


def test_a_field_that_can_turn_negative_is_refused(build):
    spec = example("fin")
    spec["model"]["fields"]["cooling"]["std"], spec["model"]["mesh"]["step"] = 0.9, 0.25
    with pytest.raises(BuildError, match=r"model.fields.cooling: coercivity cannot be proved"):
        build(spec)


def with_regions(step=0.125, **regions):
    spec = square(step=step)
    spec["model"]["regions"] |= regions
    return spec


def disc(x, y, radius):
    return {"discs": [{"centre": [x, y], "radius": radius}]}


def test_later_regions_win_and_discs_do_not_extend_the_domain():
    half = {"rectangles": [{"x": [0.5, 1], "y": [0, 1]}]}
    domain = problem_of(with_regions(1 / 128, cut=disc(0.5, 0.5, 0.3), half=half, corner=disc(1, 1, 0.4))).domain
    areas = {name: domain.region(name).measures.sum() for name in domain.regions}
    cut, corner = np.pi * 0.3**2 / 2, np.pi * 0.4**2 / 4
    assert areas == pytest.approx({"all": 0.5 - cut, "cut": cut, "half": 0.5 - corner, "corner": corner}, rel=2e-3)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (with_regions(spot=disc(2, 2, 0.5)), r"spot.discs\[0\]: holds no cell's centroid"),
        (with_regions(all=disc(0, 0, 1)), "discs do not extend the domain"),
        (with_regions(spot=disc(0, 0, 2)), "regions.all: later regions cover all of it"),
        (with_regions(spot={}), "spot.rectangles: is required"),
        (square(boundaries={"b": {"segments": [{"x": 0}], "flux": 1}}), "no dirichlet or robin"),
        (square(boundaries={"b": {"segments": [{"x": 0.5}], "dirichlet": 0}}), r"b.segments\[0\].*no part"),
        (square(boundaries={"b": {"segments": [{}], "robin": 1, "field": "f"}}), "b.field: unknown field"),
        (square(step=1e-5), "mesh.step.*limit"),
        (square(step=0), "mesh.step: must be positive"),
        (square("kk", parameters={"k": {"min": 1, "max": 2}}), "all.conductivity: .*did you mean 'k'"),
    ],
)
def test_bad_geometry_is_named(build, spec, message):
    with pytest.raises(SpecError, match=message):
        build(spec)
