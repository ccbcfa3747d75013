"""Builds a spec into the store."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace

import joblib
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

from rbcv._loading import LoadedModel
from rbcv_core.errors import BundleError, RbcvError
from rbcv_core.models.emulator import Emulator
from rbcv_core.storage.store import Store, StorePath
from rbcv_offline.builder import build_bundle
from rbcv_offline.context import BuildContext, cluster
from rbcv_offline.journal import Journal
from rbcv_offline.spec.reading import SpecSource, load_spec


@contextmanager
def build_context(
    seed: int, jobs: int | None, *, progress: bool, scheduler: str | None = None
) -> Iterator[BuildContext]:
    """With `progress`, its steps show as bars on standard error."""
    if not isinstance(seed, int) or not 0 <= seed < 2**53:
        raise RbcvError(f"seed: must be a whole number from 0 to 2**53, got {seed!r}")
    if jobs is not None and (not isinstance(jobs, int) or jobs < 1):
        raise RbcvError(f"jobs: must be a whole number from 1, got {jobs!r}")
    with ExitStack() as stack:
        jobs = stack.enter_context(cluster(scheduler)) if scheduler else jobs or joblib.cpu_count()
        context = BuildContext(seed, jobs, remote=bool(scheduler))
        yield _with_bars(context, stack) if progress else context


def _with_bars(context: BuildContext, stack: ExitStack) -> BuildContext:
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    bars = stack.enter_context(Progress(*columns, console=Console(stderr=True)))
    tasks: dict[str, TaskID] = {}

    def show(label: str, done: int, total: int | None) -> None:
        if label not in tasks:
            tasks[label] = bars.add_task(label, total=total)
        bars.update(tasks[label], completed=done, total=total)

    return replace(context, progress=show, announce=lambda text: bars.console.out(text, highlight=False))


def _stored_emulators(store: Store, name: str) -> list[Emulator]:
    """Of the versions that can be read."""
    found = []
    for version in store.versions(name):
        with suppress(BundleError):
            found.append(store.read(name, version).emulator)
    return [emulator for emulator in found if emulator]


def build(
    spec: SpecSource,
    store: StorePath = None,
    *,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> LoadedModel:
    """Build a model, store it as a new version, and return it.

    `spec` is a TOML file, the name of a packaged example, or a mapping with a spec's keys. `jobs` defaults to all
    cores; `scheduler` is the address of a Dask cluster to use instead. The result depends on `seed` alone.
    A build that was interrupted resumes when it is run again.
    """
    loaded, opened = load_spec(spec), Store(store)
    journal, version = Journal(opened.prepare(loaded.spec.name)), 0
    emulators = _stored_emulators(opened, loaded.spec.name) if loaded.spec.emulator else []
    try:
        with build_context(seed, jobs, progress=progress, scheduler=scheduler) as context:
            version = opened.publish(build_bundle(loaded, replace(context, journal=journal, emulators=emulators)))
    finally:
        journal.close(finished=bool(version))
    return LoadedModel(opened, loaded.spec.name, version)
