"""Builds a spec into the store."""

from collections.abc import Iterator
from contextlib import contextmanager

import joblib
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

from rbcv._loading import LoadedModel
from rbcv_core.errors import RbcvError
from rbcv_core.storage.store import Store, StorePath
from rbcv_offline.builder import build_bundle
from rbcv_offline.spec.reading import SpecSource, load_spec
from rbcv_offline.workshop import Workshop


@contextmanager
def workshop(seed: int, jobs: int | None, *, progress: bool) -> Iterator[Workshop]:
    """A workshop whose steps show as bars on standard error."""
    if not isinstance(seed, int) or not 0 <= seed < 2**53:
        raise RbcvError(f"seed: must be a whole number from 0 to 2**53, got {seed!r}")
    if jobs is not None and (not isinstance(jobs, int) or jobs < 1):
        raise RbcvError(f"jobs: must be a whole number from 1, got {jobs!r}")
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
    )
    bars = Progress(*columns, console=Console(stderr=True), disable=not progress)
    tasks: dict[str, TaskID] = {}

    def show(label: str, done: int, total: int | None) -> None:
        if label not in tasks:
            tasks[label] = bars.add_task(label, total=total)
        bars.update(tasks[label], completed=done, total=total)

    jobs = jobs or joblib.cpu_count()
    if not progress:
        yield Workshop(seed, jobs)
        return
    with bars:
        yield Workshop(seed, jobs, show)


def build(
    spec: SpecSource,
    store: StorePath = None,
    *,
    seed: int = 0,
    jobs: int | None = None,
    progress: bool = False,
) -> LoadedModel:
    """Build a model, store it as a new version, and return it.

    `spec` is a TOML file, the name of a packaged example, or a mapping with a spec's keys. `jobs` defaults to
    all cores; the result depends on `seed` alone.
    """
    loaded, opened = load_spec(spec), Store(store)
    opened.prepare(loaded.spec.name)
    with workshop(seed, jobs, progress=progress) as shop:
        bundle = build_bundle(loaded, shop)
    return LoadedModel(opened, bundle.name, opened.publish(bundle))
