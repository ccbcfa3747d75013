"""What every step of a build shares: the seed, the workers, and where to report."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import joblib

from rbcv_core.estimation.streams import Key, Stream

Item = TypeVar("Item")
Result = TypeVar("Result")

Progress = Callable[[str, int, int | None], None]
"""Called with a step's label, the work done, and the total if it is known."""


def _silent(label: str, done: int, total: int | None) -> None:
    pass


@dataclass(frozen=True)
class Workshop:
    seed: int = 0
    jobs: int = 1
    progress: Progress = _silent
    notes: list[str] = field(default_factory=list)

    def key(self, stream: Stream, stage: int = 0, replicate: int = 0) -> Key:
        return Key(self.seed, stream, None, stage, replicate)

    def map(self, label: str, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """In order. Each item seeds its own draws, so the result does not depend on the number of jobs."""
        # Threads suffice: the kernel, numpy and SuperLU release the GIL.
        parallel = joblib.Parallel(n_jobs=self.jobs, prefer="threads", return_as="generator")
        results: list[Result] = []
        self.progress(label, 0, len(items))
        for result in parallel(joblib.delayed(function)(item) for item in items):
            results.append(result)
            self.progress(label, len(results), len(items))
        return results
