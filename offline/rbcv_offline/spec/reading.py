"""Finds and reads a spec: a TOML file, a packaged example, or a mapping."""

import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from rbcv_core.errors import SpecError, shown, unknown
from rbcv_core.text import LEGACY_ENCODING, decode
from rbcv_core.validation import faults
from rbcv_offline.examples import example_names, example_path
from rbcv_offline.spec.samples import with_samples
from rbcv_offline.spec.schema import Spec

MAX_BYTES = 1 << 20

SpecSource = str | os.PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class LoadedSpec:
    spec: Spec
    folder: Path  # what the spec's paths are relative to
    notes: list[str] = field(default_factory=list)


def load_spec(source: SpecSource) -> LoadedSpec:
    """A file wins over an example of the same name."""
    if isinstance(source, Mapping):
        return _loaded(source, "the spec", Path.cwd(), [])
    path = Path(source).expanduser()
    if not path.is_file():
        if str(source) in example_names():
            path = example_path(str(source))
        elif path.is_dir():
            raise SpecError(f"{source} is a folder; name the spec file in it")
        elif path.suffix or len(path.parts) > 1:
            raise SpecError(f"there is no file {source}")
        else:
            raise SpecError(
                f"there is no file {source}, and it is an {unknown('example', source, example_names())}. "
                "For a model of your own, name its spec file"
            )
    text, assumed = _read(path)
    notes = [f"{path.name} is not UTF-8, so it was read as {LEGACY_ENCODING}; check its labels"] * assumed
    return _loaded(_parse(text, path), path.name, path.resolve().parent, notes)


def _read(path: Path) -> tuple[str, bool]:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise SpecError(f"{path.name}: a spec may have at most {MAX_BYTES} bytes")
        return decode(path.read_bytes())
    except OSError as error:
        raise SpecError(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise SpecError(f"cannot read {path}: {error}") from None


def _parse(text: str, path: Path) -> dict[str, Any]:
    text = text.replace("\xa0", " ")  # Text pasted from a web page has no-break spaces.
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise SpecError(f"{path.name}: it is nested too deeply") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        hint = ""
        if re.search("[\u2018\u2019\u201c\u201d\u2212\u2013]", line):
            hint = ". Replace its typographic quotes or dashes with plain ones"
        elif not line.partition("=")[0].isascii():
            hint = '. Put a name that is not plain ASCII in quotes, as in "\u03c3" = 1'
        elif re.search(r"=\s*-?\d+,\d", line):
            hint = ". Write decimals with a point"
        raise SpecError(f"{path.name} is not valid TOML: {error}{': ' + shown(line) if line else ''}{hint}") from None


def _loaded(data: Mapping[str, Any], label: str, folder: Path, notes: list[str]) -> LoadedSpec:
    try:
        spec = Spec.model_validate(data)
    except ValidationError as error:
        raise SpecError("\n".join(f"{label}: {fault}" for fault in faults(error, data)[:10])) from None
    spec = with_samples(spec, folder, notes)
    spec.space.check()
    return LoadedSpec(spec, folder, notes)
