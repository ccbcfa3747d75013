import numpy as np
import pytest

import rbcv
from support.processes import free_port

POINT = {"k2": 2, "biot": 0.5}


@pytest.fixture
def client(http):
    with rbcv.Client(str(http.base_url)) as client:
        yield client


def test_a_served_model_answers_as_a_loaded_one(client, stored, tmp_path):
    (tmp_path / "run.csv").write_text("tip\n0.0112\n")

    def answers(model):
        point = POINT | {"prior_std": np.full(10, 0.3)}
        groups = model.read_observations(tmp_path / "run.csv", noise_std=1e-4)
        return [
            model.info,
            model.expectation(point, statistic="std", seed=3),
            model.expectations([{"k2": 1}, {"k2": np.float64(2)}], point),
            model.surface({"k2": {"count": 3}}, point, simultaneous=True),
            model.mmse(point, observations=groups, density=True),
            model.mmse(point, observations=groups, target="z", abs_tol=1),
        ]

    assert answers(client.model("fin-bayes")) == answers(stored("fin-bayes"))


def test_errors_are_typed(client):
    with pytest.raises(rbcv.QueryError) as caught:
        client.model("fin").expectation(POINT | {"k2": 99})
    assert (caught.value.field, caught.value.value) == ("parameters.k2", 99)
    for model in (client.model("fim"), client.model("fin", version=7)):
        with pytest.raises(rbcv.UnknownModelError):
            model.expectation(POINT)
    with pytest.raises(rbcv.ServiceError, match="no reply from"):
        rbcv.Client(f"127.0.0.1:{free_port()}", retries=1).models()


def test_every_public_name_exists():
    assert all(getattr(rbcv, name).__name__ == name for name in rbcv.__all__)
