import json

import pytest

from support.processes import cli

URL = "/v1/models/fin-bayes"
POINT = {"k2": 4, "biot": 0.3, "prior_std": 1}
GROUP = {"output": "tip", "values": [0.0112, 0.0114], "noise_std": 1e-4, "at": {"k2": 2, "biot": 0.5}}
SHEET = "Run 7\r\nTip (°C);k2\r\n0,0112;2\r\n;2\r\n0,0114;2\r\n".encode("utf-16")


@pytest.fixture(scope="module")
def expected(stored):
    return stored("fin-bayes").mmse(POINT, observations=[GROUP], target="root").model_dump()


def test_json(http, expected):
    assert http.post(f"{URL}/mmse", json={"parameters": POINT, "observations": [GROUP]}).json() == expected
    vector = http.post(f"{URL}/mmse", json={"parameters": POINT, "observations": [GROUP], "target": "z", "abs_tol": 1})
    assert [answer["target"] for answer in vector.json()["results"]] == [f"z[{i}]" for i in range(10)]


def test_upload(http, expected):
    fields = {"request": json.dumps({"parameters": POINT}), "noise_std": "1e-4", "at": '{"biot": 0.5}'}
    answer = http.post(f"{URL}/mmse", data=fields, files={"file": ("run.csv", SHEET)}).json()
    assert answer | {"warnings": []} == expected
    assert any("empty" in warning for warning in answer["warnings"])
    read = http.post(f"{URL}/observations?noise_std=1e-4&biot=0.5", content=SHEET).json()
    assert {key: read["observations"][0][key] for key in GROUP} == GROUP


@pytest.mark.parametrize(
    ("request_", "detail"),
    [
        ({"files": {"file": ("a.csv", b"tip\n0.01\n#N/A\n")}}, "#N/A"),
        ({"files": {"other": ("a.csv", b"1")}}, "one part of this name"),
        ({"files": {"file": ("a.csv", b"tip\n0.01\n")}, "data": {"nosie_std": "1"}}, "did you mean 'noise_std'"),
        ({"content": b"junk", "headers": {"content-type": "multipart/form-data; boundary=x"}}, "form"),
    ],
)
def test_bad_uploads(http, request_, detail):
    reply = http.post(f"{URL}/mmse", **request_)
    assert reply.status_code == 422
    assert detail in reply.json()["detail"]


def test_command_line(store, tmp_path, expected):
    (tmp_path / "run.csv").write_bytes(SHEET)
    start = ["mmse", "fin-bayes", "k2=4", "biot=0.3", "prior_std=1", "--store", store, "--noise-std", 1e-4]
    from_file = cli(*start, "--observations", tmp_path / "run.csv", "--at", "biot=0.5", "--json")
    assert json.loads(from_file.stdout) == expected
    assert "note:" in from_file.stderr
    typed = cli(*start, "--values", "0.0112,0.0114", "--observed", "tip", "--at", "biot=0.5", "--at", "k2=2")
    assert f"posterior mean of root = {str(expected['estimate'])[:5]}" in typed.stdout


def test_nothing_is_ignored_in_silence(http, store):
    body = {"parameters": POINT, "observations": [GROUP]}
    form = {"data": {"request": json.dumps(body), "noise_std": "1"}, "files": {"file": ("a.csv", b"tip\n0.01\n")}}
    for request in (form, {"json": body}):
        assert "not in the URL" in http.post(f"{URL}/mmse?target=tip", **request).json()["detail"]
    start = ["mmse", "gaussian", "mu=1", "sigma=0.5", "--store", store, "--noise-std", 0.5, "--values", 2]
    assert "theta = 2.0000" in cli(*start, "--values", 3, "--max-samples", "1e5").stdout
    assert "is for a file" in cli(*start, "--decimal", ",").stderr
    assert "give the measurements" in cli("surface", "gaussian", "--axis", "mu:2", *start[3:-2]).stderr


def test_data_for_the_wrong_output_are_blamed_not_the_model(http):
    reply = http.post(f"{URL}/mmse", json={"parameters": POINT, "observations": [GROUP | {"values": [7.37]}]})
    assert not reply.json()["certified"]
    assert any("the data contradict the model" in warning for warning in reply.json()["warnings"])


def test_evidence_and_draws_with_student_noise_from_a_file(http, store, stored, tmp_path):
    model, url, point = stored("gaussian"), "/v1/models/gaussian", {"mu": 1, "sigma": 0.5}
    groups = [{"values": [1.2, 1.3, 9], "noise_std": "sigma", "noise": "student_t", "dof": 4}]
    answer = model.mmse(point, observations=groups, evidence=True)
    taken = model.posterior(point, observations=groups, draws=512)
    (path := tmp_path / "run.csv").write_text("theta\n1.2\n1.3\n9\n")

    def posted(route, **request):
        data = {"noise_std": "sigma", "noise": "student_t", "dof": "4"}
        data["request"] = json.dumps({"parameters": point, **request})
        return http.post(f"{url}/{route}", data=data, files={"file": ("run.csv", path.read_bytes())})

    assert posted("mmse", evidence=True).json() == answer.model_dump()
    assert posted("posterior", draws=512).json() == taken.model_dump()
    assert posted("posterior?format=csv", draws=512).text == taken.to_csv()
    assert "does not apply" in posted("posterior", rel_tol=0.1).json()["detail"]

    flags = ["gaussian", "mu=1", "sigma=0.5", "--store", store, "--observations", path]
    flags += ["--noise-std", "sigma", "--noise", "student_t", "--dof", 4]
    assert f"log evidence = {str(answer.log_evidence.estimate)[:5]}" in cli("mmse", *flags, "--evidence").stdout
    shown = cli("posterior", *flags, "--draws", 512, "--out", tmp_path / "draws.csv").stdout
    assert f"{taken.most_probable['theta']:.6g}" in shown.partition("most probable")[2]
    assert (tmp_path / "draws.csv").read_bytes().decode() == taken.to_csv()
