import fcntl
import os

# Two workers already fill two cores, and BLAS threads that wait for each other would spin. Before numpy is imported.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest

import rbcv
from rbcv_core.storage.store import Store
from support.processes import serving
from support.specs import DATA


@pytest.fixture(scope="session")
def store(tmp_path_factory):
    """One store for the whole run, shared between pytest-xdist's workers."""
    base = tmp_path_factory.getbasetemp()
    return (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "shared-store"


@pytest.fixture(scope="session")
def stored(store):
    """Load an example, or a spec of tests/data, building it on first use."""

    def load(name):
        with (store.parent / f"{name}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not Store(store).versions(name):
                path = DATA / f"{name}.toml"
                rbcv.build(path if path.exists() else name, store)
        return rbcv.load(name, store)

    return load


@pytest.fixture
def build(tmp_path):
    return lambda spec, **options: rbcv.build(spec, tmp_path / "store", **{"jobs": 1, **options})


@pytest.fixture
def unsharpened(monkeypatch):
    """Banks without their polynomial, whose own error is then the largest, and within direct sampling's reach."""
    monkeypatch.setattr("rbcv_offline.bank.training.fit_controls", lambda *_: None)


@pytest.fixture(scope="session")
def http(store, stored):
    for name in ("call", "gaussian", "fin-bayes", "fin"):
        stored(name)
    with serving(store) as client:
        yield client
