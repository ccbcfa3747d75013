"""The report, the dashboard and UM-Bridge on y = p + q x + u, with x standard normal and u uniform on [0, 1]."""

import pytest
from playwright.sync_api import expect

import rbcv
from support.pages import run_curl, settle, traces, type_in, visit
from support.processes import serving

TEXTS = {"build": "Runs held out", "inference": "Posterior mean"}
SOURCE = """
import pathlib

def model(p, q, x, u):
    with (pathlib.Path(__file__).parent / "calls").open("a") as log:
        log.write(".")
    return {"y": p + q * x + u, "pair": [p + u, q + u]}
"""


def test_only_the_button_runs_the_model(page, tmp_path):
    (tmp_path / "slow.py").write_text(SOURCE)
    spec = {
        "name": "slow",
        "parameters": {"p": {"min": 1, "max": 3}, "q": {"min": 0.5, "max": 1.5}},
        "random": {"x": {"law": "normal"}, "u": {"law": "uniform", "min": 0, "max": 1}},
        "model": {
            "kind": "python",
            "function": f"{tmp_path / 'slow.py'}:model",
            "outputs": {"y": {}, "pair": {"size": 2}},
        },
        "emulator": {"runs": 100},
    }
    model = rbcv.build(spec, tmp_path / "store", jobs=1)
    (calls := tmp_path / "calls").write_text("")

    (tmp_path / "report.html").write_text(model.report())
    page.goto((tmp_path / "report.html").as_uri())
    plots = page.locator(".js-plotly-plot")
    expect(plots).to_have_count(5)
    assert traces(page)[0]["x"] == model.info.build.emulator.fitted_runs
    actual, predicted = plots.nth(1).evaluate("plot => [plot.data[0].x, plot.data[0].y]")
    assert len(set(actual)) == 60
    assert predicted == pytest.approx(actual, abs=1e-6)

    page.expected = ("422",)
    with serving(tmp_path / "store") as http:
        visit(page, http, "confidence=0.99&guarantee=proved&view=build")
        for view in ("build", "inference", "distribution", "sensitivity", "surface", "estimate"):
            page.locator(f"#tab-{view}").click()
            settle(page)
            expect(page.locator("#error")).to_be_hidden()
            expect(page.locator("#view")).to_contain_text(TEXTS.get(view, "Emulated"))
        expect(page.locator("#emulated")).to_be_visible()
        expect(page.locator("#confidence option")).to_have_text(["90%", "95%"])
        assert run_curl(page, http)["guarantee"] == "emulated"
        page.get_by_role("button", name="Check with 32 runs").click()
        expect(page.locator("#check")).to_contain_text("--allow-code")
        page.goto("about:blank")  # The page would poll a service that has stopped.

        body = {"name": "slow", "input": [[2, 1]], "config": {"output": "y"}}
        assert http.post("/Evaluate", json=body).json()["output"][0] == pytest.approx([2.5] * 3)
        slopes = http.post("/Gradient", json=body | {"outWrt": 0, "inWrt": 0, "sens": [1, 0, 0]}).json()["output"]
        assert slopes == pytest.approx([1, 0], abs=1e-6)
    assert not calls.read_text()

    with serving(tmp_path / "store", "--allow-code") as http:
        visit(page, http)
        for output in ("y", "pair"):
            page.locator("#output").select_option(output)
            settle(page)
            page.get_by_role("button", name="Check with 32 runs").click()
            expect(page.locator("#check")).to_contain_text("From 32 runs")
            expect(page.locator("#check td:last-child")).to_have_text(["overlap"] * (1 + (output == "pair")))
        type_in(page, "p", "3")
        expect(page.locator("#check")).to_be_hidden()
        page.goto("about:blank")
    assert len(calls.read_text()) == 3 + 2 * 32  # The first check also tries the fingerprint.
