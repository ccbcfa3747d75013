import math
from statistics import NormalDist

import numpy as np
import pytest

from rbcv_core.errors import SpecError
from rbcv_core.variables.enclosures import Encloser
from rbcv_core.variables.expressions import FUNCTIONS, entry_of, parse, parse_scalar
from rbcv_core.variables.space import Space

WIDTHS = {"a": 1, "z": 3, "v": 2}
VALUES = {"a": np.array([[2.0]]), "z": np.array([[1.0, -2.0, 3.0], [0.0, 4.0, 5.0]])}


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("-a**2 + 1 / a", [-3.5, -3.5]),
        ("sum(z**2)", [14, 41]),
        ("max(z) - min(z[1], a, 1)", [5, 4]),
        ("where(z[1] > 0, log(z[1]), abs(z[1]))", [2, math.log(4)]),
        ("(0 < z[0] <= 1) + (a == 2) + (a != 2)", [2, 1]),
        ("sin(pi / a) + cos(0) * tanh(0) + sqrt(exp(z[0]))", [1 + math.exp(0.5), 2]),
        ("\n  a *\n  z[2]\n", [6, 10]),
        ("z[-1] + (2 * z)[-3] + z[::-1][0] + z[1:][0] + z[4 / 2]", [9, 19]),
        ("dot([1, a, z[0]], z) + prod(z[1:]) + mean(z[:2])", [-6.5, 30]),
        ("cumsum(z)[1] + cumsum(z[::-1])[1] + sum([7, *z, a])", [11, 31]),
        ("(z[0] and a) + 2 * (z[0] or z[1] < 0) + 4 * (not z[0]) + 8 * (not z[1] > 0 and a)", [11, 4]),
        ("floor(z[1] / 3) + 10 * ceil(z[1] / 3) + 100 * sign(z[0])", [99, 21]),
        ("clip(z[1], -1, a) + atan2(z[0], -1)", [0.75 * math.pi - 1, 2 + math.pi]),
        ("ln(a) + arctan(1) + Φ(0) + π", [math.log(2) + 1.25 * math.pi + 0.5] * 2),
    ],
)
def test_values(source, expected):
    with np.errstate(all="ignore"):
        found = parse_scalar(source, WIDTHS).evaluate(VALUES)
    assert np.broadcast_to(found[:, 0], 2) == pytest.approx(expected)


@pytest.mark.parametrize(
    "name",
    ["tan", "asin", "acos", "atan", "sinh", "cosh", "log2", "log10", "log1p", "expm1", "erf", "erfc", "normal_cdf"],
)
def test_functions_are_those_of_the_standard_library(name):
    function = NormalDist().cdf if name == "normal_cdf" else getattr(math, name)
    assert parse(f"{name}(a / 7)", WIDTHS).evaluate(VALUES).item() == pytest.approx(function(2 / 7), rel=1e-14)


@pytest.mark.parametrize(
    "source",
    [
        *("log(z[1]) > 0", "where(sqrt(z[1]), 1, 2)", "max(log(z[1]), 0)", "sign(log(z[1]))", "floor(log(z[1]))"),
        *("not log(z[1])", "0 and log(z[1])", "1 or log(z[1]) > 0", "clip(log(z[1]), 0, 1)", "clip(1, 0, log(z[1]))"),
    ],
)
def test_nan_is_not_hidden(source):
    with np.errstate(all="ignore"):
        assert np.isnan(parse(source, WIDTHS).evaluate(VALUES)[:, 0]).tolist() == [True, False]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("__import__('os')", "not allowed"),
        ("a.real", "not allowed"),
        ("[x for x in z]", "not allowed"),
        ("lambda: 1", "not allowed"),
        ("True", "not allowed"),
        ("a # + 1", "not allowed"),
        ("a ^ 2", r"write a power as \*\*"),
        ("a > 1 ^ b ^", r"write a power as \*\*"),
        ("a²", r"write a power as \*\*"),
        ("a \u00d7 2", "not allowed; the operators"),
        ("(a > 0) && (a < 1)", "write 'and'"),
        ("z[3]", "0 to 2"),
        ("z[-4]", "0 to 2"),
        ("sum(z[1:5])", "out of range"),
        ("sum(z[2:1])", "is empty"),
        ("z[a]", "constant whole number"),
        ("z[0.5]", "constant whole number"),
        ("[z, z][0]", "no matrices"),
        ("[]", "not allowed"),
        ("dot(z, a)", "one size"),
        *((f"{name}(a)", r"function '\w+'\. Choose") for name in ("sqr", "asinh", "logit", "cumprod", "LOG", "cot")),
        ("z + v", r"sizes \[2, 3\]"),
        ("z", "vector of 3"),
        ("sqtr(a)", "did you mean 'sqrt'"),
        ("A + 1", "did you mean 'a'"),
        ("exp(a, a)", "takes 1 argument"),
        ("a +", "cannot read"),
        ("1" * 400, "too large"),
        ("a" + "+a" * 1000, "nested"),
        ("a" * 20_000, "at most"),
    ],
)
def test_refusals_name_the_key(source, message):
    with pytest.raises(SpecError, match=f"the.key: .*{message}"):
        parse_scalar(source, WIDTHS, "the.key")


def test_a_users_name_does_not_hide_the_function():
    values = {"mean": np.array([[1.0, 5.0]]), "lambda": np.array([[2.0]]), "\u00b5": np.array([[7.0]])}
    scope = {name: value.shape[1] for name, value in values.items()}
    assert parse("mean(mean) * lambda + \u03bc", scope).evaluate(values).item() == 13


VECTORS = ["cumsum(z) * z", "z[::-1] - z", "[z[2], a, *z[:1]] * z", "exp(cumsum([a, *z[1:]])[::-1])", "z - mean(z)"]


@pytest.mark.parametrize("source", VECTORS)
def test_an_entry_is_that_of_the_whole(source):
    whole = parse(source, WIDTHS)
    entries = [np.broadcast_to(entry_of(whole, index).evaluate(VALUES), (2, 1)) for index in range(3)]
    assert np.hstack(entries) == pytest.approx(whole.evaluate(VALUES))


_CALLS = [f"{name}({', '.join('xyx'[: count or 2])})" for name, (count, _) in FUNCTIONS.items()]


@pytest.mark.parametrize(
    "source",
    [*_CALLS, "x / y", "x**y", "x**floor(y)", "max(x)", "x and y", "not x > y", "x[::-1] * [y[0], -1, x[1]]"],
)
def test_enclosures_hold_every_sample(source):
    generator, bounded = np.random.default_rng(0), 0
    for scale in np.geomspace(0.2, 6, 40):
        ends = np.sort(scale * generator.uniform(-1, 1, (2, 2, 3)), axis=1) + scale * generator.integers(2)
        laws = {name: {"min": -1e9, "max": 1e9, "size": 3} for name in "xy"}
        space = Space(parameters=laws, inputs={})
        rows = np.hstack([generator.uniform(low, high, (200, 3)) for low, high in ends])
        expression = parse(source, space.scope)
        low, high = Encloser(space, rows)(expression)
        with np.errstate(all="ignore"):
            found = expression.evaluate(space.parameter_values(rows))
        assert not ((found < low - 1e-12) | (found > high + 1e-12)).any()
        bounded += np.isfinite(high - low).any()
    assert bounded >= 5
