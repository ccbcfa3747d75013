"""Whatever a function returns, each output gets its own values, or the error says why not."""

import itertools
from collections import namedtuple
from dataclasses import make_dataclass
from types import MappingProxyType, SimpleNamespace

import numpy as np
import pydantic
import pytest

from rbcv_core.external.results import Reader

OUTPUTS = ["mass", "stress"]
Swapped = namedtuple("Swapped", "stress mass")


def read(result, outputs, count):
    """A row for each entry. `outputs` are names, or sizes by name."""
    return Reader(outputs if isinstance(outputs, dict) else dict.fromkeys(outputs, 1)).read(result, count).T.tolist()


class Validated(pydantic.BaseModel):
    stress: object
    mass: object


class Derived:
    def __init__(self, mass, stress):
        self.stress, self._mass = stress, mass

    @property
    def mass(self):
        return self._mass


class Frame:
    """As much of a data frame as is read."""

    def __init__(self, **columns):
        self.columns = columns

    def __getitem__(self, name):
        return self.columns[name]

    def __array__(self, dtype=None, copy=None):
        return np.column_stack(list(self.columns.values()))


def named(**fields):
    return namedtuple("Result", fields)(**fields)


FORMS = {
    "namedtuple": lambda m, s: Swapped(s, m),
    "more fields": lambda m, s: named(note="ok", stress=s, mass=m),
    "unrelated fields": lambda m, s: named(m=m, s=s),
    "capitals": lambda m, s: named(Mass=m, Stress=s),
    "dataclass": lambda m, s: make_dataclass("Result", ["stress", "mass"], slots=True)(s, m),
    "pydantic": lambda m, s: Validated(stress=s, mass=m),
    "namespace": lambda m, s: SimpleNamespace(stress=s, mass=m),
    "property": Derived,
    "mapping": lambda m, s: MappingProxyType({"stress": s, "mass": m[:, None]}),
    "structured": lambda m, s: np.rec.fromarrays([s, m], names="stress,mass"),
    "records": lambda m, s: list(np.rec.fromarrays([s, m], names="stress,mass")),
    "frame": lambda m, s: Frame(stress=s, mass=m),
    "unrelated frame": lambda m, s: Frame(a=m, b=s),
    "namedtuple rows": lambda m, s: list(map(Swapped, s, m)),
    "list of outputs": lambda m, s: [m, s],
    "a column beside a row": lambda m, s: [m, s[:, None]] if len(m) > 1 else [m, s],
    "list of rows": lambda m, s: list(zip(m, s, strict=True)),
    "outputs first": lambda m, s: np.array([m, s]),
    "outputs last": lambda m, s: np.c_[m, s],
}


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("form", FORMS)
def test_each_output_gets_its_own_values(form, count):
    mass, stress = np.arange(count) + 1.0, np.arange(count) + 10.0
    np.testing.assert_array_equal(read(FORMS[form](mass, stress), OUTPUTS, count), [mass, stress])


@pytest.mark.parametrize(
    "result",
    [
        named(stress=1, weight=2),
        named(Stress=1, Mass=2),
        {"a": 1, "b": 2},
        SimpleNamespace(a=1, b=2),
        np.zeros(1, dtype=[("a", float), ("b", float)]),
        Frame(stress=[1], weight=[2]),
    ],
)
def test_a_missing_label_is_an_error_that_names_both_sets(result):
    with pytest.raises(ValueError, match=r"labels \['\w+', '\w+'\], without \['mass'.* outputs \['mass', 'stress'\]"):
        read(result, OUTPUTS, 1)


def test_an_arrays_attributes_are_no_labels():
    assert read(np.array([5.0, 7.0]), ["size", "ndim"], 1) == [[5], [7]]
    assert read(named(a=5, b=7), ["count", "index"], 1) == [[5], [7]]


def test_pandas():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame({"stress": [4, 5, 6], "mass": [1, 2, 3]})
    for result in (frame.assign(note="ok"), frame.T, [frame.mass, frame.stress], [r for _, r in frame.iterrows()]):
        np.testing.assert_array_equal(read(result, OUTPUTS, 3), [[1, 2, 3], [4, 5, 6]])
    assert read(frame.iloc[0], OUTPUTS, 1) == [[1], [4]]
    np.testing.assert_array_equal(read(frame.stress, ["mass"], 3), [[4, 5, 6]])
    with pytest.raises(ValueError, match="arrays named"):
        read((frame.stress, frame.mass), OUTPUTS, 3)


def test_xarray():
    xr = pytest.importorskip("xarray")
    array = xr.DataArray([[4, 5, 6], [1, 2, 3]], dims=["output", "row"], coords={"output": ["stress", "mass"]})
    for result in (array, array.T, array.to_dataset("output")):
        np.testing.assert_array_equal(read(result, OUTPUTS, 3), [[1, 2, 3], [4, 5, 6]])
    assert read(array[:, 0], OUTPUTS, 1) == [[1], [4]]


BESIDE = {
    "dict": lambda c, p: {"peak": p, "curve": c},
    "transposed": lambda c, p: {"peak": p[:, None], "curve": c.T},
    "tuple": lambda c, p: (c, p),
    "lists": lambda c, p: [list(c.T), list(p)],
    "table": lambda c, p: np.c_[c, p],
    "entries first": lambda c, p: np.c_[c, p].T,
    "list of entries": lambda c, p: [*c.T, p],
    "list of rows": lambda c, p: list(zip(c, p, strict=True)),
    "labelled rows": lambda c, p: [named(peak=b, curve=a) for a, b in zip(c, p, strict=True)],
    "labelled entries": lambda c, p: Frame(peak=p, **{f"curve[{i}]": c[:, i] for i in (3, 1, 0, 2)}),
}


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("form", BESIDE)
def test_an_array_beside_a_scalar(form, count):
    table = np.arange(5.0 * count).reshape(count, 5)
    assert read(BESIDE[form](table[:, :4], table[:, 4]), {"curve": 4, "peak": 1}, count) == table.T.tolist()


@pytest.mark.parametrize("axes", list(itertools.permutations(range(3))))
@pytest.mark.parametrize("count", [1, 3])
def test_stacked_arrays_of_one_size(axes, count):
    states = np.arange(8.0 * count).reshape(count, 2, 4)
    assert read(states.transpose(axes), {"x": 4, "v": 4}, count) == states.reshape(count, 8).T.tolist()


@pytest.mark.parametrize(
    ("result", "sizes", "count", "message"),
    [
        (np.ones(12), {"curve": 4}, 3, r"shape \(12,\) for 3 sample"),
        (np.ones((2, 6)), {"curve": 4}, 3, r"shape \(2, 6\) for 3 sample"),
        (np.ones((2, 2)), {"curve": 4}, 1, r"shape \(2, 2\) for 1 sample"),
        (np.ones((2, 2)), {"x": 2, "v": 2}, 1, "one array for each"),
        ({"curve": np.ones((3, 5))}, {"curve": 4}, 3, r"shape \(3, 5\) as 'curve' of size 4"),
        ((1.0, np.ones(4)), {"curve": 4, "peak": 1}, 1, r"shape \(\) as 'curve' of size 4"),
        (Frame(**{"curve[2]": [1], "curve[1]": [2]}), {"curve": 2}, 1, r"without \['curve'\]"),
    ],
)
def test_a_shape_that_is_wrong_or_can_be_read_in_two_ways_is_refused(result, sizes, count, message):
    with pytest.raises(ValueError, match=message):
        read(result, sizes, count)
