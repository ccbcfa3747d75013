"""Finds and imports a user's function, and notices when its files change."""

import hashlib
import importlib
import sys
import threading
import types
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rbcv_core.errors import BundleError, unknown
from rbcv_core.records import Record

_importing = threading.RLock()
_functions: dict[str, Callable[..., Any]] = {}


def _checksum(path: Path) -> str:
    return hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).hexdigest()


class Code(Record):
    """`source` is a file's path within `folder`, or a module's name."""

    folder: str
    source: str
    function: str
    checksums: dict[str, str]  # the source and the modules that it imports from its own folder, by relative path

    @classmethod
    def located(cls, folder: Path, reference: str) -> "Code":
        """Import `file.py:function` or `module:function` afresh, and record its files."""
        source, _, function = reference.rpartition(":")
        if source.endswith(".py"):
            folder, source = (folder / source).resolve().parent, Path(source).name
        code = cls(folder=str(folder), source=source, function=function, checksums={})
        with _importing:
            module, found, own = code._import(folder)
            root = code._root(module)
            files = {Path(module.__file__ or ""), *own}
            inside = sorted(path for path in files if path.is_relative_to(root) and path.is_file())
            code = code.replaced(checksums={path.relative_to(root).as_posix(): _checksum(path) for path in inside})
            _functions[code.model_dump_json()] = found
        return code

    def load(self) -> Callable[..., Any]:
        """The function, once its files are seen to be those of the build."""
        with _importing:
            if (key := self.model_dump_json()) not in _functions:
                _functions[key] = self._import(self.checked_folder())[1]
            return _functions[key]

    def checked_folder(self) -> Path:
        """Where the files are: as at the build, or else on Python's path."""
        folders = [Path(self.folder), *map(Path, sys.path)]
        folder = next((f for f in folders if all((f / name).is_file() for name in self.checksums)), None)
        if folder is None:
            raise BundleError(f"cannot find {', '.join(self.checksums)} in {self.folder} or on PYTHONPATH")
        for name, checksum in self.checksums.items():
            if _checksum(folder / name) != checksum:
                raise BundleError(f"the code has changed since the build: {folder / name} differs; build it again")
        return folder

    def _root(self, module: types.ModuleType) -> Path:
        path = Path(module.__file__ or self.folder)
        depth = 0 if self.source.endswith(".py") else self.source.count(".") + (path.name == "__init__.py")
        return path.parents[depth]

    def _import(self, folder: Path) -> tuple[types.ModuleType, Callable[..., Any], list[Path]]:
        try:
            with _first_on_path(folder) as own:
                module = _run_file(folder / self.source) if self.source.endswith(".py") else _module(self.source)
        except (Exception, SystemExit) as error:
            raise BundleError(f"cannot import {self.source}: {type(error).__name__}: {error}") from error
        found = getattr(module, self.function, None)
        if not callable(found):
            defined = [name for name, value in vars(module).items() if callable(value) and not name.startswith("_")]
            raise BundleError(f"{self.source}: {unknown('function', self.function, defined)}")
        return module, found, own


def _module(name: str) -> types.ModuleType:
    importlib.invalidate_caches()
    return importlib.import_module(name)


def _run_file(path: Path) -> types.ModuleType:
    # Under a name of its own, since many users' files are called model.py.
    module = types.ModuleType(f"_rbcv_model_{_checksum(path)[:16]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module


@contextmanager
def _first_on_path(folder: Path) -> Iterator[list[Path]]:
    """Fills the list with the files of the folder's own modules, and then forgets those modules and the folder.

    Another model may have modules of the same names, and must never get these.
    """
    before, writing, files = set(sys.modules), sys.dont_write_bytecode, list[Path]()
    sys.path.insert(0, str(folder))
    sys.dont_write_bytecode = True  # Cached bytecode hides an edit made within the same second.
    try:
        yield files
    finally:
        sys.dont_write_bytecode = writing
        sys.path.remove(str(folder))
        for name in set(sys.modules) - before:
            own = folder / name.partition(".")[0]
            file = Path(getattr(sys.modules[name], "__file__", None) or "/")
            if file == own.with_suffix(".py") or file.is_relative_to(own):
                files.append(file)
                del sys.modules[name]
