"""Posteriors of a bundle that has an emulator, and what an answer says if the emulator alone gave its tails."""

from collections.abc import Callable
from typing import Any, TypeVar

from rbcv_core.answering.posteriors import Posteriors
from rbcv_core.contract.answers import Estimate
from rbcv_core.contract.posteriors import MmseAnswer, MmseAnswers, MmseRequest, PosteriorRequest
from rbcv_core.contract.requests import Options
from rbcv_core.storage.bundle import Bundle

Asked = TypeVar("Asked", bound=Options)
Found = TypeVar("Found", bound=Estimate)

_WITHOUT_RUNS = "this is the emulator's own estimate, and the interval leaves out the emulator's error; give `runs`"


def budgeted(options: Asked) -> Asked:
    """For a model without an emulator, whose budget is `max_samples`."""
    return options.model_copy(update={"max_samples": options.runs, "runs": None})


def without_runs(warnings: list[str]) -> list[str]:
    """Held-out runs say nothing of a tail, or of the small region that data pick. No other check then matters."""
    return [f"not certified: {_WITHOUT_RUNS}", *(text for text in warnings if not text.startswith("not certified"))]


def as_emulated(found: Found, *, searching: bool) -> Found:
    """A search for an optimum avoids uncertified points, so while `searching` it is told of the polynomial's checks."""
    changes: dict[str, Any] = {"guarantee": "emulated", "samples": 0, "unseen_probability": None}
    if not searching:
        changes |= {"certified": False, "warnings": without_runs(found.warnings)}
    if isinstance(found, MmseAnswer) and found.log_evidence:
        changes["log_evidence"] = as_emulated(found.log_evidence, searching=searching)
    return found.model_copy(update=changes)


class EmulatedPosteriors(Posteriors):
    """Of the emulator; with `runs`, those that `guided` gives."""

    def __init__(self, bundle: Bundle, version: int, guided: Callable[[], Posteriors], *, searching: bool) -> None:
        super().__init__(bundle, version)
        self._guided, self._searching = guided, searching

    def answer(self, request: MmseRequest) -> MmseAnswer | MmseAnswers:
        if request.runs:
            return self._guided().answer(budgeted(request))
        if isinstance(found := super().answer(request), MmseAnswer):
            return as_emulated(found, searching=self._searching)
        return MmseAnswers(results=[as_emulated(each, searching=self._searching) for each in found.results])

    def evidence(self, request: MmseRequest) -> Estimate:
        if request.runs:
            return self._guided().evidence(budgeted(request))
        return as_emulated(super().evidence(request), searching=self._searching)

    def draws(self, request: PosteriorRequest) -> dict[str, Any]:
        if request.runs:
            return self._guided().draws(budgeted(request))
        fields, note = super().draws(request), "these are draws of the emulator's posterior; give `runs`"
        return fields | {"samples": 0, "warnings": [note, *fields["warnings"]]}
