"""`rbcv verify` on emulators of y = sin(8 p) + w, whose mean is sin(8 p)."""

import math

import pytest

import rbcv
from rbcv.cli.checking import verification_text
from support.specs import formula

SPEC = {key: value for key, value in formula("sin(8 * p) + w").items() if key != "bank"} | {"emulator": {"runs": 100}}


def test_each_rebuild_is_asked_at_parameters_of_its_own():
    """The verdict has a false-alarm rate of 1%."""
    found = rbcv.verify(SPEC, rebuilds=3, jobs=1)
    assert found.passed
    for check in found.coverage:
        assert [(each.confidence, each.certified) for each in check.coverages] == [(0.9, 3), (0.95, 3)]

    asked = set()

    def wrong(request):
        asked.add(request["parameters"]["p"])
        return math.sin(8 * request["parameters"]["p"]) + 3

    assert not rbcv.verify(SPEC, rebuilds=4, statistics=["mean"], known=wrong, jobs=1).passed
    assert len(asked) == 4


def test_a_request_with_runs_has_every_confidence():
    request = {"parameters": {"p": 1.5}, "exact": math.sin(12)}
    found = rbcv.verify(SPEC, rebuilds=2, requests=[request, request | {"runs": 32}], jobs=1)
    assert [len(check.coverages) for check in found.coverage] == [2, 3]
    assert "99%" in verification_text(found)


def test_a_slow_model_is_not_run_beyond_its_stated_runs(tmp_path):
    (tmp_path / "slow.py").write_text("def model(p, w):\n    return p + w\n")
    model = {"kind": "python", "function": f"{tmp_path / 'slow.py'}:model", "outputs": ["y"]}
    with pytest.raises(rbcv.BuildError, match="max_evaluations = 8392 "):  # 2 * (100 + 4096)
        rbcv.verify(SPEC | {"model": model}, rebuilds=2, statistics=["mean"], jobs=1)
    agreed = SPEC | {"model": model | {"max_evaluations": 8392}}
    assert rbcv.verify(agreed, rebuilds=2, statistics=["mean"], jobs=1).coverage[0].coverages[0].certified == 2
    with pytest.raises(rbcv.QueryError, match="only moments"):
        rbcv.verify(SPEC, statistics=["probability"])
