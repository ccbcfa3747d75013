import pytest
from playwright.sync_api import expect

import rbcv
from support.pages import run_curl, settle, traces, type_in, visit
from support.processes import serving
from support.specs import formula


@pytest.fixture(scope="module")
def http(tmp_path_factory):
    parameters = {"a": {"min": 0, "max": 3, "default": 2}, "b": {"min": 0, "max": 3, "default": 1}}
    spec = formula("", parameters, {"u": {"law": "normal"}, "v": {"law": "normal"}})
    spec["model"]["outputs"] = {"y": "(a - 1)**2 + (b - 2)**2 + a * u + v", "total": "a + b"}
    rbcv.build(spec, store := tmp_path_factory.mktemp("store"), jobs=1)
    with serving(store) as client:
        yield client


def test_the_bars_follow_the_sliders_or_wait_for_the_button(page, http):
    """The shares are a^2 / (a^2 + 1) and 1 / (a^2 + 1)."""
    page.set_viewport_size({"width": 360, "height": 700})
    visit(page, http, "view=sensitivity")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    first, total = traces(page)
    assert (first["name"], total["name"], first["y"]) == ("First order", "Total", ["u", "v"])
    assert first["x"] + total["x"] == pytest.approx([0.8, 0.2] * 2, abs=3e-3)
    index = run_curl(page, http)["indices"]["u"]["total"]
    whisker = page.locator(".js-plotly-plot").evaluate("plot => plot.data[1].error_x.array[0]")
    assert whisker == pytest.approx(index["interval"]["upper"] - index["estimate"])
    type_in(page, "a", "3")
    assert traces(page)[0]["x"] == pytest.approx([0.9, 0.1], abs=3e-3)

    dear = http.get("/v1/models/model").json() | {"cheap": False}
    page.route("**/v1/models/model", lambda route: route.fulfill(json=dear))
    page.reload()
    expect(page.get_by_text("wait for the button")).to_be_visible()
    page.get_by_role("button", name="Compute the indices").click()
    expect(page.get_by_role("row")).to_have_count(3)
    type_in(page, "a", "1")
    expect(page.get_by_role("table")).to_be_hidden()


def test_an_optimum_is_starred_until_its_question_changes(page, http):
    def find(heading):
        page.get_by_role("button", name="Find the optimum").click()
        expect(page.locator("#optimum")).to_contain_text(heading)
        settle(page)
        return traces(page)[-1]

    visit(page, http, "view=surface")
    page.get_by_role("button", name="Add a constraint").click()
    page.get_by_label("Subject to").select_option("total")
    assert find("Limit 1: give a number")["name"] == "this query"
    type_in(page, "Limit 1", "2")
    star = find("Best found")
    assert (star["name"], star["x"] + star["y"]) == ("best found", pytest.approx([0.5, 1.5], abs=0.02))
    expect(page.locator("#optimum")).to_contain_text("at most 2: met")
    expect(page.locator("#optimum")).to_contain_text("not proved")
    assert run_curl(page, http)["parameters"] == {"a": star["x"][0], "b": star["y"][0]}
    page.get_by_role("button", name="Move the sliders there").click()
    settle(page)
    assert [trace["x"] for trace in traces(page)[-2:]] == [star["x"]] * 2

    type_in(page, "Limit 1", "-1")
    expect(page.locator("#optimum")).to_be_hidden()
    assert traces(page)[-1]["name"] == "this query"
    assert find("NOT MET")["name"] == "not feasible"
    page.get_by_role("button", name="Remove").click()
    page.get_by_label("Goal for this surface").select_option("maximise")
    assert find("Best found: a = 3; b = 0")["x"] == [3]


def test_the_route_and_the_client(http):
    body = {"minimize": {"output": "y"}, "over": ["b"], "subject_to": [{"output": "total", "at_least": 4.5}]}
    reply = http.post("/v1/models/model/optimum", json=body).json()
    assert (reply["parameters"], reply["feasible"]) == (pytest.approx({"a": 2, "b": 2.5}), True)
    with rbcv.Client(str(http.base_url)) as client:
        assert client.model("model").optimum(**body).model_dump() == reply
    refused = http.post("/v1/models/model/optimum", json=body | {"subject_to": [{"output": "total"}]})
    assert (refused.status_code, refused.json()["field"]) == (422, "subject_to[0].at_most")
