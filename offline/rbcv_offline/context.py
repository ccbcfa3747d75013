"""What every step of a build shares: the seed, the workers, the journal, and where to report."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeVar

import joblib
from threadpoolctl import threadpool_limits

from rbcv_core.errors import BuildError
from rbcv_core.models.emulator import Emulator
from rbcv_core.sampling.streams import Key, Stream
from rbcv_offline.journal import Journal

Item = TypeVar("Item")
Result = TypeVar("Result")

Progress = Callable[[str, int, int | None], None]
"""Called with a step's label, the work done, and the total if it is known."""

_TASKS_A_WORKER = 4


def _silent(*_: object) -> None:
    pass


@dataclass(frozen=True)
class BuildContext:
    seed: int = 0
    jobs: int = 1
    progress: Progress = _silent
    announce: Callable[[str], None] = _silent
    remote: bool = False  # The jobs are a Dask cluster's.
    journal: Journal = field(default_factory=Journal)
    emulators: Sequence[Emulator] = ()  # of earlier versions, whose runs need not be made again
    notes: list[str] = field(default_factory=list)

    def __reduce__(self) -> tuple[type["BuildContext"], tuple[int]]:
        """A task that is sent to another process takes only the seed along."""
        return BuildContext, (self.seed,)

    def key(self, stream: Stream, stage: int = 0, replicate: int = 0) -> Key:
        return Key(self.seed, stream, None, stage, replicate)

    def map(
        self, label: str, function: Callable[[Item], Result], items: Sequence[Item], *, processes: bool = False
    ) -> list[Result]:
        """In order. Each item seeds its own draws, so the result does not depend on who computes it.

        Threads suffice where the time goes to the kernel, numpy or SuperLU, which release the GIL.
        """
        # Every task for a cluster carries the model, so there should be few.
        together = math.ceil(len(items) / (_TASKS_A_WORKER * self.jobs)) if self.remote else 1
        results: list[Result] = []
        if items:
            self.progress(label, 0, len(items))
        for result in self.results(function, items, processes=processes, together=max(together, 1)):
            results.append(result)
            self.progress(label, len(results), len(items))
        return results

    def results(
        self, function: Callable[[Item], Result], items: Sequence[Item], *, processes: bool, together: int = 1
    ) -> Iterator[Result]:
        if not self.remote and (self.jobs == 1 or len(items) <= 1):
            yield from map(function, items)
            return
        run = _on_one_thread if processes or self.remote else _in_turn
        # The items go inside the callable: Dask would keep an argument on one worker, and lose it with that worker.
        tasks = [functools.partial(run, function, items[i : i + together]) for i in range(0, len(items), together)]
        backend = None if self.remote else "loky" if processes else "threading"  # None: the one that `cluster` set
        parallel = joblib.Parallel(-1 if self.remote else self.jobs, backend, return_as="generator", batch_size=1)
        for results in parallel(joblib.delayed(task)() for task in tasks):
            yield from results


def _in_turn(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    return [function(item) for item in items]


def _on_one_thread(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    with threadpool_limits(1):
        return _in_turn(function, items)


@contextmanager
def cluster(address: str) -> Iterator[int]:
    """Connect to a Dask scheduler, and give the number of its workers' threads."""
    try:
        from distributed import Client
    except ImportError:
        raise BuildError("a scheduler needs Dask: install rbcv with its `cluster` extra") from None
    try:
        client = Client(address, timeout=15)
    except (OSError, ValueError) as error:
        raise BuildError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=60)
        except TimeoutError:
            raise BuildError(f"the Dask scheduler at {address} has no workers") from None
        with joblib.parallel_config("dask"):
            yield sum(client.nthreads().values())
