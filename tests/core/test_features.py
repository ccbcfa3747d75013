"""What rbcv can read in an expression, it finds: each rare part here is one that a plain sample would miss."""

import math

import pytest
from scipy.stats import norm

from support.specs import formula

# A right interval at 99% is missed by half its width again with a chance of 1e-4: the false-alarm rate of each answer.
SLACK = 1.5
NORMALS = {"z": {"law": "normal", "size": 4}}
tail = norm.sf
SKIRT = 1e-6 * norm.expect(lambda z: 1 / (5 - z), ub=4.9)  # what an arctangent adds far from its step


@pytest.mark.parametrize(
    ("rare", "exact"),
    [
        ("1e9 * floor(max(z[1], 0) / 5.5)", 1e9 * tail(5.5)),
        ("1e9 * floor(z[1]**2 / (20 * p))", 2e9 * tail(math.sqrt(30))),
        ("1e7 * floor(exp(z[1]) / 200)", 1e7 * sum(tail(math.log(200 * k)) for k in range(1, 200))),
        ("1e6 * floor(0.5 + z[1] / 10)**2", 2e6 * tail(5)),
        ("1e6 * ceil(max(z[1] - 5, 0) / 10)", 1e6 * tail(5)),
        ("1e6 * (1 + sign(z[1] - 5))", 2e6 * tail(5)),
        ("-1e6 * sign(min(z[1] + 5, 0))", 1e6 * tail(5)),
        ("1e7 * clip(z[1] - 5, 0, 100)", 1e7 * (norm.pdf(5) - 5 * tail(5))),
        ("1e6 * (z[1] > 3.2 and z[2] > 3.2)", 1e6 * tail(3.2) ** 2),
        ("1e6 * (z[1] > 5 or z[2] < -5)", 2e6 * tail(5)),
        ("1e6 * (not (z[1] < 3.2 or z[2] < 3.2))", 1e6 * tail(3.2) ** 2),
        ("1e6 * (pi - atan2(1e-12 * (5 - z[1]), -1))", 2e6 * math.pi * tail(5) + 5e-6),
        ("1e6 * atan2(1e-12, 5 - z[1])", 1e6 * math.pi * tail(5) + SKIRT),
        ("1e6 * (1 + erf(1e4 * (z[1] - 5)))", 2e6 * tail(5)),
        ("1e6 * (pi / 2 + atan(1e12 * (z[1] - 5)))", 1e6 * math.pi * tail(5) + SKIRT),
        ("1e6 * normal_cdf(1e4 * (z[1] - 5))", 1e6 * tail(5)),
        ("1e8 * normal_cdf(z[1] - 8)", 1e8 * tail(8 / math.sqrt(2))),
        ("1e8 * erfc(z[1] + 7)", 2e8 * tail(7 * math.sqrt(2 / 3))),
        ("1e-5 * cosh(4.5 * z[1])", 1e-5 * math.exp(4.5**2 / 2)),
        ("-1e-7 * sinh(4.5 * z[1] - 4)", 1e-7 * math.exp(4.5**2 / 2) * math.sinh(4)),
        ("1e-6 * expm1(5 * z[1])", 1e-6 * math.expm1(5**2 / 2)),
        ("1e-6 * prod([*z, *z, *z, *z, *z, *z, *z, *z][1::2])", 1e-6 * 105**2),
        ("1e6 * prod(z > 2)", 1e6 * tail(2) ** 4),
        ("1e6 * (cumsum(z)[-1] > 10)", 1e6 * tail(5)),
        ("1e6 * (dot([1, -1, 1, -1], z) > 10)", 1e6 * tail(5)),
        ("1e6 * sum([z[1], 1, p] > 5)", 1e6 * tail(5)),
        ("1e-7 * fourth * fourth * fourth * fourth", 1e-7 * math.prod(range(1, 16, 2))),
        ("1e6 * beyond * beyond", 1e6 * tail(5)),
    ],
)
def test_a_rare_part_is_found(build, rare, exact):
    """The interval is narrower than the rare part, so it cannot hold by width alone."""
    spec = formula(
        f"p + z[0] + {rare}", random=NORMALS, define={"beyond": "z[1] > 5", "fourth": "z[1] * z[1] * z[1] * z[1]"}
    )
    answer = build(spec).expectation({"p": 1.5}, confidence=0.99)
    assert answer.certified, answer.warnings
    assert abs(answer.estimate - 1.5 - exact) <= SLACK * answer.interval.half_width
    assert answer.interval.half_width < exact


@pytest.mark.parametrize(("angle", "certified"), [("w / 3", False), ("w / 10", True)])
def test_a_tangent_has_no_mean_if_its_pole_is_within_reach(build, angle, certified):
    answer = build(formula(f"p + w + 1e-3 * tan({angle})")).expectation({"p": 1.5})
    assert answer.certified == certified
    assert certified or "pole" in answer.warnings[0]
