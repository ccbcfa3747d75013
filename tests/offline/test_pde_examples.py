import math
import runpy
import tomllib

import pytest
from scipy.integrate import quad

import rbcv
from support.specs import ROOT, agrees

HEAT_SINK = ROOT / "examples" / "heat-sink"
PUBLISHED_COOKIES = 0.0642023672
# In square metres: the top of the base with the fins' tips, the base's rim, and each fin's sides and ends.
COOLED_AREA = (42 * 40 + 2 * (42 + 40) * 5 + 5 * 2 * (40 + 2) * 25) * 1e-6


def test_cookies_approach_the_published_mean(build):
    spec, errors = tomllib.loads((ROOT / "examples" / "cookies" / "cookies.toml").read_text()), []
    for divisions in (20, 50, 80):
        spec["model"] |= {"mesh": {"step": 1 / divisions}, "estimate_model_error": False}
        answer = build(spec).expectation({}, rel_tol=2e-4)
        assert answer.certified
        errors.append((abs(answer.estimate - PUBLISHED_COOKIES) + answer.interval.half_width) / PUBLISHED_COOKIES)
    assert errors[2] < errors[1] < 0.005 < errors[0]


@pytest.fixture(scope="module")
def heat_sink(tmp_path_factory):
    return rbcv.build(HEAT_SINK / "heat-sink.toml", tmp_path_factory.mktemp("store"), jobs=1)


def test_the_heat_sinks_mesh_is_what_its_script_writes():
    assert runpy.run_path(HEAT_SINK / "make_mesh.py")["gmsh_text"]() == (HEAT_SINK / "heat-sink.msh").read_text()


@pytest.mark.parametrize(("power", "film", "metal"), [(15, 50, 200), (28, 110, 130)])
def test_the_heat_sink_convects_the_power_put_in(heat_sink, power, film, metal):
    """film airflow area surface = power in every sample, and the mean of 1 / airflow is log(1.5) / 0.4."""
    parameters = {"power": power, "film": film, "metal": metal}
    surface = heat_sink.expectation(parameters, output="surface", confidence=0.9999, rel_tol=1e-4)
    assert surface.certified
    assert surface.converged
    assert agrees(surface, power / (film * COOLED_AREA) * math.log(1.5) / 0.4)

    # The chip is warmer by at least the drop across even paste, 0.2 mm thick: the mean of 1 / compound is log(2.5) / 3.
    chip = heat_sink.expectation(parameters, output="chip")
    assert chip.estimate - surface.estimate > power * 0.2e-3 / (0.018 * 0.016) * math.log(2.5) / 3
    assert 0 < chip.estimated_model_error.mesh < 0.02 * chip.estimate


def test_the_heat_sinks_airflow_is_inferred_from_its_surface(heat_sink):
    values, noise = [22.6, 23.4], 0.5

    def likelihood(airflow):
        return math.exp(-sum((value - 15 / (50 * airflow * COOLED_AREA)) ** 2 for value in values) / (2 * noise**2))

    observations = [{"output": "surface", "values": values, "noise_std": noise}]
    answer = heat_sink.mmse({}, observations=observations, target="airflow", confidence=0.9999)
    assert answer.certified
    assert answer.interval.half_width < 2e-3
    assert agrees(answer, quad(lambda a: a * likelihood(a), 0.8, 1.2)[0] / quad(likelihood, 0.8, 1.2)[0])


def test_the_heat_sink_passes_verification():
    found = rbcv.verify(HEAT_SINK / "heat-sink.toml", rebuilds=3, solves=20, jobs=1)
    assert found.passed
    assert {check.output for check in found.bounds} == {"chip", "surface"}
