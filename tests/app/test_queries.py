import itertools
import re

import pytest

import rbcv
from support.specs import agrees, black_scholes, reference

URL = "/v1/models/fin/expectation"
POINT = {"k2": 2, "biot": 0.5}


@pytest.mark.parametrize("case", reference("fin")["moments"], ids=lambda case: "-".join(map(str, case.values())))
def test_the_fin_agrees_with_its_reference(http, case):
    body = {"parameters": {"k2": case["k2"], "biot": case["biot"]}, "output": case["output"]}
    answer = rbcv.Answer(**http.post(URL, json=body | {"statistic": case["statistic"]}).json())
    assert answer.certified
    assert agrees(answer, case["value"], case["std_error"])


@pytest.mark.parametrize(("output", "width"), [("root", 1e-6), ("tip", 1e-5)])
def test_the_fin_is_sharp_everywhere(http, output, width):
    grid = itertools.product([0.1, 0.15, 0.3, 0.6, 1, 2, 4, 7, 10], [0.1, 0.12, 0.16, 0.25, 0.4, 0.6, 0.8, 0.93, 1])
    points = [{"k2": k2, "biot": biot} for k2, biot in grid]
    results = http.post(f"{URL}s", json={"points": points, "output": output}).json()["results"]
    assert [result["parameters"] for result in results] == points
    for answer in map(rbcv.Answer.model_validate, results):
        assert answer.certified
        assert answer.samples <= 256
        assert 0 < answer.interval.half_width <= width * answer.estimate


@pytest.mark.parametrize(("strike", "vol"), [(100, 0.2), (80, 0.5), (120, 0.1)])
def test_the_call_agrees_with_black_scholes(http, strike, vol):
    reply = http.get("/v1/models/call/expectation", params={"strike": strike, "vol": vol, "confidence": 0.999})
    answer = rbcv.Answer(**reply.json())
    assert answer.certified
    assert black_scholes(strike, vol) in answer.interval
    assert answer.interval.half_width < 0.005 * answer.estimate + 0.005


def test_every_way_to_ask_gives_the_same_answer(http, stored):
    expected = stored("fin").expectation(POINT, output="tip").model_dump()
    assert http.post(URL, json={"parameters": POINT, "output": "tip"}).json() == expected
    assert http.get(URL, params=POINT | {"output": "tip"}).json() == expected
    shared = {"points": [{"k2": 2}], "parameters": {"biot": 0.5}, "output": "tip"}
    assert http.post(f"{URL}s", json=shared).json()["results"] == [expected]
    as_curl = {"content-type": "application/x-www-form-urlencoded"}
    body = '{"parameters": {"k2": 2, "biot": 0.5}, "output": "tip"}'
    assert http.post(URL, content=body, headers=as_curl).json() == expected
    assert http.post(URL, content=body.encode("utf-16")).json() == expected


def test_catalogue_and_health(http):
    assert {"fin", "call"} <= {model["name"] for model in http.get("/v1/models").json()["models"]}
    info = http.get("/v1/models/fin").json()
    assert (info["versions"], list(info["outputs"])) == ([1], ["root", "tip"])
    assert info["parameters"]["k2"]["scale"] == "log"
    assert info["build"]["unknowns"] == 3333
    for path in ("/health/live", "/health/ready", "/v1/models", "/v1/models/fin", f"{URL}?k2=1&biot=1"):
        assert (http.get(path).status_code, http.head(path).status_code) == (200, 200)


def test_the_docs_page_is_offline(http):
    assets = re.findall(r'(?:src|href)="([^"]+)"', http.get("/docs").text)
    assert len(assets) >= 2
    assert all(asset.startswith("/") and http.get(asset).is_success for asset in assets)


def test_every_openapi_example_runs(http):
    ran = 0
    for path, operations in http.get("/openapi.json").json()["paths"].items():
        for method, operation in operations.items():
            given = {parameter["name"]: parameter.get("examples") for parameter in operation.get("parameters", [])}
            bodies = operation.get("requestBody", {}).get("content", {}).get("application/json", {}).get("examples")
            for name in given.get("name") or [] if bodies or method == "get" else []:
                body = bodies[name]["value"] if bodies else None
                query = given["parameters"][name]["value"] if "parameters" in given else None
                reply = http.request(method, path.format(name=name), json=body, params=query)
                assert reply.status_code == 200, (path, name, reply.text)
                ran += 1
    assert ran >= 8
