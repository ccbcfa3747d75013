"""The packaged examples: every TOML file in this folder."""

import tomllib
from pathlib import Path

from rbcv_core.errors import SpecError, unknown

INTRODUCTORY = "fin"  # The demo prints a request for it, as the README does.
_FOLDER = Path(__file__).parent


def example_names() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def example_path(name: str) -> Path:
    if name not in example_names():
        raise SpecError(unknown("example", name, example_names()))
    return _FOLDER / f"{name}.toml"


def example_descriptions() -> dict[str, str]:
    texts = {name: example_path(name).read_text(encoding="utf-8") for name in example_names()}
    return {name: tomllib.loads(text)["description"] for name, text in texts.items()}
