"""The fin, as every benchmark uses it."""

import tomllib
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.linalg import spsolve

import rbcv
from benchmarks.timing import rounded, seconds
from rbcv_core.models.reduced import ReducedModel
from rbcv_core.storage.store import Store
from rbcv_offline.examples import example_names, example_path
from rbcv_offline.fem.assembly import Assembled
from rbcv_offline.fem.problem import discretise
from rbcv_offline.spec.reading import load_spec

POINT = {"k2": 2.0, "biot": 0.5}
POSTERIOR: dict[str, Any] = {
    "parameters": {"k2": 4.0, "biot": 0.3, "prior_std": 1.0},
    "target": "root",
    "observations": [{"output": "tip", "values": [0.0112, 0.0114], "noise_std": 1e-4, "at": POINT}],
}


def example(name: str) -> dict[str, Any]:
    return tomllib.loads(example_path(name).read_text(encoding="utf-8"))


class Fin:
    """Builds the packaged examples that `store` lacks: those in `names`, or all."""

    def __init__(self, store: Path, names: Sequence[str] = ()) -> None:
        self.store = store
        for name in names or example_names():
            if not Store(store).versions(name):
                rbcv.build(name, store)
        self.served = rbcv.load("fin", store)
        self.model = self.reduced("fin")
        self.plan = Store(store).read("fin", self.served.version).bank_for("root").bank.first
        self.row = self.model.space.pack(POINT)

    def reduced(self, name: str) -> ReducedModel:
        store = Store(self.store)
        model = store.read(name, store.resolve(name)).model
        assert isinstance(model, ReducedModel)
        return model

    @cached_property
    def bayes(self) -> Any:
        return rbcv.load("fin-bayes", self.store)

    @cached_property
    def assembled(self) -> Assembled:
        spec = load_spec("fin").spec
        return discretise(spec.model, spec.space, []).assembled

    def full_solve(self) -> None:
        """Assemble from the stored terms, and solve with scipy's `spsolve` as it comes."""
        system = self.assembled.system
        spsolve(system.assemble(system.thetas("root", self.row, np.ones((1, 10))).operator[0]), system.loads[0])

    def tuned_solve(self) -> None:
        """The builder's own: SuperLU in symmetric mode."""
        self.assembled.system.solve(self.row, np.ones((1, 10)))

    def in_solves(self, time: float, *solves: float) -> str:
        """`solves` are the times of a full and a tuned one, if they were taken in turns with `time`."""
        full, tuned = solves or seconds(self.full_solve, self.tuned_solve)
        return f"{rounded(time / full)} full solves ({rounded(time / tuned)} tuned)"
