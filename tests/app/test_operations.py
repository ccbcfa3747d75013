import json
import re
import signal
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

import rbcv
from support.processes import cli, eventually, serving
from support.specs import formula

FIN = "/v1/models/fin"
POINT = {"k2": 2, "biot": 0.5}
# Its queries wait while a file exists, which lets a test hold requests in flight.
GATED = """
import pathlib, time
def f(p, w):
    gate = pathlib.Path(__file__).with_name("closed")
    while gate.exists() and p == 1.5:
        gate.with_name("entered").touch()
        time.sleep(0.01)
    return p * w**2
"""


def counted(http, pattern, **request):
    lines = re.findall(rf"(?m)^{pattern}.* (\S+)$", http.get("/metrics", **request).text)
    return sum(map(float, lines))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("operations")
    for name in ("gated", "twin"):
        (folder / f"{name}.py").write_text(GATED)
        model = {"kind": "python", "function": f"{folder}/{name}.py:f", "outputs": ["y"], "max_evaluations": 4000}
        rbcv.build(formula("", name=name, bank={}) | {"model": model}, folder / "store", jobs=1)
    rbcv.build(formula("p * w**2"), folder / "store", jobs=1)
    return folder


@pytest.fixture
def gate(folder):
    (folder / "entered").unlink(missing_ok=True)
    (folder / "closed").touch()
    yield folder / "closed"
    (folder / "closed").unlink(missing_ok=True)


def test_polling_computes_once(http):
    url, computed = f"{FIN}/expectation?k2=3.21&biot=0.5", 'rbcv_cache_total{result="computed"'
    before = counted(http, computed)
    first = http.get(url)
    assert http.get(f"{FIN}/expectation?biot=.50&k2=3.21").headers["etag"] == first.headers["etag"]
    unchanged = http.get(url, headers={"if-none-match": f'"x", W/{first.headers["etag"]}'})
    assert (unchanged.status_code, unchanged.content) == (304, b"")
    assert counted(http, computed) == before + 1
    assert http.get(f"{url}&confidence=0.9").headers["etag"] != first.headers["etag"]
    assert http.get("/v1/models", headers={"if-none-match": http.get("/v1/models").headers["etag"]}).status_code == 304


def test_the_cache_is_bounded(folder):
    with serving(folder / "store", "--cache-bytes", 8000) as http:
        for p in [*range(100, 130), 129, 100]:
            http.get(f"/v1/models/model/expectation?p={p / 100}")
        assert counted(http, 'rbcv_cache_total{result="cached"') == 1


@pytest.mark.parametrize(
    ("route", "body", "detail"),
    [
        ("expectations", {"points": [{}] * 20_001}, "at most 20000"),
        ("expectations", {"points": [{"k2": "x"}] * 20_000}, "points[0].k2"),
        ("expectation", {"parameters": {f"p{i}": "x" for i in range(20_001)}}, "20000 keys"),
        ("expectation", {"max_samples": 10**9}, "20000000"),
        ("mmse", {"observations": [{"values": [1]}] * 1001}, "at most 1000"),
        ("mmse", {"observations": [{"values": [1] * 60_000}] * 2}, "100000 values in all"),
        ("surface", {"axes": {"k2": {"count": 10**5}, "biot": {"count": 10**5}}}, "limit is 100000"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_limits(http, route, body, detail):
    reply = http.post(f"{FIN}/{route}", json=body)
    assert reply.status_code == 422
    assert detail in reply.json()["detail"]


def test_overload_starves_no_small_query_and_the_client_retries(folder, gate):
    held = {"axes": {"p": {"values": [1.5, 1.6]}}}
    with serving(folder / "store", "--allow-code", "--queue", 0) as http, ThreadPoolExecutor(2) as pool:
        first = pool.submit(http.post, "/v1/models/gated/surface", json=held)
        eventually((folder / "entered").exists)
        refused = http.post("/v1/models/gated/surface", json=held)
        assert (refused.status_code, refused.headers["retry-after"]) == (429, "1")
        assert http.get("/v1/models/model/expectation?p=1").is_success
        assert http.post("/v1/models/twin/surface", json={"axes": {"p": {"values": [1, 2]}}}).is_success
        assert http.get("/health/ready").is_success
        with pytest.raises(rbcv.OverloadedError):
            rbcv.Client(str(http.base_url), retries=0).model("gated").surface(**held)

        retried = pool.submit(rbcv.Client(str(http.base_url), retries=8).model("gated").surface, **held)
        eventually(lambda: counted(http, 'rbcv_requests_total.*status="429"') >= 3)
        gate.unlink()
        assert retried.result().model_dump() == first.result().json()


def test_uncertified_replies_are_counted_on_every_route(build, tmp_path):
    build(formula("w > 20 * p - 20", query={"max_samples": 2000}))
    url = "/v1/models/model"
    with serving(tmp_path / "store") as http:
        assert http.get(f"{url}/expectation?p=1").json()["certified"]
        assert counted(http, "rbcv_uncertified_total") == 0
        http.get(f"{url}/surface?axis=p:1,2")
        http.post(f"{url}/expectations", json={"points": [{"p": 1}, {"p": 2}]})
        http.post("/Evaluate", json={"name": "model", "input": [[2]]})
        assert counted(http, "rbcv_uncertified_total") == 3


def test_deadlines(folder, gate):
    with serving(folder / "store", "--allow-code", "--deadline", 2) as http:
        client = rbcv.Client(str(http.base_url))
        with pytest.raises(rbcv.DeadlineError):
            client.model("model").surface({"p": {"count": 100_000}}, rel_tol=1e-9)
        assert client.model("model").surface({"p": {"count": 65}}, max_samples=1024).certified == [True] * 65
        stuck = http.get("/v1/models/gated/expectation?p=1.5")
        assert (stuck.status_code, "retry-after" in stuck.headers) == (503, True)
        assert all(http.get("/v1/models/gated/expectation?p=1").status_code == 503 for _ in range(2))
        assert http.post("/v1/models/model/observations", content="1\n2\n").is_success
        gate.unlink()


def test_shutdown_lets_requests_finish(folder, gate):
    with serving(folder / "store", "--allow-code") as http, ThreadPoolExecutor(1) as pool:
        held = pool.submit(http.get, "/v1/models/gated/expectation?p=1.5")
        eventually((folder / "entered").exists)
        http.process.send_signal(signal.SIGTERM)
        eventually(lambda: "Shutting down" in http.process.output())
        gate.unlink()
        assert held.result().json()["certified"]
        assert http.process.wait(60) in (0, -signal.SIGTERM)


def test_keys_cors_logs_and_metrics_with_two_workers(folder):
    url, env = "/v1/models/model/expectation?p=1", {"RBCV_API_KEYS": "one, two", "RBCV_WORKERS": "2"}
    with serving(folder / "store", "--cors-origins", "https://app.example", env=env) as http:
        for headers in ({}, {"x-api-key": "three"}, {"authorization": "Basic !"}, {"x-api-key": "é".encode()}):
            assert http.get(url, headers=headers).status_code == 401
        assert [http.get(path).status_code for path in ("/", "/docs", "/metrics")] == [200, 200, 401]
        assert "model" not in re.findall(r'"summary":"(\w+)"', http.get("/openapi.json").text)
        with pytest.raises(rbcv.ServiceError, match="API key"):
            rbcv.Client(str(http.base_url)).models()
        assert [model.name for model in rbcv.Client(str(http.base_url), api_key="two").models()] == ["model"]

        for origin, allowed in (("https://app.example", True), ("https://other.example", False)):
            reply = http.options(url, headers={"origin": origin, "access-control-request-method": "GET"})
            assert ("access-control-allow-origin" in reply.headers) == allowed

        # A new connection each time, so that both workers get some.
        key = {"x-api-key": "one"}
        for _ in range(40):
            assert httpx.get(http.base_url.join(url), headers=key, trust_env=False).is_success
        pattern = 'rbcv_requests_total.*expectation",status="200"'
        eventually(lambda: all(counted(http, pattern, headers=key | {"connection": "close"}) == 40 for _ in range(6)))

        assert http.get(url, headers=key | {"x-request-id": "abc-1"}).headers["x-request-id"] == "abc-1"
        assert http.get(url, headers=key | {"x-request-id": "<b>"}).headers["x-request-id"] != "<b>"
        eventually(lambda: "abc-1" in http.process.output())
        (line,) = (json.loads(line) for line in http.process.output().splitlines() if "abc-1" in line)
        assert (line["request_id"], line["status"], line["path"]) == ("abc-1", 200, url.split("?")[0])


def test_bad_settings_are_named(http):
    assert "--workers or RBCV_WORKERS" in cli("serve", env={"RBCV_WORKERS": "many"}).stderr
    assert "cannot listen" in cli("serve", "--port", http.base_url.port).stderr


def test_threads_share_a_model(stored):
    fin, points = stored("fin"), [POINT | {"k2": 0.1 + i / 8} for i in range(64)]
    with ThreadPoolExecutor(8) as pool:
        singles = list(pool.map(fin.expectation, points))
    assert singles == [fin.expectation(point) for point in points]
    # A batch sums in another order, so it agrees only to round-off.
    for single, batched in zip(singles, fin.expectations(points), strict=True):
        assert (batched.certified, batched.samples) == (single.certified, single.samples)
        assert batched.estimate == pytest.approx(single.estimate, abs=1e-4 * single.interval.half_width)
        assert batched.interval.half_width == pytest.approx(single.interval.half_width, rel=1e-4)
