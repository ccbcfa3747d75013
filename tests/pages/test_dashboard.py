import csv
import json
import re
import shlex

import numpy as np
import openpyxl
import pytest
from playwright.sync_api import expect

from support.pages import run_curl, settle, touch_screen, traces, type_in, visit
from support.processes import serving
from support.specs import decay, decay_mean, formula

MARKUP = '<img src="x" onerror="alert(1)"> & <b>bold</b> </script>'


def assert_shows(page, answer):
    """The value to the place of the half-width's second digit, and the half-width rounded up."""
    width = (answer["interval"]["upper"] - answer["interval"]["lower"]) / 2
    text = page.locator(".reading .value").inner_text()
    assert float(text) == pytest.approx(answer["estimate"], abs=0.06 * width)
    assert width / 100 <= 10.0 ** -len(text.split(".")[1]) <= width / 9.9
    assert 0.99 * width <= float(page.locator(".reading .error").inner_text().split()[1]) <= 1.11 * width


def on_the_plot(page, across, down):
    page.locator(".nsewdrag").scroll_into_view_if_needed()
    area = page.locator(".nsewdrag").bounding_box()
    return area["x"] + across * area["width"], area["y"] + down * area["height"]


def test_the_estimate_follows_the_controls_and_the_address(page, http):
    visit(page, http, "model=fin&p.k2=2")
    type_in(page, "biot", "0.5")
    page.locator("#output").select_option("tip")
    settle(page)
    answer = http.get("/v1/models/fin/expectation?k2=2&biot=0.5&output=tip").json()
    assert_shows(page, answer)
    assert run_curl(page, http) == answer
    for part, size in (answer["error_budget"] | answer["estimated_model_error"]).items():
        assert float(page.locator(f"[data-part={part}]").inner_text()) == pytest.approx(size, rel=0.06)

    page.get_by_label("k2 slider").press("End")
    expect(page).to_have_url(re.compile(r"p\.k2=10"))
    page.reload()
    settle(page)
    assert_shows(page, http.get("/v1/models/fin/expectation?k2=10&biot=0.5&output=tip").json())
    type_in(page, "k2", "99")
    expect(page.get_by_text("give a number from 0.1 to 10")).to_be_visible()


def test_a_late_reply_does_not_overwrite_a_newer_one(page, http):
    visit(page, http, "model=fin&p.biot=0.5&statistic=std")
    held = []
    page.route(re.compile("k2=3&"), lambda route: held.append(route))
    page.get_by_label("k2", exact=True).fill("3")
    with page.expect_request(re.compile("k2=3&")):
        page.keyboard.press("Tab")
    type_in(page, "k2", "0.2")
    with page.expect_event("requestfinished", lambda request: "k2=3&" in request.url):
        held[0].continue_()
    page.wait_for_timeout(200)
    assert_shows(page, http.get("/v1/models/fin/expectation?k2=0.2&biot=0.5&statistic=std").json())


def test_the_map_and_the_curve(page, http):
    visit(page, http, "model=fin&view=surface&statistic=std")
    surface = run_curl(page, http)
    assert (surface["statistic"], list(surface["axes"])) == ("std", ["k2", "biot"])
    assert traces(page)[0]["z"] == np.transpose(surface["estimate"]).tolist()

    page.mouse.click(*on_the_plot(page, 0.8, 0.8))
    expect(page.get_by_label("k2", exact=True)).not_to_have_value("1")
    settle(page)
    point = {name: float(page.get_by_label(name, exact=True).input_value()) for name in ("k2", "biot")}
    assert point == pytest.approx({"k2": 10**0.6, "biot": 0.28}, rel=0.15)
    assert_shows(page, http.get("/v1/models/fin/expectation", params=point | {"statistic": "std"}).json())

    page.locator("#y").select_option("")
    settle(page)
    curve = run_curl(page, http)
    assert [trace["y"] for trace in traces(page)[:3]] == [curve[key] for key in ("lower", "upper", "estimate")]
    with page.expect_download() as download:
        page.get_by_role("button", name="Download CSV").click()
    rows = csv.DictReader(download.value.path().read_text().splitlines())
    assert [float(row["estimate"]) for row in rows] == curve["estimate"]


def test_a_click_counts_while_the_hover_label_lags(page, http):
    """plotly labels at most every 50 ms, and forgets its point when that falls between press and release."""
    page.clock.install(time=0)
    visit(page, http, "model=fin&view=surface")
    x, y = on_the_plot(page, 0.8, 0.8)
    page.clock.pause_at(3600)
    page.mouse.move(x - 9, y)
    page.wait_for_selector(".hovertext")
    page.mouse.move(x, y)
    page.mouse.down()
    page.clock.run_for(100)
    page.mouse.up()
    assert float(page.get_by_label("k2", exact=True).input_value()) == pytest.approx(10**0.6, rel=0.05)


def test_a_tap_on_the_map_counts_and_a_swipe_does_not(page, http):
    visit(page, http, "model=fin&view=surface")
    touch = touch_screen(page)
    touch(on_the_plot(page, 0.8, 0.8))
    expect(page).to_have_url(re.compile(r"p\.k2="))
    settle(page)
    assert float(tapped := page.get_by_label("k2", exact=True).input_value()) == pytest.approx(10**0.6, rel=0.05)
    touch(*[on_the_plot(page, 0.2, down) for down in (0.8, 0.7, 0.6, 0.5)])
    settle(page)
    assert page.get_by_label("k2", exact=True).input_value() == tapped


def test_inference_from_pasted_and_uploaded_measurements(page, http, tmp_path):
    def expected(values):
        body = {"parameters": {"mu": 1, "sigma": 0.5}, "observations": [{"values": values, "noise_std": 0.5}]}
        return http.post("/v1/models/gaussian/mmse", json=body | {"density": True}).json()

    page.expected = ("status of 422",)
    visit(page, http, "model=gaussian&view=inference&noise_std=0.5")
    type_in(page, "Paste values, or a table", "2.0\n1.4")
    assert run_curl(page, http) == (answer := expected([2, 1.4]))
    assert float(page.locator(".reading .value").inner_text()) == pytest.approx(answer["estimate"], abs=1e-12)
    prior, posterior = traces(page)
    assert posterior["y"] == answer["estimated_density"]["density"]
    assert np.average(prior["x"], weights=prior["y"]) == pytest.approx(1, abs=0.01)

    book = openpyxl.Workbook()
    for row in (["time", "Theta (K)"], [1, 0.25], [2, None], [3, 0.5]):
        book.active.append(row)
    book.save(tmp_path / "run.xlsx")
    page.locator("#file").set_input_files(tmp_path / "run.xlsx")
    expect(page.get_by_text(re.compile("Run.xlsx: .*empty"))).to_be_visible()
    assert float(page.locator(".reading .value").inner_text()) == pytest.approx(expected([0.25, 0.5])["estimate"])

    type_in(page, "Paste values, or a table", "1.0\n#N/A\n2")
    expect(page.locator("#error")).to_contain_text("#N/A")
    expect(page.locator(".reading")).to_be_hidden()


def test_an_upload_with_decimal_commas_and_a_title_that_names_an_output(page, http, tmp_path):
    page.expected = ("status of 422",)
    visit(page, http, "model=fin-bayes&view=inference&measured=root&noise_std=0.1&decimal=,&data=")
    (tmp_path / "run.csv").write_text("Run with a cold tip\nReading\n7,375\n7,412\n")
    page.locator("#file").set_input_files(tmp_path / "run.csv")
    expect(page.locator("#curl")).to_contain_text(re.compile(r'"root",\s*"values":\s*\[7\.375,\s*7\.412\]'))
    settle(page)


def test_a_typed_decimal_comma_is_read_unless_it_may_be_a_thousand(page, http):
    visit(page, http, "model=fin-bayes&view=inference&p.k2=3&data=0.0112")
    for label, text in (("k2", "2,5"), ("Noise std", "0,001"), ("Measured at biot", "0,25")):
        type_in(page, label, text)
    body = json.loads(shlex.split(page.locator("#curl").inner_text())[-1])
    (group,) = body["observations"]
    assert (body["parameters"]["k2"], group["noise_std"], group["at"]["biot"]) == (2.5, 0.001, 0.25)

    type_in(page, "k2", "1,250")
    expect(page.get_by_text("give a number from 0.1 to 10")).to_be_visible()
    for text in ("1,250", "1,000,000", "1.250,5"):
        type_in(page, "Noise std", text)
        expect(page.locator("#error")).to_contain_text(f'write "{text}" as one number')


def test_the_build_view_by_keyboard(page, http):
    visit(page, http, "model=fin-bayes")
    page.get_by_role("tab", name="Estimate").press("ArrowLeft")
    expect(page.get_by_role("tab", name="Build")).to_be_focused()
    settle(page)
    expect(page.locator(".js-plotly-plot")).to_have_count(4)
    assert traces(page)[0]["y"] == run_curl(page, http)["build"]["basis"]["training"]


@pytest.mark.parametrize("view", ["estimate", "distribution", "surface", "inference", "build"])
def test_a_phone_in_the_dark(page, http, view):
    page.set_viewport_size({"width": 360, "height": 700})
    page.emulate_media(color_scheme="dark")
    visit(page, http, f"model=fin-bayes&view={view}")
    expect(page.locator("#error")).to_be_hidden()
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert page.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(16, 21, 28)"


def test_key_empty_store_markup_doubt_new_version_and_outage(page, build, tmp_path):
    page.expected = ("status of 401", "status of 500", "ERR_CONNECTION")
    with serving(tmp_path / "store", "--api-keys", "secret", "--poll-seconds", 0.1) as http:
        page.goto(str(http.base_url))
        for key, text in (("wrong", "The service refused that key."), ("secret", "No models yet")):
            page.get_by_label("API key").fill(key)
            page.keyboard.press("Enter")
            expect(page.get_by_text(text)).to_be_visible()

        parameters = {"p": {"min": 1, "max": 2, "unit": "<b>m</b>", "description": MARKUP}}
        build(formula("w > 20 * p", parameters, description=MARKUP, query={"max_samples": 1000}))
        expect(page.locator("#description")).to_have_text(MARKUP)
        expect(page.locator(".card.uncertified .badge")).to_have_text("⚠ Not certified")
        assert "secret" not in page.url + page.locator("#curl").inner_text()
        page.get_by_role("tab", name="Surface").click()
        expect(page.locator(".xtitle")).to_have_text("p (<b>m</b>)")
        expect(page.locator("main img")).to_have_count(0)

        page.get_by_role("tab", name="Estimate").click()
        with page.expect_response(lambda reply: reply.url.endswith("/v1/models") and reply.status == 304):
            pass
        build(formula("p + w**2", parameters))
        expect(page.locator("#version")).to_have_text("version 2")
        expect(page.locator("#view .badge")).to_have_text("✓ Certified")

        failing = re.compile("expectation")
        page.route(failing, lambda route: route.fulfill(status=500, body=json.dumps({"detail": "it broke"})))
        type_in(page, "p (<b>m</b>)", "2")
        expect(page.locator("#error")).to_have_text("it broke")
        page.unroute(failing)
        expect(page.locator(".reading .value")).to_have_text(re.compile(r"^(3\.0|2\.9)"))
    expect(page.locator("#outage")).to_contain_text("cannot be reached")


def test_the_api_page_runs_its_example(page, http):
    page.goto(f"{http.base_url}/docs")
    page.locator(".opblock-post .opblock-summary").first.click()
    page.get_by_role("button", name="Execute").click()
    expect(page.locator(".live-responses-table")).to_contain_text('"certified": true')


def test_proved_intervals_and_what_was_not_seen(page, build, tmp_path):
    spec = formula({"expression": "tanh(p * w)", "bounds": [-1, 1]})
    spec["model"]["outputs"]["free"] = "w"
    build(spec)

    def with_caveats(route):
        route.fulfill(json=route.fetch().json() | {"unseen_probability": 0.02, "left_out_probability": 1e-9})

    with serving(tmp_path / "store") as http:
        visit(page, http)
        page.get_by_label("Guarantee").select_option("proved")
        expect(page.locator("#view .badge")).to_have_text("✓ Proved")
        expect(page.locator(".caveat")).to_have_count(0)
        assert_shows(page, run_curl(page, http))
        page.route(f"{http.base_url}/v1/models/model/expectation?*", with_caveats)
        page.locator("#output").select_option("free")
        expect(page.locator("#view .badge")).to_have_text("✓ Certified")
        expect(page.locator("#guarantee")).to_be_hidden()
        expect(page.locator(".caveat")).to_contain_text(["below 0.02 may have escaped", "1.0e-9 lie at or beyond"])
        page.goto("about:blank")


def test_an_array_is_drawn_as_a_curve_and_its_entries_are_outputs(page, build, tmp_path):
    times = np.linspace(0.2, 4, 8).tolist()
    build(decay(times, bounds=[0, 1]))
    with serving(tmp_path / "store") as http:
        visit(page, http, "p.p=2&guarantee=proved")
        lower, upper, curve = (trace["y"] for trace in traces(page))
        assert curve == run_curl(page, http)["estimate"]
        assert (np.diff([lower, decay_mean(2, times), upper], axis=0) > 0).all()
        expect(page.get_by_text("One band holds at all 8 entries")).to_be_visible()
        page.locator("#output").select_option("curve[3]")
        settle(page)
        expect(page.locator(".js-plotly-plot")).to_be_hidden()
        assert float(page.locator(".reading .value").inner_text()) == pytest.approx(decay_mean(2, times[3]), abs=0.004)
        page.get_by_role("tab", name="Surface").click()
        expect(page.get_by_role("heading", name="Mean of curve[3]")).to_be_visible()
