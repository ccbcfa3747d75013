"""The store: STORE/NAME/VERSION/. A version is staged, renamed into place, and never changed."""

import errno
import os
import re
import shutil
import time
import uuid
from contextlib import suppress
from pathlib import Path

from rbcv_core.errors import BundleError, UnknownModelError, unknown
from rbcv_core.storage.bundle import ARRAYS, MANIFEST, Bundle, read_bundle, write_bundle

NAME_PATTERN = r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}"
_STAGING, _MARK = ".staging-", ".highest-"
_ABANDONED_SECONDS = 24 * 3600

StorePath = str | os.PathLike[str] | None


class Store:
    def __init__(self, path: StorePath = None) -> None:
        """Without a path: the RBCV_STORE variable, or else ./models_store."""
        self.path = Path(path or os.environ.get("RBCV_STORE") or "models_store").expanduser()
        if self.path.is_file():
            raise BundleError(f"the store {self.path} is a file, not a folder")

    def names(self) -> list[str]:
        return sorted(name for name in _entries(self.path) if self.versions(name))

    def versions(self, name: str) -> list[int]:
        """Ascending; empty for a name that is not stored."""
        if not isinstance(name, str) or not re.fullmatch(NAME_PATTERN, name):
            return []
        return sorted(int(entry) for entry in _entries(self.path / name) if re.fullmatch("[1-9][0-9]*", entry))

    def folder(self, name: str, version: int) -> Path:
        return self.path / name / str(version)

    def signature(self, name: str, version: int) -> object:
        """Changes whenever the version's files do."""
        try:
            found = [(self.folder(name, version) / file).stat() for file in (MANIFEST, ARRAYS)]
        except OSError:
            return None
        return [(status.st_size, status.st_mtime_ns, status.st_ino) for status in found]

    def resolve(self, name: str, version: int | None = None) -> int:
        """`version` if it is stored; without one, the newest."""
        versions = self.versions(name)
        if not versions:
            raise UnknownModelError(f"{self.path}: {unknown('model', name, self.names())}")
        if version is not None and version not in versions:
            raise UnknownModelError(f"model {name!r} has no version {version!r}; it has {versions}")
        return version or versions[-1]

    def read(self, name: str, version: int) -> Bundle:
        try:
            # The folder's name is the one that counts, so a model can be copied under another.
            return read_bundle(self.folder(name, version)).replaced(name=name)
        except BundleError as error:
            raise BundleError(f"{name} version {version}: {error}") from None

    def prepare(self, name: str) -> Path:
        """Make the model's folder, so that a build learns early if it cannot write."""
        parent = self.path / name
        try:
            parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise BundleError(f"cannot write to the store {self.path}: {error.strerror}") from None
        if not os.access(parent, os.W_OK):
            raise BundleError(f"cannot write to the store {self.path}: it is read-only")
        return parent

    def publish(self, bundle: Bundle) -> int:
        """Store the bundle as the next version, and return its number."""
        parent = self.prepare(bundle.name)
        staged = parent / f"{_STAGING}{uuid.uuid4().hex}"
        try:
            _remove_abandoned(parent)
            staged.mkdir()
            write_bundle(bundle, staged)
            _flush(staged)
            version = self._claim(bundle.name, staged)
            _flush(parent)
        except OSError as error:
            raise BundleError(f"cannot write to the store {self.path}: {error.strerror}") from None
        finally:
            shutil.rmtree(staged, ignore_errors=True)
        return version

    def _claim(self, name: str, staged: Path) -> int:
        parent = staged.parent
        # A rename onto a folder that holds files fails, so two builds cannot take one number.
        while True:
            marks = [int(entry[len(_MARK) :]) for entry in _entries(parent) if re.fullmatch(f"{_MARK}[0-9]+", entry)]
            version = max([0, *marks, *self.versions(name)]) + 1
            try:
                staged.rename(self.folder(name, version))
            except OSError as error:
                if error.errno not in (errno.EEXIST, errno.ENOTEMPTY):
                    raise
            else:
                # A removed version's number is never given out again, since callers may have pinned it.
                with suppress(OSError):
                    (parent / f"{_MARK}{version}").touch()
                    for mark in marks:
                        (parent / f"{_MARK}{mark}").unlink(missing_ok=True)
                return version


def _entries(folder: Path) -> list[str]:
    try:
        return [entry.name for entry in folder.iterdir()]
    except OSError:
        return []


def _remove_abandoned(parent: Path) -> None:
    """Clear what killed builds left behind."""
    for staged in parent.glob(f"{_STAGING}*"):
        try:
            abandoned = time.time() - staged.stat().st_mtime > _ABANDONED_SECONDS
        except FileNotFoundError:  # Another build has just published it.
            continue
        if abandoned:
            shutil.rmtree(staged, ignore_errors=True)


def _flush(folder: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
