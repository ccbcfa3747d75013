"""What the kinds share that run a user's code or call a user's server: a trial on a few samples, and a budget."""

import time
from abc import abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, cast

from rbcv_core.contract.variables import MAX_ENTRIES, Output
from rbcv_core.errors import BuildError, SpecError
from rbcv_core.external.base import ExternalModel, Fingerprint
from rbcv_core.external.rows import check_rows
from rbcv_core.records import Floats
from rbcv_core.sampling.streams import Key, Stream
from rbcv_core.storage.bundle import AnyModel
from rbcv_core.validation import Count, Positive, Strict
from rbcv_core.variables.space import Space
from rbcv_offline.context import BuildContext
from rbcv_offline.designs import sample_set
from rbcv_offline.external import budget
from rbcv_offline.external.dispatch import Dispatched, Dispatcher
from rbcv_offline.prepared import PreparedModel

if TYPE_CHECKING:
    from rbcv_offline.spec.reading import LoadedSpec

PROBES = 3
_REACH = 5.5  # Standard deviations out to which rows are checked: a probability of 2e-8.
_TOLERANCE = (
    "If the difference is a solver's error, state how far a value may be from the exact one "
    "with model.rel_tol or model.abs_tol"
)


class ExternalKind(Strict):
    errors_depend_on_batch: ClassVar[bool] = True  # or on earlier calls, as far as rbcv can know

    max_evaluations: Count | None = None
    """The most runs that the build may make."""
    rel_tol: Positive | None = None
    """A value v is within abs_tol + rel_tol |v| of the exact one."""
    abs_tol: Positive | None = None
    """A value v is within abs_tol + rel_tol |v| of the exact one."""

    @abstractmethod
    def locate(self, space: Space, folder: Path) -> ExternalModel:
        """The model, not yet run. Raises `SpecError` if it does not fit the keys."""

    @property
    @abstractmethod
    def defaults(self) -> budget.Defaults: ...

    def check_evaluations(self, *, batches: bool) -> int:
        """How many evaluations `connect` takes."""
        return 2 * PROBES

    def restarted(self, model: ExternalModel, folder: Path) -> ExternalModel | None:
        """The model without what it kept from earlier calls, if it can be had so."""
        return None

    def prepare(self, loaded: "LoadedSpec", context: BuildContext, *, estimate_error: bool) -> PreparedModel:
        model, seconds, plan = self._planned(loaded)
        if self.max_evaluations is None and not loaded.spec.emulator and plan.seconds > budget.UNSTATED_SECONDS:
            raise BuildError(f"{plan} Set model.max_evaluations to agree to that, or to less.")
        context.announce(str(plan))
        spare = plan.budget - plan.evaluations
        run = Dispatcher(model, seconds, spare if loaded.spec.emulator else plan.budget, context)
        dispatched = Dispatched(space=model.space, model=model, run=run)
        return PreparedModel(plan.spec, cast(AnyModel, model), dispatched, spare_runs=spare)

    def forecast(self, loaded: "LoadedSpec") -> str:
        return str(self._planned(loaded)[2])

    def _planned(self, loaded: "LoadedSpec") -> tuple[ExternalModel, float, budget.Forecast]:
        spec = loaded.spec
        if spec.emulator and self.max_evaluations and self.max_evaluations < spec.emulator.runs:
            raise SpecError(f"model.max_evaluations: is below emulator.runs, {spec.emulator.runs:,}; leave it out")
        # An emulator's runs are too few to pay for the check of a batch's rows.
        model, seconds = self.connect(spec.space, loaded.folder, batches=not spec.emulator)
        return model, seconds, budget.forecast(spec, self, seconds)

    def full_model(self, loaded: "LoadedSpec", notes: list[str]) -> ExternalModel:
        return self._located(loaded.spec.space, loaded.folder)

    def _located(self, space: Space, folder: Path) -> ExternalModel:
        return self.locate(space, folder).replaced(rel_tol=self.rel_tol or 0.0, abs_tol=self.abs_tol or 0.0)

    def connect(self, space: Space, folder: Path, *, batches: bool = True) -> tuple[ExternalModel, float]:
        """The model with its fingerprint, and the seconds that one evaluation takes."""
        located = self._located(space, folder)
        located = located if batches else located.unbatched()
        model = located.for_one_job()
        samples = sample_set(space, Key(0, Stream.VERIFY, stage=7), PROBES)
        values = model.run(*samples)
        model.finite(values, tuple(model.by_label), *samples)

        start = time.perf_counter()
        _require_same(model, values, model.run(*samples))
        seconds = (time.perf_counter() - start) / PROBES
        if model.batch_rows > 1:
            evidence, seconds = check_rows(model, _REACH)
            if evidence:
                raise SpecError(
                    f"model.function: a row's value depends on the other rows of its batch: {evidence}. Look for a "
                    "reduction without axis=1 (max, mean, sum, norm), a sort, shift or running sum along axis 0, x[0] "
                    f"for x[:, 0], len(x), or state kept between calls; or set vectorised = false. {_TOLERANCE}"
                )
        if (fresh := self.restarted(model, folder)) is not None:
            # What a model keeps from its first call shows only if it meets another sample first.
            _require_same(fresh, values[::-1], fresh.run(samples.parameters[::-1], samples.draws[::-1]))
        return located.replaced(fingerprint=Fingerprint(**samples._asdict(), values=values)), seconds


def _require_same(model: ExternalModel, first: Floats, second: Floats) -> None:
    if gap := model.disagreement(first, second):
        raise SpecError(
            f"model: the same input gave two different results, a difference of {gap:.2g}. Declare every random number "
            f"under [random], and keep no state between calls. {_TOLERANCE}"
        )


def ignored_variables(space: Space, taken: set[str]) -> list[str]:
    """The parameters and inputs that reach a model neither as one of `taken`, nor through a law."""
    used = taken | space.with_ancestors(taken) | space.prior_parameters | space.constants.keys()
    return [name for name in space.widths if name not in used]


def array_sizes(outputs: Mapping[str, Output]) -> dict[str, int]:
    sizes = {name: output.size for name, output in outputs.items()}
    if (total := sum(sizes.values())) > MAX_ENTRIES:
        raise SpecError(f"model.outputs: may have {MAX_ENTRIES:,} entries in all, not {total:,}")
    return {name: size for name, size in sizes.items() if size > 1}
