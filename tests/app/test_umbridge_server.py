import pytest
import umbridge

from support.processes import serving
from support.specs import formula


def test_the_real_client(http, stored):
    url = str(http.base_url).rstrip("/")
    assert "fin" in umbridge.supported_models(url)
    model = umbridge.HTTPModel(url, "fin")
    assert (model.get_input_sizes(), model.get_output_sizes(), model.supports_gradient()) == ([2], [3], False)
    for config in ({}, {"output": "tip", "confidence": 0.99}):
        answer = stored("fin").expectation({"k2": 2, "biot": 0.5}, **config)
        assert model([[2, 0.5]], config) == [[answer.estimate, answer.interval.lower, answer.interval.upper]]
    posterior = umbridge.HTTPModel(url, "gaussian")([[1, 0.5]], {"observations": [{"values": [2], "noise_std": 0.5}]})
    assert posterior[0] == pytest.approx([1.5] * 3)
    with pytest.raises(Exception, match=r"InvalidInput.*biot"):
        model([[2, 5]])


@pytest.mark.parametrize(
    ("route", "body", "kind"),
    [
        ("Evaluate", '{"name": "nope", "input": 3}', "ModelNotFound"),
        ("Gradient", '{"name": "nope"}', "ModelNotFound"),
        ("Gradient", '{"name": "fin", "input": 3}', "UnsupportedFeature"),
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
    with serving(tmp_path / "store", "--api-keys", "secret") as http:
        model = umbridge.HTTPModel(f"http://user:secret@127.0.0.1:{http.base_url.port}", "model")
        with pytest.raises(Exception, match=r"InvalidOutput.*not certified"):
            model([[1.0]])
        assert model([[1.0]], {"allow_uncertified": True})[0][0] == 0
