"""Evaluates an external model for a build: in parallel, within the budget, and recalling what it can."""

from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from rbcv_core.errors import BuildError
from rbcv_core.external.base import ExternalModel
from rbcv_core.models.base import Bounded, Entries, Model
from rbcv_core.records import Floats, Integers
from rbcv_offline.context import BuildContext
from rbcv_offline.designs import Samples
from rbcv_offline.journal import digest

_TASK_SECONDS = 0.1  # About this much finished work is lost when a job is killed.
# Results go to the journal only if they come slower than this. Quicker ones are soon computed again, and would fill the
# disk: at this rate, an hour of the model's time leaves 3.6 GB.
_JOURNAL_BYTES_A_SECOND = 1e6
_RECENT_BYTES = 1 << 27
_KEY_BYTES = 200  # what keeping a call's result costs beside its numbers


class _Recent:
    """Stands in for the journal, and keeps only the latest results: a build soon repeats the few that it repeats."""

    def __init__(self) -> None:
        self._results, self._bytes = OrderedDict[bytes, Floats](), 0

    def get(self, keys: Sequence[bytes]) -> list[Floats | None]:
        return list(map(self._results.get, keys))

    def put(self, entries: Iterable[tuple[bytes, Floats]]) -> None:
        for key, values in entries:
            if self._results.setdefault(key, values) is values:
                self._bytes += values.nbytes + _KEY_BYTES
        while self._bytes > _RECENT_BYTES:
            self._bytes -= self._results.popitem(last=False)[1].nbytes + _KEY_BYTES


def identity(model: ExternalModel) -> bytes:
    """Equal for models whose runs may stand for each other."""
    settings = model.model_dump_json(exclude={"fingerprint", "timeout", "retries", "concurrency", "url", "keep_failed"})
    # The fingerprint's values stand for whatever the checksums miss, such as a server's code.
    return digest(settings, model.fingerprint.values.astype(np.float32) if model.fingerprint else b"")


class Dispatcher:
    def __init__(self, model: ExternalModel, seconds_each: float, budget: int, context: BuildContext) -> None:
        self.model, self.seconds_each, self.context = model.for_one_job(), seconds_each, context
        self.budget, self._asked = budget, set[bytes]()
        self._identity = identity(model)
        bytes_each = 8 * len(model.by_label) + _KEY_BYTES / model.batch_rows
        self._kept = context.journal if bytes_each <= _JOURNAL_BYTES_A_SECOND * seconds_each else _Recent()

    def __call__(self, parameters: Floats, draws: Floats) -> Floats:
        model, step = self.model, self.model.batch_rows
        parameters = np.broadcast_to(parameters, (len(draws), parameters.shape[1]))
        calls = [Samples(parameters[i : i + step], draws[i : i + step]) for i in range(0, len(draws), step)]
        keys = [digest(self._identity, *call) for call in calls]
        self._charge(keys, calls)
        found = self._kept.get(keys)
        missing = [i for i, values in enumerate(found) if values is None]

        together = max(1, int(_TASK_SECONDS / (step * self.seconds_each)), model.own_concurrency or 1)
        groups = [missing[i : i + together] for i in range(0, len(missing), together)]
        tasks = [
            Samples(*(np.concatenate(part) for part in zip(*(calls[i] for i in group), strict=True)))
            for group in groups
        ]
        # A server's load is bounded by its own setting, however many jobs there are.
        context = BuildContext() if model.own_concurrency else self.context
        for group, table in zip(
            groups, context.results(lambda task: model.run(*task), tasks, processes=True), strict=True
        ):
            parts = np.split(table, np.cumsum([len(calls[i].draws) for i in group])[:-1])
            for i, part in zip(group, parts, strict=True):
                found[i] = part
            # A failed evaluation is not kept, so that it is tried again.
            self._kept.put((keys[i], part) for i, part in zip(group, parts, strict=True) if np.isfinite(part).all())
        width = len(model.by_label)
        return np.concatenate([np.empty((0, width)), *(part.reshape(-1, width) for part in found if part is not None)])

    def _charge(self, keys: list[bytes], calls: list[Samples]) -> None:
        """Recalled evaluations count too, so that a resumed build ends as an unbroken one does."""
        cost = sum(len(call.draws) for key, call in zip(keys, calls, strict=True) if key not in self._asked)
        if cost > self.budget:
            raise BuildError("model.max_evaluations is spent")
        self.budget -= cost
        self._asked.update(keys)


class Dispatched(Model):
    """The same model, evaluated through a `Dispatcher`."""

    model: ExternalModel
    run: Callable[[Floats, Floats], Floats]

    @property
    def widths(self) -> Mapping[str, int]:
        return self.model.widths

    @property
    def cheap(self) -> bool:
        return False

    def columns(self, entries: Entries) -> Integers:
        return self.model.columns(entries)

    def table(self, entries: Entries, parameters: Floats, draws: Floats, size: int) -> Floats:
        return self.model.through(self.run, entries, parameters, draws)

    def bounded_table(self, entries: Entries, parameters: Floats, draws: Floats, size: int) -> Bounded:
        values = self.table(entries, parameters, draws, size)
        return Bounded(values, self.model.bounds(values))
