"""Full solutions for the greedy: several at a time where they are dear, and kept in the journal."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from rbcv_core.records import Floats
from rbcv_offline.basis.system import AffineSystem
from rbcv_offline.context import BuildContext
from rbcv_offline.designs import Samples
from rbcv_offline.journal import digest

_DEAR = 20_000  # unknowns
_USUAL_BATCH = 2
_WEAKNESS = 0.05  # A solution at hand serves if its error is this share of the largest.


class Snapshots:
    """The batch size is a setting, not the number of jobs, so that the basis does not depend on them."""

    def __init__(self, system: AffineSystem, duals: tuple[str, ...], batch: int | None, context: BuildContext) -> None:
        self.system, self.duals, self.context = system, duals, context
        self.batch = batch or (_USUAL_BATCH if system.unknowns > _DEAR else 1)
        self._at_hand: dict[int, list[Floats]] = {}

    @cached_property
    def _identity(self) -> bytes:
        system = self.system
        terms = [part for term in system.operators for part in (term.data, term.indices, term.indptr)]
        settings = system.space.model_dump_json() + system.coefficients.model_dump_json()
        return digest(settings, system.loads, *terms, *(system.outputs[name] for name in self.duals))

    def candidates(self, training: Samples, errors: Floats) -> Iterator[list[Floats]]:
        """Solutions at samples with a large error. The last is at the sample with the largest."""
        worst = int(np.argmax(errors))
        while worst not in self._at_hand and self._at_hand:
            best = max(self._at_hand, key=lambda index: errors[index])
            solutions = self._at_hand.pop(best)
            if errors[best] >= _WEAKNESS * errors[worst]:
                yield solutions
        if worst not in self._at_hand:
            self._solve(training, self._spread_out(training, errors))
        yield self._at_hand.pop(worst)

    def _spread_out(self, training: Samples, errors: Floats) -> list[int]:
        """The worst sample, and others that are both bad and far from those chosen."""
        points = np.hstack([4 * self.system.space.to_unit(training.parameters), training.draws])
        chosen, distances = [int(np.argmax(errors))], np.full(len(errors), np.inf)
        while len(chosen) < self.batch:
            distances = np.minimum(distances, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
            if not (scores := errors * distances).any():
                break
            chosen.append(int(np.argmax(scores)))
        return chosen

    def _solve(self, training: Samples, indices: list[int]) -> None:
        system, duals, journal = self.system, self.duals, self.context.journal
        keys = {index: digest(self._identity, *training.take([index])) for index in indices}
        found = dict(zip(indices, journal.get(list(keys.values())), strict=True))
        missing = [index for index in indices if found[index] is None]
        samples = [training.take([index]) for index in missing]
        solved = self.context.results(lambda sample: np.array(system.solve(*sample, duals)), samples, processes=False)
        for index, solutions in zip(missing, solved, strict=True):
            journal.put([(keys[index], solutions)])
            found[index] = solutions
        for index, flat in found.items():
            self._at_hand[index] = list(np.reshape(np.asarray(flat), (-1, system.unknowns)))
