"""An emulator's values beside the runs that it was not fitted to. It makes no run."""

from dataclasses import dataclass

from rbcv_core.answering.emulated import Emulated

_MOST_RUNS = 2000  # More points hide each other.


@dataclass(frozen=True)
class Predictions:
    entry: str
    actual: list[float]
    predicted: list[float]


def held_out_predictions(answerer: Emulated, entry: str) -> Predictions:
    assert answerer.stored.emulator
    runs, model = answerer.stored.emulator.held_out, answerer.model
    predicted = model.table((entry,), runs.parameters[:_MOST_RUNS], runs.draws[:_MOST_RUNS], 0)
    return Predictions(entry, runs.values[:_MOST_RUNS, model.by_label[entry].column].tolist(), predicted[:, 0].tolist())
