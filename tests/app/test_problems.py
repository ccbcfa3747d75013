import pytest

URL = "/v1/models/fin/expectation"


def problem(reply, status):
    assert (reply.status_code, reply.headers["content-type"]) == (status, "application/problem+json")
    assert reply.json()["status"] == status
    return reply.json()


@pytest.mark.parametrize(
    ("body", "field", "detail"),
    [
        ('{"parameters": {"k2": 2}}', "parameters.biot", "is required"),
        ("", "parameters.k2", "is required"),
        ('{"parameters": {"k2": 2, "boit": 0.5}}', "parameters.boit", "did you mean 'biot'"),
        ('{"paramters": {}}', "paramters", "did you mean 'parameters'"),
        ('{"parameters": {"k2": 11, "biot": 0.5}}', "parameters.k2", "from 0.1 to 10, got 11"),
        ('{"parameters": {"k2": NaN, "biot": 0.5}}', "parameters.k2", "finite"),
        ('{"parameters": {"k2": 1e999, "biot": 0.5}}', "parameters.k2", "finite"),
        ('{"parameters": {"k2": [NaN], "biot": 0.5}}', "parameters.k2[0]", "finite"),
        ('{"parameters": {"k2": true, "biot": 0.5}}', "parameters.k2", "True"),
        ('{"parameters": {"k2": "2", "biot": 0.5}}', "parameters.k2", "number"),
        ('{"parameters": {"k2": 1' + "0" * 400 + ', "biot": 0.5}}', "parameters.k2", "number"),
        ('{"parameters": {"k2": [1, 2], "biot": 0.5}}', "parameters.k2", "got 2 numbers"),
        ('{"parameters": {"k2": 2, "biot": 0.5}, "output": "tips"}', "output", "did you mean 'tip'"),
        ('{"confidence": 95}', "confidence", "0.9999"),
        ('{"statistic": "var"}', "statistic", "did you mean 'variance'"),
        ('{"parameters": {"k2": 2,', "body", "not valid JSON"),
        ('{"output": "\\ud800"}', "body", "not valid JSON"),
        ("[" * 100_000, "body", "not valid JSON"),
        ("k2=2&biot=0.5", "body", "not valid JSON"),
        (b"\x00\x01\xff\xfe\x00", "body", "not valid JSON"),
        ('{"k2": 2, "biot": 0.5}', "k2", "go under `parameters`"),
        ("[1]", None, "keys and values"),
    ],
    ids=lambda value: repr(value)[:40],
)
def test_bad_bodies(http, body, field, detail):
    found = problem(http.post(URL, content=body), 422)
    assert found.get("field") == field
    assert detail in found["detail"]


@pytest.mark.parametrize(
    ("query", "detail"),
    [
        ("k2=nan&biot=0.5", "'nan'"),
        ("k2=&biot=0.5", "k2"),
        ("k2=2&biot=0,5", "got 2 numbers"),
        ("k2=2&k2=3&biot=0.5", "twice"),
        ("k2=2&biot=0.5&confidance=0.9", "did you mean 'confidence'"),
    ],
)
def test_bad_query_strings(http, query, detail):
    assert detail in problem(http.get(f"{URL}?{query}"), 422)["detail"]


def test_a_problem_names_the_field_the_value_and_what_is_allowed(http):
    found = problem(http.post(f"{URL}s", json={"points": [{"k2": 1, "biot": 1}, {"k2": 1, "biot": 7}]}), 422)
    assert (found["field"], found["value"], found["allowed"]) == ("points[1].biot", 7, "a number from 0.1 to 1")


@pytest.mark.parametrize(
    ("body", "allowed"),
    [
        ({"confidence": 95}, "at most 0.9999"),
        ({"statistic": "var"}, "mean, variance, std, probability, quantile, cvar"),
        ({"seed": "1"}, "a valid integer"),
    ],
)
def test_what_an_option_allows(http, body, allowed):
    assert problem(http.post(URL, json=body), 422)["allowed"] == allowed


def test_unknown_things(http):
    assert "did you mean 'fin'" in problem(http.post("/v1/models/fim/expectation", json={}), 404)["detail"]
    assert "no version 9" in problem(http.get(f"{URL}?k2=1&biot=1&version=9"), 404)["detail"]
    assert "/docs" in problem(http.get("/v2"), 404)["detail"]


@pytest.mark.parametrize(
    ("path", "allowed"),
    [(URL, "GET, HEAD, POST"), (f"{URL}s", "POST"), ("/docs", "GET, HEAD"), ("/static/theme.css", "GET, HEAD")],
)
def test_a_wrong_method_is_told_the_right_ones(http, path, allowed):
    problem(reply := http.delete(path), 405)
    assert reply.headers["allow"] == allowed
    assert (http.head(path).status_code != 405) == ("HEAD" in allowed)


def test_oversize_bodies_declared_or_chunked(http):
    assert "at most" in problem(http.post(URL, content=b" " * (9 << 20)), 413)["detail"]
    problem(http.post(URL, content=(b" " * (1 << 20) for _ in range(9))), 413)
