"""A user's program, run once for each sample."""

import os
import re
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, StrictBool, StrictInt, field_validator, model_validator

from rbcv_core.contract.variables import Output
from rbcv_core.errors import SpecError
from rbcv_core.external.base import ExternalModel
from rbcv_core.external.command import CommandModel, checksum, find_program
from rbcv_core.external.extraction import Extraction
from rbcv_core.validation import Count, Positive, invalid
from rbcv_core.variables.space import Space
from rbcv_offline.external.budget import Defaults
from rbcv_offline.kinds.external import ExternalKind, array_sizes, ignored_variables

_FULL_DIGITS = 12  # Rounding to fewer can show in an interval, or in a difference quotient.
_COUNTS_BELOW = 1e5  # Larger whole numbers are also what six digits of a real one look like.

Text = Annotated[str, Field(min_length=1, pattern=r"^[^\x00]*$")]


def _leaves(path: str) -> bool:
    return Path(path).is_absolute() or ".." in Path(path).parts


def _inside(path: str) -> str:
    if _leaves(path):
        raise ValueError("should be a path inside the run's folder")
    return Path(path).as_posix()


class CommandOutput(Output):
    file: Text | None = None
    """The file that the program writes it to, in the run's folder. Without it, the standard output."""
    key: Text | None = None
    """Its path in JSON, such as `results.stress` or `steps[-1].energy`."""
    column: Text | Annotated[StrictInt, Field(ge=0)] | None = None
    """Its column in CSV or another table: the header, or the position from 0."""
    pattern: Text | None = None
    """A regular expression. Its groups hold the numbers; if it has none, they follow it."""
    index: StrictInt | None = None
    """Its first entry among the values found, from 0; -1 is the last. Without it, exactly `size` must be found."""
    decimal: Literal[".", ","] = "."
    """The decimal mark that the program writes."""

    @field_validator("file")
    @classmethod
    def _in_the_run(cls, path: str | None) -> str | None:
        return path and _inside(path)

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if len(given := [key for key in ("key", "column", "pattern") if getattr(self, key) is not None]) > 1:
            raise invalid(f"give only one of {' and '.join(given)}")
        try:
            re.compile(self.pattern or "")
        except re.error as error:
            raise invalid(f"is not a regular expression: {error}", "pattern") from None
        return self


class CommandKind(ExternalKind):
    errors_depend_on_batch: ClassVar[bool] = False

    kind: Literal["command"]
    """A program gives the outputs."""
    command: Annotated[list[Annotated[str, Field(pattern=r"^[^\x00]*$")]], Field(min_length=1)]
    """The program and its arguments, which may hold placeholders. No shell reads them."""
    templates: dict[Text, Text] = Field(default_factory=dict)
    """Input files with placeholders, relative to the spec: a list, or a table by their names in the run's folder."""
    files: dict[Text, Text] = Field(default_factory=dict)
    """Files and folders to copy as they are, given as `templates` are."""
    delimiters: Annotated[list[str], Field(min_length=2, max_length=2)] = Field(default=["{{", "}}"])
    """What opens and what closes a placeholder. If the second is empty, a placeholder is a bare name."""
    stdin: Text | None = None
    """One of the templates or files, by its name in the run's folder, to give the program as its standard input."""
    environment: dict[Annotated[str, Field(pattern=r"^[^=\x00]+$")], str] = Field(default_factory=dict)
    """Variables to set for the program, beside those that it inherits."""
    outputs: Annotated[dict[str, CommandOutput], Field(min_length=1)]
    """By name: where the program writes each. A list of names reads them from JSON or a table on standard output."""
    timeout: Positive = 3600.0
    """Seconds for one run."""
    concurrency: Annotated[Count, Field(le=1024)] | None = None
    """Runs at a time for queries, in each process; by default one for each core. A build follows `--jobs`."""
    keep_failed: StrictBool = False
    """Keep the folder of a run that fails, and name it in the error."""

    @field_validator("command", mode="before")
    @classmethod
    def _no_shell(cls, data: Any) -> Any:
        if isinstance(data, str):
            raise ValueError('should be a list such as ["solver", "-i", "deck.in"], since no shell splits it')
        return data

    @field_validator("templates", "files", mode="before", json_schema_input_type=dict[str, str] | list[str])
    @classmethod
    def _by_name(cls, data: Any) -> Any:
        if not isinstance(data, list) or not all(isinstance(path, str) for path in data):
            return data
        named = {Path(path).name if _leaves(path) else path: path for path in data}
        if len(named) < len(set(data)):
            raise ValueError("two of them have one name; write a table of name = path")
        return named

    @field_validator("templates", "files")
    @classmethod
    def _in_the_run(cls, sources: dict[str, str]) -> dict[str, str]:
        return {_inside(name): source for name, source in sources.items()}

    @field_validator("outputs", mode="before", json_schema_input_type=dict[str, CommandOutput] | list[str])
    @classmethod
    def _bare_names(cls, data: Any) -> Any:
        return {str(name): {} for name in data} if isinstance(data, list) else data

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.delimiters[0]:
            raise invalid("the first may not be empty", "delimiters")
        for name, output in self.outputs.items():
            if output.file in self.templates:
                raise invalid(
                    "is a template, so it would be there even if the program wrote none", f"outputs.{name}.file"
                )
        return self

    @property
    def defaults(self) -> Defaults:
        return Defaults(20_000, 5_000, 1024)

    def locate(self, space: Space, folder: Path) -> CommandModel:
        for source in self.templates.values():
            if not (folder / source).is_file():
                raise SpecError(f"model.templates: there is no file {folder / source}")
        files = self._copied(folder)
        sources, stdin = files | self.templates, self.stdin and Path(self.stdin).as_posix()
        if stdin and stdin not in sources:
            raise SpecError(f"model.stdin: {stdin} is not among model.templates or model.files")
        try:
            model = CommandModel(
                space=space,
                outputs=list(self.outputs),
                array_sizes=array_sizes(self.outputs),
                folder=str(folder),
                files=files,
                checksums={path: checksum(folder / path) for path in sources.values() if not (folder / path).is_dir()},
                program_checksum=self._program_checksum(folder, sources),
                variables=[],
                extractions={
                    name: Extraction(**output.model_dump(include=set(Extraction.model_fields)))
                    for name, output in self.outputs.items()
                },
                stdin=stdin,
                **self.model_dump(
                    include={
                        "command",
                        "templates",
                        "delimiters",
                        "environment",
                        "timeout",
                        "concurrency",
                        "keep_failed",
                    }
                ),
            )
        except OSError as error:
            raise SpecError(f"model: cannot read {error.filename}: {error.strerror}") from None
        used = {name for template in (*model.decks.values(), *model.arguments) for name in template.names}
        if ignored := ignored_variables(space, used):
            raise SpecError(
                f"model: no template or argument uses {ignored[0]!r}, which the spec declares; "
                f"write {ignored[0].join(self.delimiters)} where its value belongs"
            )
        return model.replaced(variables=sorted(used))

    def _copied(self, folder: Path) -> dict[str, str]:
        """Every file and folder to copy. An output file of an earlier run is not, or it could be read as this run's."""
        found = dict(self.files)
        for name, source in self.files.items():
            if not (root := folder / source).exists():
                raise SpecError(f"model.files: there is no file or folder {root}")
            for parent, folders, files in os.walk(root, followlinks=True):
                for path in sorted(Path(parent, child).relative_to(root) for child in folders + files):
                    found[(name / path).as_posix()] = (source / path).as_posix()
        left_out = {*self.templates, *(output.file for output in self.outputs.values())}
        return {name: source for name, source in sorted(found.items()) if name not in left_out}

    def _program_checksum(self, folder: Path, sources: dict[str, str]) -> str | None:
        name = self.command[0]
        own = sources.get(Path(name).as_posix())
        if program := find_program(str(folder / own) if own else name, folder):
            return None if own else checksum(program)
        if (path := folder / (own or name)).is_file():
            raise SpecError(f"model.command: {path} is not executable; use chmod +x, or name its interpreter first")
        hint = "; give each argument as an item of its own" * (" " in name)
        raise SpecError(f"model.command: there is no program {name!r} on PATH or in {folder}{hint}")

    def connect(self, space: Space, folder: Path, *, batches: bool = True) -> tuple[ExternalModel, float]:
        model, seconds = super().connect(space, folder, batches=batches)
        if model.fingerprint and not (self.rel_tol or self.abs_tol):
            for name, entries in model.output_entries.items():
                columns = [model.by_label[label].column for label in entries]
                _require_digits(name, model.fingerprint.values[:, columns].ravel().tolist())
        return model, seconds


def _require_digits(output: str, values: list[float]) -> None:
    """Rounding is an error that no draw shows: where it hides all variation, an interval would have no width."""
    if all(value.is_integer() and abs(value) < _COUNTS_BELOW for value in values):
        return
    written = [Decimal(repr(value)).normalize().as_tuple() for value in values if value]
    if (digits := max(len(number.digits) for number in written)) < _FULL_DIGITS:
        unit = 10.0 ** min(int(number.exponent) for number in written)
        raise SpecError(
            f"model.outputs.{output}: the program writes only about {digits} digits, as in {max(values, key=abs)!r}. "
            f"Make it write {_FULL_DIGITS} or more, or state the rounding: model.rel_tol = {5 * 10.0**-digits:.0e}, or "
            f"model.abs_tol = {unit / 2:.0e} if it writes a fixed number of decimals. If the values are exact, state "
            "model.rel_tol = 1e-15"
        )
