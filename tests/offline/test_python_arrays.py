"""Python functions with array outputs."""

import tomllib

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import rbcv
from rbcv_offline.context import BuildContext
from rbcv_offline.external.budget import forecast
from rbcv_offline.external.dispatch import Dispatcher
from rbcv_offline.journal import Journal
from rbcv_offline.spec.reading import load_spec
from support.specs import ROOT, agrees


def spec(folder, code, outputs, **more):
    (folder / "model.py").write_text(f"import numpy as np\n{code}")
    model = {"kind": "python", "function": f"{folder}/model.py:f", "vectorised": True, "outputs": outputs, **more}
    return {
        "name": "mine",
        "parameters": {"p": {"min": 1, "max": 2}},
        "random": {"w": {"law": "normal"}},
        "model": model,
    }


def connected(folder, code, outputs, **more):
    loaded = load_spec(spec(folder, code, outputs, **more)).spec
    return loaded.model.connect(loaded.space, folder)[0]


@pytest.mark.parametrize("result", ["c, p", "c.T, p", "np.c_[c, p]", "np.c_[c, p].T", "dict(peak=p, curve=list(c.T))"])
def test_no_batch_is_mistaken_for_its_transpose(tmp_path, result):
    code = f"def f(p, w):\n c = np.outer(w, [1, 2, 3])\n return {result}"
    model = connected(tmp_path, code, {"curve": {"size": 3}, "peak": {}})
    for count in range(1, 7):
        draws = np.arange(count)[:, None] + 0.5
        expected = np.c_[draws * [1, 2, 3], np.full(count, 1.25)]
        np.testing.assert_allclose(model.run(np.array([[1.25]]), draws), expected)


def test_every_entry_is_checked(tmp_path):
    curve, outputs = "def f(p, w):\n c = np.outer(p * w, np.arange(30))\n", {"curve": {"size": 30}}
    with pytest.raises(rbcv.SpecError, match=r"other rows of its batch.*'curve\[17\]'"):
        connected(tmp_path, curve + " c[:, 17] += 1e-5 * w.max()\n return c", outputs)
    model = connected(tmp_path, curve + " c[:, 17] += 1e-5 * w.max()\n return c", outputs, abs_tol=1e-3)
    assert model.bounded_table(("curve[4]", "curve[17]"), np.ones((1, 1)), np.ones((1, 1)), 0).bounds.tolist() == [
        [1e-3, 1e-3]
    ]
    with pytest.raises(rbcv.EvaluationError, match=r"'curve\[29\]' is nan"):
        connected(tmp_path, curve + " c[:, 29] = np.nan\n return c", outputs)

    model = connected(tmp_path, curve + " return c", outputs)
    moved = model.fingerprint.values + 1e-3 * (np.arange(30) == 23)
    with pytest.raises(rbcv.BundleError, match="has changed"):
        model.replaced(fingerprint=model.fingerprint.replaced(values=moved)).require_unchanged()


def test_the_entries_are_limited_in_all(tmp_path):
    with pytest.raises(rbcv.SpecError, match="10,000 entries in all, not 12,000"):
        connected(tmp_path, "def f(p, w): return w", {"a": {"size": 6000}, "b": {"size": 6000}})


COUNTED = """
import pathlib
def f(p, w):
    with pathlib.Path(__file__).with_name("rows").open("a") as log:
        log.write("." * len(w))
    return np.exp(np.outer(p * w, np.linspace(0.1, 0.3, 169)))
"""


def test_more_outputs_take_no_more_runs(build, tmp_path):
    many = spec(tmp_path, COUNTED, [f"sensor{i}" for i in range(169)], max_evaluations=30_000)
    plans = []
    for outputs in (["y"], many["model"]["outputs"], {"curve": {"size": 169}}):
        loaded = load_spec(spec(tmp_path, COUNTED, outputs)).spec
        plans.append(forecast(loaded, loaded.model, 1e-3)[1:])
    assert plans[0] == plans[1] == plans[2]
    model = build(many)
    assert (tmp_path / "rows").stat().st_size <= 30_000
    assert np.exp((1.5 * 0.3) ** 2 / 2) in model.expectation({"p": 1.5}, output="sensor168", confidence=0.9999).interval


@pytest.mark.parametrize(("seconds_each", "journalled"), [(1e-6, False), (1.0, True)])
def test_only_what_is_dear_is_journalled(tmp_path, seconds_each, journalled):
    model, journal = connected(tmp_path, COUNTED, {"curve": {"size": 169}}), Journal(tmp_path)
    run = Dispatcher(model, seconds_each, 10, BuildContext(journal=journal))
    (tmp_path / "rows").write_text("")
    for _ in range(2):
        np.testing.assert_allclose(run(np.ones((1, 1)), np.ones((10, 1)))[:, -1], np.exp(0.3))
    assert (tmp_path / "rows").stat().st_size == 10
    assert journal.path.exists() == journalled
    journal.close(finished=True)


def test_the_pendulum_example(build):
    """The reference is a Gauss-Legendre rule about the mode, on solutions by SciPy's adaptive integrator."""
    folder = ROOT / "examples/pendulum"
    example = tomllib.loads((folder / "pendulum.toml").read_text())
    example["model"] |= {"function": f"{folder}/model.py:swing", "max_evaluations": 4000}  # Posteriors use no bank.
    model = build(example)
    with pytest.warns(UserWarning, match="Ignored the column 'time'"):
        swing = model.read_observations(folder / "swing.csv", noise_std=0.02)
    answer = model.mmse({"start": 0.8}, observations=swing, target="damping", confidence=0.9999)

    nodes, weights = np.polynomial.legendre.leggauss(48)
    length, damping = (grid.ravel() for grid in np.meshgrid(1.02 + 0.025 * nodes, 0.3 + 0.1 * nodes))
    times, angles = np.loadtxt(folder / "swing.csv", delimiter=",", skiprows=1).T

    def slope(_, state):
        angle, speed = state.reshape(2, -1)
        return np.r_[speed, -damping * speed - 9.81 / length * np.sin(angle)]

    solved = solve_ivp(slope, (0, 4), np.repeat([0.8, 0], len(length)), t_eval=times, rtol=1e-9, atol=1e-11).y
    masses = np.outer(weights, weights).ravel() * stats.lognorm(0.03).pdf(length)
    masses *= stats.norm(angles, 0.02).pdf(solved[: len(length)]).prod(axis=1)
    assert answer.certified
    assert agrees(answer, masses @ damping / masses.sum(), 1e-6)  # The example's own steps err by about so much.


COOLING = "T = np.linspace(0, 4, 48)\ndef f(p, w):\n c = np.exp(-np.outer(p + 0.2 * w, T))\n"
TIMES = np.linspace(0, 4, 48)


def test_the_variances_of_a_smooth_curve_keep_the_bank(build, tmp_path):
    """Their influence is steep, but the bank's draws reach its tail. The first entry is constant."""
    field = build(spec(tmp_path, COOLING + " return c", {"curve": {"size": 48}})).field(
        {"p": 1.37}, statistic="variance"
    )
    exact = np.exp(-2 * 1.37 * TIMES + 0.04 * TIMES**2) * np.expm1(0.04 * TIMES**2)
    assert field.samples < 200
    assert field.certified == [False] + [True] * 47
    assert (np.abs(field.estimate - exact) <= 2 * np.subtract(field.upper, field.estimate)).all()


def test_a_constant_entry_costs_a_direct_field_no_further_round(build, tmp_path):
    model = build(spec(tmp_path, COOLING + " return c", {"curve": {"size": 48}}) | {"bank": {"max_controls": 0}})
    assert model.field({"p": 1.37}).samples == model.expectation({"p": 1.37}, output="curve[47]").samples


def test_a_rare_kink_in_one_entry_of_many_is_found_in_training(build, tmp_path):
    """It shows in a fiftieth of the range, so at a few training queries, but at none of the first or the held-out."""
    kink = " c[:, 20] += np.maximum(v[:, 0] - 2.6, 0) * np.maximum(1 - ((p - 1.83) / 0.01) ** 2, 0)\n return c"
    mine = spec(tmp_path, COOLING.replace("w):", "w, v):") + kink, {"curve": {"size": 48}})
    mine["random"]["v"] = {"law": "normal", "size": 8}
    model = build(mine)
    exact = np.exp(-1.83 * TIMES[20] + 0.02 * TIMES[20] ** 2) + (stats.norm.pdf(2.6) - 2.6 * stats.norm.sf(2.6))
    answer = model.expectation({"p": 1.83}, output="curve[20]", confidence=0.999)
    assert abs(answer.estimate - exact) <= answer.interval.half_width
    assert model.expectation({"p": 1.5}, output="curve[20]").method == "direct"
