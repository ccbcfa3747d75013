import pytest
import umbridge

from support.processes import serving
from support.specs import formula, reference


def test_the_real_client(http, stored):
    url = str(http.base_url).rstrip("/")
    assert "fin" in umbridge.supported_models(url)
    model = umbridge.HTTPModel(url, "fin")
    assert (model.get_input_sizes(), model.get_output_sizes(), model.supports_gradient()) == ([2], [3], True)
    for config in ({}, {"output": "tip", "confidence": 0.99}):
        answer = stored("fin").expectation({"k2": 2, "biot": 0.5}, **config)
        assert model([[2, 0.5]], config) == [[answer.estimate, answer.interval.lower, answer.interval.upper]]
    posterior = umbridge.HTTPModel(url, "gaussian")([[1, 0.5]], {"observations": [{"values": [2], "noise_std": 0.5}]})
    assert posterior[0] == pytest.approx([1.5] * 3)
    with pytest.raises(Exception, match=r"InvalidInput.*biot"):
        model([[2, 5]])


def test_the_real_client_gets_derivatives(http):
    model, exact = umbridge.HTTPModel(str(http.base_url).rstrip("/"), "fin"), reference("fin-gradient")["gradient"]
    k2, biot = exact["k2"]["value"], exact["biot"]["value"]
    assert (model.supports_apply_jacobian(), model.supports_apply_hessian()) == (True, False)
    assert model.gradient(0, 0, [[2, 0.5]], [3, 0, 0]) == pytest.approx([3 * k2, 3 * biot], rel=1e-5)
    assert model.apply_jacobian(0, 0, [[2, 0.5]], [1, -2]) == pytest.approx([k2 - 2 * biot] * 3, rel=1e-5)
    with pytest.raises(Exception, match=r"UnsupportedFeature.*posterior"):
        model.gradient(0, 0, [[2, 0.5]], [1, 0, 0], {"observations": [{"values": [2], "noise_std": 0.5}]})
    with pytest.raises(Exception, match=r"InvalidInput.*not a quantile"):
        model.gradient(0, 0, [[2, 0.5]], [1, 0, 0], {"statistic": "quantile", "level": 0.9})


def test_a_gradient_by_post_and_get(http, stored):
    point = {"k2": 2, "biot": 0.5}
    own = stored("fin").expectation(point, gradient=True).model_dump(mode="json")
    assert http.post("/v1/models/fin/expectation", json={"parameters": point, "gradient": True}).json() == own
    assert http.get("/v1/models/fin/expectation", params=point | {"gradient": "true"}).json() == own
    assert http.post("/v1/models/fin/expectations", json={"points": [point], "gradient": True}).json()["results"] == [
        own
    ]
    assert "gradient" not in http.get("/v1/models/fin/expectation", params=point).json()


@pytest.mark.parametrize(
    ("route", "body", "kind"),
    [
        ("Evaluate", '{"name": "nope", "input": 3}', "ModelNotFound"),
        ("Gradient", '{"name": "nope"}', "ModelNotFound"),
        ("ApplyHessian", '{"name": "fin", "input": 3}', "UnsupportedFeature"),
        (
            "Gradient",
            '{"name": "fin", "input": [[2, 0.5]], "outWrt": 1, "inWrt": 0, "sens": [1, 0, 0]}',
            "InvalidInput",
        ),
        ("Gradient", '{"name": "fin", "input": [[2, 0.5]], "outWrt": 0, "inWrt": 0, "sens": [1]}', "InvalidInput"),
        ("ApplyJacobian", '{"name": "fin", "input": [[2, 0.5]], "outWrt": 0, "inWrt": 0}', "InvalidInput"),
        ("Evaluate", '{"name": "fin", "input": [[2]]}', "InvalidInput"),
        ("Evaluate", '{"name": "fin", "input": [[2, NaN]]}', "InvalidInput"),
        ("Evaluate", '{"name": "fin", "input": [[2, [0.5]]]}', "InvalidInput"),
        ("Evaluate", '{"name": "fin", "input": [[2, 0.5]], "config": {"colour": 1}}', "InvalidInput"),
        ("InputSizes", "{", "InvalidInput"),
    ],
)
def test_errors_follow_the_protocol(http, route, body, kind):
    reply = http.post(f"/{route}", content=body)
    assert (reply.status_code, list(reply.json()), reply.json()["error"]["type"]) == (400, ["error"], kind)


def test_no_content_type_no_config_and_no_extra_keys(http):
    assert list(http.post("/Evaluate", content='{"name": "fin", "input": [[2, 0.5]]}').json()) == ["output"]
    assert '"protocolVersion":1.0' in http.get("/Info").text


def test_an_uncertified_answer_is_an_error_and_a_key_goes_in_the_url(build, tmp_path):
    build(formula("w > 20 * p", query={"max_samples": 1000}))
    build(formula("abs(p - 1.5) + w", name="kink"))
    with serving(tmp_path / "store", "--api-keys", "secret") as http:
        model = umbridge.HTTPModel(f"http://user:secret@127.0.0.1:{http.base_url.port}", "model")
        with pytest.raises(Exception, match=r"InvalidOutput.*not certified"):
            model([[1.0]])
        assert model([[1.0]], {"allow_uncertified": True})[0][0] == 0
        kink = umbridge.HTTPModel(model.url, "kink")
        with pytest.raises(Exception, match=r"InvalidOutput.*derivative in p: not certified"):
            kink.gradient(0, 0, [[1.5]], [1, 0, 0])
        assert abs(kink.apply_jacobian(0, 0, [[1.5]], [1], {"allow_uncertified": True})[0]) <= 1
