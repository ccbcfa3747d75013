"""A model that is a program: each sample fills its input files, runs it in a fresh folder, and reads what it wrote."""

import functools
import hashlib
import os
import shutil
import tempfile
import threading
from functools import cached_property
from pathlib import Path
from typing import Literal, Self

import numpy as np

from rbcv_core.errors import BundleError, EvaluationError
from rbcv_core.external.base import ExternalModel, Run
from rbcv_core.external.extraction import Extraction
from rbcv_core.external.parallel import Pool
from rbcv_core.external.process import Process
from rbcv_core.external.templates import FileTemplate, Template
from rbcv_core.models.base import Entries
from rbcv_core.records import Floats, Integers
from rbcv_core.text import decode

_Outcomes = dict[bytes, list[float] | EvaluationError]  # by sample


def checksum(path: Path) -> str:
    """Cheap enough to ask before every run: a file is read again only after it was touched."""
    status = path.stat()
    return _checksum(path, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


@functools.lru_cache(1 << 16)
def _checksum(path: Path, *_: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def find_program(name: str, folder: Path) -> Path | None:
    """A bare name is sought on PATH and then in `folder`; any other path is relative to `folder`."""
    found = (Path(name).name == name and shutil.which(name)) or shutil.which(folder / name)
    return Path(found).absolute() if found else None


class CommandModel(ExternalModel):
    """It holds paths and checksums, but no file's content, and touches no file until it is run or checked."""

    kind: Literal["command"] = "command"
    folder: str  # what the sources' paths are relative to
    command: list[str]
    templates: dict[str, str]  # each source, by its path in the run's folder
    files: dict[str, str]  # the same for what is copied
    checksums: dict[str, str]  # by source
    program_checksum: str | None  # None if the program is one of the run's own files
    delimiters: tuple[str, str]
    variables: list[str]  # the parameters and inputs that the placeholders use
    extractions: dict[str, Extraction]
    stdin: str | None
    environment: dict[str, str]
    timeout: float
    concurrency: int | None  # None: the cores of the machine that runs it
    keep_failed: bool

    @cached_property
    def _home(self) -> Path:
        """Where the sources are: as at the build, or else in the working directory."""
        for folder in (Path(self.folder), Path.cwd()):
            if folder.is_dir() and all((folder / source).is_file() for source in self.checksums):
                return folder
        missing = next(source for source in self.checksums if not Path(self.folder, source).is_file())
        raise BundleError(f"cannot find {missing} in {self.folder} or in the working directory")

    @cached_property
    def _program(self) -> Path:
        if not (found := find_program(self.command[0], self._home)):
            raise BundleError(f"cannot find the program {self.command[0]} on PATH or in {self._home}")
        return found

    @cached_property
    def decks(self) -> dict[str, FileTemplate]:
        return {
            name: FileTemplate((self._home / source).read_bytes(), self.space.scope, self.delimiters, source)
            for name, source in self.templates.items()
        }

    @cached_property
    def arguments(self) -> list[Template]:
        return [Template(text, self.space.scope, self.delimiters, "model.command") for text in self.command[1:]]

    @cached_property
    def _threads(self) -> int:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return self.concurrency or cores or 1

    @cached_property
    def _pool(self) -> Pool:
        return Pool(self._threads)

    @property
    def own_concurrency(self) -> int | None:
        return self._threads if self._threads > 1 else None

    def for_one_job(self) -> Self:
        return self.replaced(concurrency=1)

    def columns(self, entries: Entries) -> Integers:
        return self.space.columns_of(self.variables)

    def _require_same_files(self) -> None:
        expected = {self._home / source: known for source, known in self.checksums.items()}
        for path, known in (
            expected | ({self._program: self.program_checksum} if self.program_checksum else {})
        ).items():
            try:
                if checksum(path) != known:
                    raise BundleError(f"the model has changed since the build: {path} differs; build it again")
            except OSError as error:
                raise BundleError(f"cannot read {path}: {error.strerror}") from None

    def run(self, parameters: Floats, draws: Floats) -> Floats:
        return self._run({}, parameters, draws)

    def recalling(self) -> Run:
        return functools.partial(self._run, {})

    def _run(self, known: _Outcomes, parameters: Floats, draws: Floats) -> Floats:
        stop = threading.Event()

        def one(sample: int) -> list[float]:
            row, draw = parameters[[sample % len(parameters)]], draws[[sample]]
            if (key := row.tobytes() + draw.tobytes()) not in known:
                try:
                    known[key] = self._evaluate(row, draw, stop)
                except EvaluationError as error:
                    if stop.is_set():  # It is no fault of this sample.
                        raise
                    known[key] = error
            if isinstance(outcome := known[key], EvaluationError):
                raise outcome
            return outcome

        try:
            return np.array(self._pool.map(one, len(draws))).reshape(len(draws), len(self.by_label))
        finally:
            stop.set()  # After a failure, a deadline or Ctrl-C, this ends the runs in flight.

    @np.errstate(all="ignore")
    def _evaluate(self, parameters: Floats, draws: Floats, stop: threading.Event) -> list[float]:
        self._require_same_files()
        values = self.space.values(parameters, draws, self.variables)
        folder, keep = Path(tempfile.mkdtemp(prefix="rbcv-run-")), False
        process = Process(folder)
        try:
            self._lay_out(process.folder, values)
            program = self._program if self.program_checksum else process.folder / self.command[0]
            arguments = [str(program), *(argument.fill(values) for argument in self.arguments)]
            process.run(arguments, self.stdin, self.environment, self.timeout, stop)
            return self._read(process)
        except (ValueError, OSError) as error:
            keep = self.keep_failed and not stop.is_set()
            reason = f"{self.command[0]}: {error}{f'. Its files are kept in {folder}' * keep}{process.last_words()}"
            raise self.failure(reason, parameters, draws, 0) from None
        finally:
            if not keep:
                shutil.rmtree(folder, ignore_errors=True)

    def _lay_out(self, folder: Path, values: dict[str, Floats]) -> None:
        for name in (*self.files, *self.templates, *(where.file or "stdout" for where in self.extractions.values())):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        for name, source in self.files.items():
            if source in self.checksums:
                shutil.copy(self._home / source, folder / name)
            else:
                (folder / name).mkdir(exist_ok=True)
        for name, deck in self.decks.items():
            (folder / name).write_bytes(deck.content(values))
            shutil.copymode(self._home / self.templates[name], folder / name)

    def _read(self, process: Process) -> list[float]:
        texts, row = dict[str | None, str](), list[float]()
        for name, size in self.widths.items():
            where = self.extractions[name]
            path = process.folder / where.file if where.file else process.stdout
            if not path.is_file():
                there = ", ".join(sorted(file.name for file in path.parent.glob("*"))) or "nothing"
                raise ValueError(f"it wrote no {where.file}; the folder holds {there:.300}")
            try:
                if where.file not in texts:
                    texts[where.file] = decode(path.read_bytes())[0]
                row += where.read(texts[where.file], name, size)
            except ValueError as error:
                raise ValueError(f"cannot read {name!r} from {where.file or 'its stdout'}: {error}") from None
        return row
