"""Queries a stored model in this process."""

from rbcv._methods import Queries
from rbcv_core.answering import Answerer
from rbcv_core.contract.catalogue import ModelInfo
from rbcv_core.queries.kind import QueryKind, Reply, Request
from rbcv_core.storage.store import Store, StorePath


class LoadedModel(Queries):
    """A stored model. Get one from `rbcv.load` or `rbcv.build`; any number of threads may share it."""

    def __init__(self, store: Store, name: str, version: int, *, allow_code: bool = True) -> None:
        self.name = name
        self.version = version
        self._store = store
        self._allow_code = allow_code
        self._answerers: dict[int, Answerer] = {}
        self._at(version)

    def __repr__(self) -> str:
        return f"<rbcv model {self.name!r}, version {self.version}>"

    @property
    def info(self) -> ModelInfo:
        return self._at(None).info(self._store.versions(self.name))

    def report(self) -> str:
        """One self-contained HTML page: how the build converged, and what it buys over plain Monte Carlo."""
        from rbcv_app.report import report_page

        return report_page(self._at(None), self.info)

    def _at(self, version: int | None) -> Answerer:
        version = version or self.version
        if version not in self._answerers:
            self._store.resolve(self.name, version)
            self._answerers[version] = Answerer.open(self._store, self.name, version, allow_code=self._allow_code)
        return self._answerers[version]

    def _answer(self, kind: QueryKind[Request, Reply], request: Request) -> Reply:
        return kind.ask(self._at(request.version), request)


def load(name: str, store: StorePath = None, *, version: int | None = None, allow_code: bool = True) -> LoadedModel:
    """Open a stored model, by default its newest version.

    `store` defaults to the RBCV_STORE variable, or else ./models_store. A `python`, `command` or `umbridge` model runs
    the code or calls the server that its spec named: pass `allow_code=False` for a store that you do not trust.
    """
    opened = Store(store)
    return LoadedModel(opened, name, opened.resolve(name, version), allow_code=allow_code)
