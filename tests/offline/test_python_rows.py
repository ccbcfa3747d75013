"""A row's value must not depend on its batch, beyond a stated tolerance that enters the interval."""

import math

import numpy as np
import pytest

import rbcv
from rbcv_core.external.code import Code
from rbcv_offline.kinds.python import PythonKind
from rbcv_offline.spec.reading import load_spec


def spec_of(folder, code, size=3, **model):
    (folder / "model.py").write_text("import numpy as np\n" + code)
    return {
        "name": "mine",
        "parameters": {"p": {"min": 1, "max": 2}},
        "random": {"x": {"law": "normal", "size": size}},
        "model": {
            "kind": "python",
            "function": f"{folder / 'model.py'}:f",
            "outputs": ["y"],
            "vectorised": True,
            "max_evaluations": 20_000,
            **model,
        },
    }


def connected(folder, code, **options):
    spec = load_spec(spec_of(folder, code, **options)).spec
    return spec.model.connect(spec.space, folder)[0]


@pytest.mark.parametrize(
    "value",
    [
        "p + np.max(x)",
        "1e9 + p + np.min(x)",
        "np.exp(20 * z) + x.mean()",
        "p + z / x.std()",
        "z / np.linalg.norm(x)",
        "x.cumsum(axis=0)[:, -1]",
        "p + np.sort(z)",
        "p + np.roll(z, 1)",
        "p + z[::-1]",
        "np.diff(z, prepend=0)",
        "np.gradient(z)",
        "(z - z.mean()) / z.std()",
        "p + z / len(z)",
        "p[0] * z",
        "p + x[0, 0]",
        "z + (len(z) > 1000)",
        "z + 1e-7 * z.mean()",
        "z + np.any(z > -1)",
        "z + np.all(p > 1.99)",
        "np.where(p > 1.99, z.mean(), z)",
        "np.where(x[:, 2] > 4.5, z.max(), z)",
        "np.minimum(z, np.percentile(z, 99.9))",
        "(x.T if len(x) == 3 else x)[:, 0]",
        "(z > np.median(z)).astype(np.float32)",
    ],
)
@pytest.mark.filterwarnings("ignore:invalid value")
def test_dependence_on_the_batch_is_refused(tmp_path, value):
    with pytest.raises(rbcv.SpecError, match=r"depends on the other rows.*model.rel_tol or model.abs_tol"):
        connected(tmp_path, f"def f(p, x):\n z = x[:, 0]\n return {value}")


@pytest.mark.parametrize("value", ["p + x[0]", "x.sum(axis=0)", "x[0] * x[1]", "np.max(x)"])
def test_a_mistaken_axis_is_refused(tmp_path, value):
    with pytest.raises(rbcv.RbcvError, match=r"shape|vectorised = false"):
        connected(tmp_path, f"def f(p, x): return {value}")


@pytest.mark.parametrize("vectorised", [False, True])
@pytest.mark.parametrize(
    "body",
    [
        "kept['calls'] = kept.get('calls', 0) + 1\n return p + kept['calls']",
        "return p + kept.setdefault('first', np.ravel(p)[0])",
    ],
)
def test_state_between_calls_is_refused(tmp_path, body, vectorised):
    with pytest.raises(rbcv.SpecError, match=r"a difference of \d.*state"):
        connected(tmp_path, f"kept = {{}}\ndef f(p, x):\n {body}", vectorised=vectorised)


@pytest.mark.parametrize(
    "value",
    [
        "p * (x @ A @ A).sum(axis=1)",
        "np.maximum(x @ A[0] - 20, 0)",
        "np.linalg.solve(A, x.T)[0]",
        "np.tanh(x.astype('f4') @ A.astype('f4') / 14) @ A[0].astype('f4')",
        "np.exp(x @ A[0])",
        "np.ones(len(p))",
    ],
)
def test_round_off_needs_no_tolerance(tmp_path, value):
    code = f"A = np.random.default_rng(1).normal(size=(200, 200))\ndef f(p, x): return {value}"
    assert connected(tmp_path, code, size=200).fingerprint


@pytest.mark.parametrize("vectorised", [False, True])
def test_the_checks_cost_what_they_say(tmp_path, vectorised):
    log = tmp_path / "rows"
    code = f"def f(p, x):\n with open({str(log)!r}, 'a') as log: log.write('.' * np.size(p))\n return p"
    spec = load_spec(spec_of(tmp_path, code, vectorised=vectorised)).spec
    spec.model.connect(spec.space, tmp_path)
    assert log.stat().st_size == spec.model.check_evaluations(batches=True)


DECAY = """
from scipy.integrate import solve_ivp
def f(p, x):
    rate = p + 0.3 * x
    return solve_ivp(lambda t, y: -rate * y, (0, 1), np.ones(len(p)), rtol=1e-5, atol=1e-9).y[:, -1]
"""


def test_a_batched_ode_solve(build, tmp_path):
    """y = exp(-p - 0.3 x) is lognormal. False alarms: 0.1% for each interval."""
    with pytest.raises(rbcv.SpecError, match=r"a difference of \d.*e-0[5-7].*model.rel_tol"):
        build(spec_of(tmp_path, DECAY, size=1))
    model = build(spec_of(tmp_path, DECAY, size=1, rel_tol=3e-4))
    for p in (1, 1.4, 2):
        mean = math.exp(-p + 0.045)
        for statistic, exact in (("mean", mean), ("variance", mean**2 * math.expm1(0.09))):
            answer = model.expectation({"p": p}, statistic=statistic, confidence=0.999)
            assert answer.certified
            assert exact in answer.interval
            assert answer.error_budget.surrogate >= 3e-4 * exact


def test_the_tolerance_enters_every_interval(build, tmp_path):
    """The exact function is p + x, and the model errs by nearly all that it states. False alarms: 0.1% each."""
    spec = spec_of(tmp_path, "def f(p, x): return p + x + 0.049 * np.tanh(x + 3)", size=1, abs_tol=0.05)
    model = build(spec)
    mean = model.expectation({"p": 1.5}, confidence=0.999)
    variance = model.expectation({"p": 1.5}, statistic="variance", confidence=0.999)
    observed = [{"values": [2.5], "noise_std": 1}]
    posterior = model.mmse({"p": 1.5}, observations=observed, target="x", confidence=0.999)
    assert mean.method == variance.method == "direct"
    for answer, exact in ((mean, 1.5), (variance, 1), (posterior, 0.5)):
        assert answer.certified
        assert exact in answer.interval
        assert answer.error_budget.surrogate > 0.025
    assert mean.interval.half_width < 0.2


def test_an_error_that_changes_sign_with_the_batch(build, tmp_path):
    """The mean of exp(p x / 3) is exp(p^2 / 18). False alarms: 0.1%."""
    code = "def f(p, x): return np.exp(p * x / 3) + (1e-3 if len(x) > 1000 else -1e-3)"
    model = build(spec_of(tmp_path, code, size=1, abs_tol=1e-3, max_evaluations=200_000))
    answer = model.expectation({"p": 1.5}, confidence=0.999)
    assert answer.certified
    assert math.exp(1.5**2 / 18) in answer.interval


def test_a_tolerance_allows_for_noise_but_not_for_a_change(tmp_path):
    code = "def f(p, x): return p + np.random.default_rng().uniform(-0.01, 0.01)"
    model = connected(tmp_path, code, vectorised=False, abs_tol=0.01)
    model.require_unchanged()
    moved = model.fingerprint.replaced(values=model.fingerprint.values + 0.05)
    with pytest.raises(rbcv.BundleError, match="other values"):
        model.replaced(fingerprint=moved).require_unchanged()


@pytest.mark.parametrize(
    ("value", "right"),
    [("p + x[:, 0], p", True), ("R(p + x[:, 0], p)", False), ("p + x[:, 0] + np.max(x), p", False)],
)
def test_a_model_stored_without_the_checks_opens_and_is_certified_only_if_sound(
    build, tmp_path, monkeypatch, value, right
):
    def unchecked(spec, space, folder, **_):
        model = sound.replaced(code=Code.located(folder, spec.function), checked=False, fingerprint=None)
        known = sound.fingerprint
        return model.replaced(fingerprint=known.replaced(values=model.run(known.parameters, known.draws))), 1e-6

    sound = connected(tmp_path, "def f(p, x): return p, p", outputs=["y", "z"])
    monkeypatch.setattr(PythonKind, "connect", unchecked)
    code = f"import collections\nR = collections.namedtuple('R', 'z y')\ndef f(p, x): return {value}"
    build(spec_of(tmp_path, code, outputs=["y", "z"]))
    answer = rbcv.load("mine", tmp_path / "store").expectation({"p": 1.5})
    assert answer.certified == right
    assert np.isfinite(answer.estimate)


@pytest.mark.parametrize("value", ["[p, x]", "np.array([p, x])", "np.c_[p, x]", "list(zip(p, x))", "R(x, p)"])
def test_as_many_rows_as_outputs(tmp_path, value):
    code = f"import collections\nR = collections.namedtuple('R', 'z y')\ndef f(p, x): return {value}"
    model = connected(tmp_path, code, size=1, outputs=["y", "z"])
    assert model.run(np.array([[1.0], [2.0]]), np.array([[3.0], [4.0]])).tolist() == [[1, 3], [2, 4]]
