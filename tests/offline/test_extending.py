"""The recipes of docs/development.md, each followed for a toy. Intervals are asked to miss with a chance of 1e-4."""

from pathlib import Path
from typing import Literal, get_args

import numpy as np
import pytest
from scipy import special, stats

from rbcv_core.answering import Answerer
from rbcv_core.contract.inputs import LawName, RandomInput
from rbcv_core.contract.names import MomentName
from rbcv_core.contract.requests import ExpectationRequest
from rbcv_core.contract.variables import Output, Parameter
from rbcv_core.errors import QueryError
from rbcv_core.estimation.integrands import OutputIntegrand
from rbcv_core.estimation.statistics import STATISTICS, Variance
from rbcv_core.models.discretisation import Discretisation, ErrorProbes
from rbcv_core.models.formula import FormulaModel
from rbcv_core.validation import Strict
from rbcv_core.variables.laws import LAWS, Law
from rbcv_core.variables.space import Space
from rbcv_offline.builder import build_bundle
from rbcv_offline.context import BuildContext
from rbcv_offline.kinds.table import ModelKind
from rbcv_offline.prepared import PreparedModel
from rbcv_offline.spec.reading import LoadedSpec, load_spec
from rbcv_offline.spec.schema import Spec
from rbcv_offline.verification.reference import output_reference
from support.specs import formula

ROW = np.array([[1.5]])
SURE = 0.9999


def built(loaded):
    return Answerer(build_bundle(loaded, BuildContext()), 1)


class PowerKind(Strict):
    kind: Literal["power"]
    exponent: int
    outputs: dict[str, Output]

    def prepare(self, loaded, context, *, estimate_error):
        outputs = dict.fromkeys(self.outputs, f"(p * w) ** {self.exponent}")
        return PreparedModel(loaded.spec, FormulaModel(space=loaded.spec.space, outputs=outputs))


def test_a_new_kind_of_model_is_built_and_answers():
    class WiderSpec(Spec):
        model: ModelKind | PowerKind

    spec = WiderSpec(**formula("", model={"kind": "power", "exponent": 2, "outputs": {"y": {}}}))
    model = built(LoadedSpec(spec, Path()))
    (answer,) = model.answers(ROW, ExpectationRequest(confidence=SURE))
    assert answer.certified
    assert answer.interval.lower <= 1.5**2 <= answer.interval.upper
    assert (model.info([1]).kind, model.info([1]).cheap) == ("power", True)


def test_a_spec_can_name_every_law_and_argument():
    assert set(get_args(LawName)) == {*LAWS, "categorical", "empirical"}, "LawName and LAWS differ"
    arguments = {name for law in LAWS.values() for name in law.arguments}
    assert arguments <= set(RandomInput.model_fields), "RandomInput needs one field for each"


def test_a_new_law_transforms_draws(monkeypatch):
    rayleigh = Law(
        ("scale",),
        lambda g, scale: scale * np.sqrt(-2 * special.log_ndtr(-g)),
        lambda x, scale: -special.ndtri_exp(-(np.maximum(x / scale, 0) ** 2) / 2),
        "scale >= 0",
        lambda scale: scale >= 0,
    )
    monkeypatch.setitem(LAWS, "rayleigh", rayleigh)
    declared = RandomInput(law="normal", scale="p", truncate={"min": 1}).model_copy(update={"law": "rayleigh"})
    space = Space.model_construct(parameters={"p": Parameter(min=1, max=2)}, inputs={"x": declared})
    draws, law = np.linspace(-3, 3, 7)[:, None], stats.rayleigh(scale=1.5)
    assert space.values(ROW, draws)["x"] == pytest.approx(law.isf(law.sf(1) * stats.norm.sf(draws)))


def test_a_request_can_name_every_statistic():
    assert set(get_args(MomentName)) == set(STATISTICS), "MomentName and STATISTICS differ"
    assert {statistic.name for statistic in STATISTICS.values()} <= set(STATISTICS), "a build calibrates only these"


class MeanSquare(Variance):
    """E[y^2], from moments about zero."""

    name = "square"

    def origin(self, values):
        return np.zeros((values.shape[1], 1))

    def value(self, means, origin):
        return means[:, 1]

    def gradient(self, means):
        return np.tile([0.0, 1.0], (len(means), 1))

    def remainder(self, means, half_width, first_half_width):
        return np.zeros(len(means))


def test_a_new_statistic_is_estimated_from_old_and_new_bundles_and_refused_elsewhere(monkeypatch):
    spec = load_spec(
        formula({"expression": "p * u", "bounds": [0, 2]}, random={"u": {"law": "uniform", "min": 0, "max": 1}})
    )
    old = built(spec)
    monkeypatch.setitem(STATISTICS, "square", MeanSquare())
    request = ExpectationRequest(confidence=SURE).model_copy(update={"statistic": "square"})
    for model, with_controls in ((old, False), (built(spec), True)):
        found = model.estimates(ROW, ("y",), request).fields(0, 0, SURE)
        assert found["certified"]
        assert found["interval"].lower <= 1.5**2 / 3 <= found["interval"].upper
        assert (found["controls"] > 0) == with_controls

    with pytest.raises(QueryError, match="'square' has no proved interval"):
        old.estimates(ROW, ("y",), request.model_copy(update={"guarantee": "proved"}))
    with pytest.raises(QueryError, match="no reference for 'square'"):
        output_reference(OutputIntegrand(old.bundle.model, ("y",), ROW), "square", 256, 0, widen=False)
    errors = Discretisation(errors={"y": {"mesh": ErrorProbes(mean=[0.1], variance=[0.2])}})
    assert [errors.estimate("y", name, 1.0, np.empty(0)).mesh for name in ("variance", "square")] == [0.2, None]


def test_the_reference_of_a_standard_deviation_is_the_root_of_the_variance():
    model = FormulaModel(space=load_spec(formula("")).spec.space, outputs={"y": "p * w"})
    variance, std = (
        output_reference(OutputIntegrand(model, ("y",), ROW), name, 1 << 14, 0, widen=False)
        for name in ("variance", "std")
    )
    assert std.value == pytest.approx(1.5, rel=0.01)
    assert std.error == pytest.approx(variance.error / (2 * 1.5), rel=0.01)
