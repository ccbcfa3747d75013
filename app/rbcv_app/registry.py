"""The models that the service has loaded."""

import logging

from rbcv_core.answering import Answerer
from rbcv_core.contract.catalogue import Catalogue, ModelInfo, ModelSummary, Unavailable
from rbcv_core.errors import RbcvError, UnknownModelError, unknown
from rbcv_core.storage.store import Store

_log = logging.getLogger("rbcv")


class Registry:
    def __init__(self, store: Store, *, allow_code: bool) -> None:
        self.store, self.allow_code = store, allow_code
        self.ready = False
        self.current: dict[str, Answerer] = {}
        self._unavailable: list[Unavailable] = []

    def refresh(self) -> None:
        """Load the newest good version of each model."""
        for name in self.store.names():
            for version in reversed(self.store.versions(name)):
                try:
                    self.current[name] = self._load(name, version)
                    break
                except RbcvError as error:
                    _log.error("cannot serve %s", error)
                    self._unavailable.append(Unavailable(name=name, version=version, reason=str(error)))
        self.ready = True

    def _load(self, name: str, version: int) -> Answerer:
        answerer = Answerer.open(self.store, name, version, allow_code=self.allow_code)
        answerer.warm()
        return answerer

    def get(self, name: str, version: int | None = None) -> Answerer:
        if name not in self.current:
            for entry in self._unavailable:
                if entry.name == name:
                    raise UnknownModelError(entry.reason)
            raise UnknownModelError(unknown("model", name, self.current))
        if version in (None, self.current[name].version):
            return self.current[name]
        return self._load(name, self.store.resolve(name, version))

    def info(self, name: str, version: int | None = None) -> ModelInfo:
        return self.get(name, version).info(self.store.versions(name))

    def catalogue(self) -> Catalogue:
        models = [ModelSummary(**dict(self.info(name))) for name in self.current]
        return Catalogue(models=models, unavailable=self._unavailable)
