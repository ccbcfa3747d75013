import re

import numpy as np
import pytest
from playwright.sync_api import expect
from scipy.stats import norm

import rbcv
from support.pages import run_curl, settle, touch_screen, traces, type_in, visit
from support.processes import serving
from support.specs import formula, square


@pytest.fixture(scope="module")
def http(tmp_path_factory):
    store, budget = tmp_path_factory.mktemp("store"), {"query": {"max_samples": 30_000}}
    line = formula("p * w", {"p": {"min": 1, "max": 3, "default": 2}}, name="line", **budget)
    line["model"]["outputs"]["fixed"] = "p"
    plate = square("k", random={"k": {"law": "lognormal", "mu": 0, "sigma": 0.05}}, **budget)
    plate["model"]["estimate_model_error"] = True
    for spec in (line, plate):
        rbcv.build(spec, store, jobs=1)
    with serving(store) as client:
        yield client


def shown(page):
    return float(page.locator(".reading .value").inner_text())


def fact(page, name):
    return page.locator(".facts > div", has_text=name).locator("dd").inner_text()


def threshold(page):
    return float(page.get_by_label("Threshold", exact=True).input_value())


def place(page, value):
    """On the screen, in the upper plot."""
    page.locator(".js-plotly-plot").scroll_into_view_if_needed()
    low, high = page.locator(".js-plotly-plot").evaluate("plot => plot.layout.xaxis.range")
    area = page.locator(".nsewdrag").first.bounding_box()
    return area["x"] + (value - low) / (high - low) * area["width"], area["y"] + area["height"] / 2


def assert_at(page, value):
    """For y = 2 w."""
    expect(page.locator("#view h2").last).to_have_text(f"Probability of y > {threshold(page):g}")
    settle(page)
    assert threshold(page) == pytest.approx(value, abs=0.1)
    assert shown(page) == pytest.approx(norm.sf(threshold(page) / 2), rel=0.05)
    assert float(fact(page, "Reliability index")) == pytest.approx(threshold(page) / 2, abs=0.03)


def test_the_threshold_moves_by_mouse_touch_and_keyboard(page, http):
    visit(page, http, "model=line&view=distribution")
    curve, drawn = run_curl(page, http), traces(page)
    assert [trace["name"] for trace in drawn] == ["band", "band", "estimate", "density", "threshold"]
    assert (drawn[1]["y"], drawn[3]["y"]) == ((1 - np.array(curve["lower"])).tolist(), curve["density"])
    assert page.locator(".js-plotly-plot").evaluate("plot => plot.layout.yaxis.type") == "log"

    page.mouse.move(*place(page, threshold(page)))
    page.mouse.down()
    page.mouse.move(*place(page, 7), steps=4)
    page.mouse.up()
    assert_at(page, 7)
    assert float(fact(page, "Design point").removeprefix("w = ")) == pytest.approx(3.5, abs=0.15)

    before = threshold(page)
    for _ in range(3):
        page.get_by_label("Threshold slider").press("ArrowLeft")
    assert threshold(page) < before - 0.15
    assert_at(page, before - 0.3)

    touch = touch_screen(page)
    touch(*[place(page, value) for value in (6, 5, 4, 3)])
    expect(page).to_have_url(re.compile(r"threshold=(2\.9|3)"))
    assert_at(page, 3)
    x, y = place(page, -4)
    touch(*[(x, y - step) for step in range(0, 120, 30)])  # A swipe scrolls the page.
    settle(page)
    assert_at(page, 3)

    page.locator("#side").select_option("below")
    type_in(page, "Threshold", "-6,5")
    assert shown(page) == pytest.approx(norm.cdf(-3.25), rel=0.05)
    type_in(page, "Threshold", "high")
    expect(page.locator("#error")).to_have_text('Threshold: "high" is not a number.')
    page.locator("#output").select_option("fixed")
    settle(page)
    assert (threshold(page), shown(page)) == (2, 0)


def test_the_mesh_error_is_shown(page, http):
    visit(page, http, "model=square&view=distribution&threshold=0.039")
    answer = http.get("/v1/models/square/expectation?statistic=probability&above=0.039").json()
    assert float(fact(page, "Mesh error")) == pytest.approx(answer["estimated_model_error"]["mesh"], rel=0.06)
    expect(page.get_by_text("refine the mesh")).to_be_visible()
    expect(page.get_by_text("may move the curve sideways")).to_be_visible()


def test_the_statistic_chooser(page, http):
    visit(page, http, "model=line")
    expect(page.locator("#above")).to_be_hidden()
    page.locator("#statistic").select_option("probability")
    expect(page.locator("#above")).not_to_have_value("")
    settle(page)
    assert shown(page) == pytest.approx(norm.sf(float(page.locator("#above").input_value()) / 2), rel=0.05)
    type_in(page, "Above", "-2")
    type_in(page, "Below", "0")
    expect(page.locator("#view h2").first).to_have_text("Probability of -2 < y < 0")
    page.get_by_label("Guarantee").select_option("proved")
    expect(page.locator("#view .badge")).to_have_text("✓ Proved")
    assert shown(page) == pytest.approx(0.5 - norm.cdf(-1), rel=0.1)

    page.locator("#statistic").select_option("cvar")
    page.locator("#tail").select_option("lower")
    type_in(page, "Level", "0.01")
    expect(page.locator("#guarantee")).to_be_hidden()
    assert shown(page) == pytest.approx(-2 * norm.pdf(norm.ppf(0.01)) / 0.01, rel=0.02)
    page.locator("#statistic").select_option("quantile")
    page.get_by_role("tab", name="Surface").click()
    expect(page.locator("#view h2").first).to_have_text("Quantile of y at level 0.01")
    settle(page)
    curve = traces(page)[2]
    assert curve["y"] == pytest.approx(np.array(curve["x"]) * norm.ppf(0.01), rel=0.1)
