"""The models that the service has loaded, kept in step with the store."""

import logging
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field

from cachetools import LRUCache

from rbcv_core import deadline
from rbcv_core.answering import Answerer
from rbcv_core.answering.overflow import NotFiniteError
from rbcv_core.contract.catalogue import Catalogue, Unavailable
from rbcv_core.errors import BundleError, RbcvError, UnknownModelError, unknown
from rbcv_core.estimation.intervals import compile_kernels
from rbcv_core.queries.table import KINDS
from rbcv_core.storage.store import Store

_log = logging.getLogger("rbcv")

_PINNED = 4  # older versions kept in memory
_RETRY_SECONDS = 30  # The cause of a failure may lie outside the bundle.


@dataclass(frozen=True)
class Loaded:
    answerer: Answerer
    signature: object  # of its files


@dataclass(frozen=True)
class _Failure:
    reason: str
    signature: object
    when: float = field(default_factory=time.monotonic)


def _warm(answerer: Answerer) -> None:
    """Compile kernels and fill caches as a first query would, but spend none of an external model's time."""
    compile_kernels()
    for kind in KINDS if answerer.bundle.model.cheap else ():
        for request in kind.warm_up(answerer):
            with suppress(NotFiniteError):  # Other outputs and parameters may still have answers.
                kind.ask(answerer, request)


class Registry:
    """One thread refreshes it while others read. A request keeps the model it started with."""

    def __init__(self, store: Store, *, allow_code: bool, patience: float) -> None:
        """`patience` is the seconds that an external model gets to show that it is unchanged."""
        self.store, self.allow_code, self.patience = store, allow_code, patience
        self._store_missing = False
        self.current: dict[str, Loaded] = {}
        self._versions: dict[str, list[int]] = {}
        self._failures: dict[tuple[str, int], _Failure] = {}
        self._pinned: LRUCache[tuple[str, int], Loaded] = LRUCache(_PINNED)
        self._pinning = threading.Lock()

    def refresh(self) -> None:
        """Serve the newest good version of each model. It is loaded and warmed before it replaces the old."""
        was_missing, self._store_missing = self._store_missing, not self.store.path.is_dir()
        if self._store_missing:  # Perhaps a mount has dropped: what is loaded keeps serving.
            if not was_missing:
                _log.warning("the store %s does not exist; watching for it", self.store.path.absolute())
            return
        self._versions = {name: versions for name in self.store.names() if (versions := self.store.versions(name))}
        for name in self.current.keys() - self._versions.keys():
            _log.info("no longer serving %s: it has left the store", name)
            self.current = {key: loaded for key, loaded in self.current.items() if key != name}
        for name, versions in self._versions.items():
            old = self.current.get(name)
            new = next(filter(None, (self._candidate(name, version, old) for version in reversed(versions))), None)
            if new and new is not old:
                _log.info("serving %s version %d", name, new.answerer.version)
                self.current = dict(sorted((self.current | {name: new}).items()))

    def _candidate(self, name: str, version: int, old: Loaded | None) -> Loaded | None:
        serving = old if old and old.answerer.version == version else None
        try:
            return self._load(name, version, serving)
        except BundleError:
            return serving  # Damage on the disk does not touch the copy in memory.

    def _load(self, name: str, version: int, known: Loaded | None) -> Loaded:
        key, signature = (name, version), self.store.signature(name, version)
        failure = self._failures.get(key)
        if known and known.signature == signature:
            return known
        if failure and failure.signature == signature and time.monotonic() - failure.when < _RETRY_SECONDS:
            raise BundleError(failure.reason)
        try:
            with deadline.until(time.monotonic() + self.patience):
                answerer = Answerer.open(self.store, name, version, allow_code=self.allow_code)
            _warm(answerer)
        except Exception as error:  # Whatever one bundle does, the others keep serving.
            reason = str(error) if isinstance(error, BundleError) else f"{name} version {version}: {error!r}"
            if not failure or failure.reason != reason:
                _log.error("cannot serve %s", reason, exc_info=not isinstance(error, RbcvError))
            self._failures[key] = _Failure(reason, signature)
            raise BundleError(reason) from None
        self._failures.pop(key, None)
        return Loaded(answerer, signature)

    def newest(self, name: str) -> Loaded:
        if loaded := self.current.get(name):
            return loaded
        for entry in reversed(self.unavailable()):
            if entry.name == name:
                raise BundleError(entry.reason)
        raise UnknownModelError(unknown("model", name, self.current))

    def pinned(self, name: str, version: int) -> Loaded:
        """May read the disk, so it is not for the event loop."""
        if version not in (versions := self.store.versions(name)):
            raise UnknownModelError(f"model {name!r} has no version {version}; it has {versions}")
        with self._pinning:
            loaded = self._pinned[name, version] = self._load(name, version, self._pinned.get((name, version)))
        return loaded

    def unavailable(self) -> list[Unavailable]:
        return [
            Unavailable(name=name, version=version, reason=failure.reason)
            for (name, version), failure in sorted(self._failures.copy().items())
            if version in self._versions.get(name, ())
        ]

    def versions(self, loaded: Loaded) -> list[int]:
        """Those of its model that can be served."""
        name, version = loaded.answerer.bundle.name, loaded.answerer.version
        good = {v for v in self._versions.get(name, ()) if (name, v) not in self._failures}
        return sorted(good | {version})

    def catalogue(self) -> Catalogue:
        models = [loaded.answerer.summary(self.versions(loaded)) for loaded in self.current.values()]
        return Catalogue(models=models, unavailable=self.unavailable())
