"""What every step of a build shares: the seed, the workers, and where to report."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import joblib
from threadpoolctl import threadpool_limits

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

    def map(
        self, label: str, function: Callable[[Item], Result], items: Sequence[Item], *, processes: bool = False
    ) -> list[Result]:
        """In order. Each item seeds its own draws, so the result does not depend on the number of jobs.

        Threads suffice where the time goes to the kernel, numpy or SuperLU, which release the GIL.
        """
        parallel = joblib.Parallel(self.jobs, prefer="processes" if processes else "threads", return_as="generator")
        call = functools.partial(_on_one_thread, function) if processes else function
        results: list[Result] = []
        self.progress(label, 0, len(items))
        for result in parallel(joblib.delayed(call)(item) for item in items):
            results.append(result)
            self.progress(label, len(results), len(items))
        return results


def _on_one_thread(function: Callable[[Item], Result], item: Item) -> Result:
    with threadpool_limits(1):
        return function(item)
