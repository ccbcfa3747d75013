from playwright.sync_api import expect

from support.processes import cli
from support.specs import formula

MARKUP = "</script><img src=x onerror=alert(1)> $data"


def test_the_report_stands_alone(page, stored, store, tmp_path):
    info = stored("fin-bayes").info
    assert cli("report", "fin-bayes", "--store", store, cwd=tmp_path).returncode == 0
    page.goto((tmp_path / "fin-bayes-report.html").as_uri())
    plots = page.locator(".js-plotly-plot")
    expect(plots).to_have_count(7)
    assert plots.nth(3).evaluate("plot => plot.data[0].y") == info.build.inference.training.largest
    expect(page.get_by_text("When the build pays for itself")).to_have_count(3)


def test_a_report_of_many_outputs_stays_short(page, build, tmp_path):
    spec = formula("")
    spec["model"]["outputs"] = {f"y{i}": f"exp({i / 200} * p * tanh(w))" for i in range(1, 201)}
    (tmp_path / "report.html").write_text(build(spec).report())
    page.goto((tmp_path / "report.html").as_uri())
    expect(page.locator(".js-plotly-plot")).to_have_count(7)
    expect(page.get_by_role("heading", name="Bank for y1 and 199 more")).to_be_visible()
    expect(page.get_by_text("the other 194 outputs were not measured")).to_be_visible()


def test_markup_in_a_report_stays_text(page, build, tmp_path):
    (tmp_path / "report.html").write_text(build(formula("3 * p", description=MARKUP)).report())
    page.goto((tmp_path / "report.html").as_uri())
    expect(page.locator("header p").first).to_have_text(MARKUP)
