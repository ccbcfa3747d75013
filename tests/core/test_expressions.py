import math

import numpy as np
import pytest

from rbcv_core.errors import SpecError
from rbcv_core.variables.expressions import parse, parse_scalar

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
    ],
)
def test_values(source, expected):
    with np.errstate(all="ignore"):
        found = parse_scalar(source, WIDTHS).evaluate(VALUES)
    assert np.broadcast_to(found[:, 0], 2) == pytest.approx(expected)


@pytest.mark.parametrize("source", ["log(z[1]) > 0", "where(sqrt(z[1]), 1, 2)", "max(log(z[1]), 0)"])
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
        ("z[3]", "0 to 2"),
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
