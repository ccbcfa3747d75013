import numpy as np
import pytest
from playwright.sync_api import expect
from scipy import stats

import rbcv
from support.processes import serving
from support.specs import formula

MARKUP = '<img src="x" onerror="alert(1)"> & <b>bold</b>'


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    store = tmp_path_factory.mktemp("store")
    random = {
        "w": {"law": "normal", "mean": "p", "std": "c", "unit": MARKUP, "description": MARKUP},
        "n": {"law": "binomial", "n": 2, "p": 0.5},
        "t": {"law": "student_t", "dof": 2},
        "z": {"law": "uniform", "min": 0, "max": list(range(1, 13)), "size": 12},
    }
    ties = [{"inputs": ["w", "t"], "spearman": "p / 4"}]
    parameters = {"p": {"min": 1, "max": 2}, "c": {"min": 3, "max": 3}}
    rbcv.build(formula("w", parameters, random, name="laws", correlations=ties), store, jobs=1)
    rbcv.build("borehole", store, jobs=1)
    with serving(store) as http:
        yield http


def settle(page):
    expect(page.locator("#view")).to_have_attribute("aria-busy", "false")


def drawn(page, label):
    return page.get_by_label(f"The density of {label}", exact=True).evaluate("plot => plot.data[0]")


def test_densities_follow_the_parameters_and_text_stays_text(page, server):
    page.goto(f"{server.base_url}/#model=laws&view=inputs")
    settle(page)
    page.get_by_label("p", exact=True).fill("1.75")
    page.keyboard.press("Tab")
    settle(page)
    curve, bars, cards = drawn(page, "w"), drawn(page, "n"), page.locator(".card.input")
    np.testing.assert_allclose(curve["y"], stats.norm(1.75, 3).pdf(curve["x"]), atol=1e-4)
    assert (bars["type"], bars["x"], bars["y"]) == ("bar", [0, 1, 2], pytest.approx([0.25, 0.5, 0.25]))
    assert cards.nth(0).locator("dd").all_inner_texts() == ["1.75", "3", "-22.85 to 26.35"]
    assert cards.nth(2).locator("dd").all_inner_texts()[:2] == ["0", "infinite, or too heavy a tail"]
    expect(cards.nth(0).locator("p")).to_have_text(MARKUP)
    expect(cards.nth(0).locator(".xtitle")).to_have_text(f"w ({MARKUP})")
    expect(page.get_by_text("Spearman correlation of w, t: p / 4")).to_be_visible()

    expect(page.get_by_text("the first 12 of 15")).to_be_visible()
    page.get_by_label("Input or entry").fill("z[11]")
    page.keyboard.press("Tab")
    expect(cards).to_have_count(1)
    settle(page)
    np.testing.assert_allclose(drawn(page, "z[11]")["y"], 1 / 12, rtol=1e-3)


def test_a_constant_has_no_slider_and_is_no_axis(page, server):
    page.goto(f"{server.base_url}/#model=laws&view=surface")
    settle(page)
    expect(page.get_by_text("c = 3, a constant")).to_be_visible()
    expect(page.get_by_role("slider")).to_have_count(1)
    expect(page.get_by_label("Mean of y against p", exact=True)).to_be_visible()


def test_every_view_of_a_model_with_no_parameter(page, server):
    page.goto(f"{server.base_url}/#model=borehole")
    settle(page)
    assert float(page.locator(".reading .value").inner_text()) == pytest.approx(73.74, abs=0.05)
    expect(page.locator(".caveat")).to_contain_text("left out")
    for tab in page.get_by_role("tab").all():
        tab.click()
        settle(page)
        expect(page.locator("#error")).to_be_hidden()


def test_the_route_has_a_tag_and_a_client_method(server):
    reply = server.get("/v1/models/laws/inputs?p=2&input=w")
    assert server.get(reply.url, headers={"If-None-Match": reply.headers["ETag"]}).status_code == 304
    with rbcv.Client(str(server.base_url)) as client:
        assert client.model("laws").inputs({"p": 2}, input="w").model_dump() == reply.json()
        assert client.model("laws").info.marginals["w"].mean == pytest.approx(1.5)
    assert server.get("/v1/models/laws/inputs?input=v").json()["field"] == "input"
