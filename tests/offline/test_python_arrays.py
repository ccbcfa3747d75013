"""Python functions with array outputs."""

import numpy as np
import pytest

import rbcv
from rbcv_offline.external.connecting import connect
from rbcv_offline.spec.reading import load_spec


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
    return connect(loaded.model, loaded.space, folder)[0]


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
