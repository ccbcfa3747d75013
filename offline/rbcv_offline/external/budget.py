"""Fits a build to a budget of evaluations, and forecasts what it will cost. One evaluation gives all outputs."""

from typing import TYPE_CHECKING, Any, NamedTuple

from rbcv_core.errors import BuildError
from rbcv_core.estimation.rare_parts import SCOUTING_POINTS
from rbcv_offline.bank.steepness import SCOUTED_QUERIES
from rbcv_offline.spec.settings import BankSettings

if TYPE_CHECKING:
    from rbcv_offline.kinds.external import ExternalKind
    from rbcv_offline.spec.schema import Spec

UNSTATED_SECONDS = 3600  # A longer build needs a stated budget.
_SEARCH_ITERATIONS = 60  # starts times steps, in a typical search for a posterior's mode
_SOURCES = 24  # Each costs runs on all of a bank's draws, whereas further controls from it cost few.
_PILOT = 300
_EXAMPLE = 32 + 16  # for the catalogue's example request, and for the check of the outputs' bounds
# Halved as far as these; the sources and controls go lower only when nothing else is left.
_FLOORS = {
    "training": 8,
    "greedy_samples": 64,
    "replicate_samples": 32,
    "replicates": 16,
    "calibration_samples": 256,
    "held_out": 6,
    "max_sources": 6,
    "max_controls": 6,
}


class Defaults(NamedTuple):
    """Evaluations, for a spec that states none."""

    build: int
    query: int
    direct_samples: int


class Forecast(NamedTuple):
    spec: "Spec"  # with its settings fitted to the budget
    evaluations: int  # at most; an emulator takes the rest of the budget too
    budget: int
    seconds: float

    def __str__(self) -> str:
        time = (
            f"{self.seconds / 3600:.1f} hours"
            if self.seconds > 5400
            else f"{self.seconds:.2g} s"
            if self.seconds < 100
            else f"{self.seconds / 60:.0f} minutes"
        )
        if self.spec.emulator:
            return f"The build takes at most {self.budget:,} runs: about {time} of the model's time."
        bank = self.spec.bank
        lines = " If an output is flat in places, integrating along lines may take the rest of the budget."
        return (
            f"The build takes at most {self.evaluations:,} evaluations of a budget of {self.budget:,}: about {time} "
            f"of the model's time. One query may take up to {self.spec.query.max_samples:,}."
            f"{lines * bool(bank.smooth and bank.most_sources)}"
        )


def bank_evaluations(settings: BankSettings, each: int = 1, per_query: int = 0) -> int:
    """The most that a bank takes, whatever its entries, with `each` runs a draw and `per_query` to set a query up."""
    s, fit = settings, settings.fit_count(settings.most_controls)
    stored = max(s.test_samples, s.calibration_samples)
    shared = s.fit_pool(fit) + s.calibration_samples + stored + s.replicates * s.replicate_samples
    draws = s.training * s.greedy_samples + s.most_sources * shared + s.held_out * (fit + s.calibration_samples)
    draws += min(s.most_sources, SCOUTED_QUERIES) * SCOUTING_POINTS
    return each * draws + per_query * (s.training + s.held_out)


def fitted(settings: BankSettings, budget: int, each: int = 1, per_query: int = 0) -> BankSettings:
    """Halve whichever setting saves most, but none that the spec sets."""

    def cost(candidate: BankSettings) -> int:
        return bank_evaluations(candidate, each, per_query)

    def halved(key: str, floor: int) -> BankSettings | None:
        value = settings.most_controls if key == "max_controls" else getattr(settings, key)
        if key == "max_controls" and "max_sources" in stated:
            floor = max(floor, settings.most_sources)
        if key in stated or value <= floor:
            return None
        return settings.model_copy(update={key: max(value // 2, floor)})

    stated = set(settings.model_fields_set)
    if settings.max_sources is None:
        settings = settings.model_copy(update={"max_sources": settings.max_controls or _SOURCES})
    for floors in (_FLOORS, {"max_sources": 0, "max_controls": 0}):
        while cost(settings) > budget and (smaller := list(filter(None, map(halved, floors, floors.values())))):
            settings = min(smaller, key=cost)
    return settings


def _without_controls(spec: "Spec") -> "Spec":
    def emptied(owner: Any) -> Any:
        return owner.model_copy(update={"bank": owner.bank.model_copy(update={"max_controls": 0})})

    return spec.model_copy(update={"bank": emptied(spec).bank, "inference": spec.inference and emptied(spec.inference)})


def _with_default(settings: Any, key: str, value: int) -> Any:
    return settings if key in settings.model_fields_set else settings.model_copy(update={key: value})


def forecast(spec: "Spec", model: "ExternalKind", seconds_each: float) -> Forecast:
    """The settings depend on the budget alone, never on the clock, so that a build stays reproducible."""
    defaults, dimension = model.defaults, spec.space.dimension
    spec = spec.model_copy(update={"query": _with_default(spec.query, "max_samples", defaults.query)})
    if spec.emulator:
        runs = spec.emulator.runs
        return Forecast(spec, model.check_evaluations(batches=False), runs, runs * seconds_each)
    budget = model.max_evaluations or defaults.build
    likelihood = spec.inference.likelihood if spec.inference else None
    spent = (
        likelihood.parameter_nodes**spec.space.parameter_count * likelihood.nodes * likelihood.samples
        if likelihood
        else 0
    )

    spent += _EXAMPLE + model.check_evaluations(batches=True)
    if (model.rel_tol or model.abs_tol) and model.errors_depend_on_batch:
        # A control's error differs between the batch that gave its mean and the query's, and no bound covers that.
        spec = _without_controls(spec)

    bank = fitted(spec.bank, (budget - spent) // (2 if spec.inference else 1))
    if spec.bank.grid:
        bank = bank.model_copy(update={"training": spec.bank.grid**spec.space.parameter_count})
    spent += bank_evaluations(bank)
    if spent > budget:
        raise BuildError(f"model.max_evaluations: this build needs {spent:,} evaluations, and the budget is {budget:,}")
    changes = {"bank": _with_default(bank, "direct_samples", defaults.direct_samples)}
    if spec.inference:
        # A draw takes two runs at each setting that is measured, and at most one for the target.
        settings = max(1, len({repr(sorted(template.at.items())) for template in spec.inference.observations}))
        prices = (2 * settings + 1, _SEARCH_ITERATIONS * settings * (dimension + 1) + _PILOT * (2 * settings + 1))
        bank = fitted(spec.inference.bank, budget - spent, *prices)
        spent = min(budget, spent + bank_evaluations(bank, *prices))
        bank = _with_default(bank, "direct_samples", defaults.direct_samples)
        changes["inference"] = spec.inference.model_copy(update={"bank": bank})
    return Forecast(spec.model_copy(update=changes), spent, budget, spent * seconds_each)
