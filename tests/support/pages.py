import shlex

from playwright.sync_api import expect


def settle(page):
    expect(page.locator("#view")).to_have_attribute("aria-busy", "false")


def visit(page, http, fragment=""):
    page.goto(f"{http.base_url}/#{fragment}")
    settle(page)


def type_in(page, label, text):
    page.get_by_label(label, exact=True).fill(text)
    page.keyboard.press("Tab")
    settle(page)


def run_curl(page, http):
    _, url, *rest = shlex.split(page.locator("#curl").inner_text())
    return (http.post(url, content=rest[-1]) if "-d" in rest else http.get(url)).json()


def traces(page):
    script = "plot => plot.data.map(({name, type, x, y, z}) => ({name, type, x, y, z}))"
    return page.locator(".js-plotly-plot").first.evaluate(script)


def touch_screen(page):
    """A function that draws a finger along a path."""
    screen = page.context.new_cdp_session(page)
    screen.send("Emulation.setTouchEmulationEnabled", {"enabled": True})

    def touch(*path):
        for step, (x, y) in enumerate(path):
            kind = "touchMove" if step else "touchStart"
            screen.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [{"x": x, "y": y}]})
        screen.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})

    return touch
