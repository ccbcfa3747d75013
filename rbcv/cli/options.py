"""Arguments and flags that several commands share."""

from pathlib import Path
from typing import Annotated, Any, get_args

from typer import Argument, Option

from rbcv.cli.output import echo
from rbcv_core.contract.names import StatisticName
from rbcv_core.errors import QueryError, RbcvError, shown
from rbcv_core.text import number_or_text

Store = Annotated[Path | None, Option(help="The store's folder. [default: RBCV_STORE, or ./models_store]")]
Spec = Annotated[str, Argument(metavar="SPEC.toml|EXAMPLE", help="A spec file, or a packaged example.")]
Jobs = Annotated[int | None, Option(min=1, help="Parallel jobs. [default: all cores]")]
BuildSeed = Annotated[int, Option(min=0, help="The same seed gives the same result.")]

Name = Annotated[str, Argument(help="A stored model.")]
Settings = Annotated[
    list[str] | None,
    Argument(metavar="[NAME=VALUE]...", help="Parameters. Commas separate a vector's entries."),
]
Output = Annotated[str | None, Option(help="An output, or an entry such as curve[3]. [default: the model's first]")]
Statistic = Annotated[str, Option(help=" or ".join(", ".join(get_args(StatisticName)).rsplit(", ", 1)) + ".")]
Above = Annotated[float | None, Option(help="For a probability: that of a value above this.")]
Below = Annotated[float | None, Option(help="For a probability: that of a value below this; with --above, between.")]
Level = Annotated[float | None, Option(help="For a quantile or cvar: the probability at or below the quantile.")]
Tail = Annotated[str | None, Option(help="For cvar: upper or lower. [default: upper]")]
Guarantee = Annotated[
    str, Option(help="calibrated; or proved, which is wider, holds at any sample size, and for a moment needs bounds.")
]
Confidence = Annotated[float, Option(help="The probability that the interval holds.")]
RelTol = Annotated[float | None, Option(help="The half-width to reach, relative to the estimate.")]
AbsTol = Annotated[float | None, Option(help="The half-width to reach.")]
MaxSamples = Annotated[
    int | None, Option(parser=number_or_text, metavar="COUNT", help="The most model evaluations for one answer.")
]
Runs = Annotated[int | None, Option(help="With an emulator: run the real model so often, for an ordinary interval.")]
QuerySeed = Annotated[int | None, Option(help="Use fresh draws from this seed.")]
Version = Annotated[int | None, Option(help="The model's version. [default: the newest]")]
Json = Annotated[bool, Option("--json", help="Print JSON, as the service does.")]


def pairs(settings: list[str] | None) -> dict[str, str]:
    """Split each NAME=VALUE."""
    found: dict[str, str] = {}
    for setting in settings or []:
        name, equals, value = setting.partition("=")
        if not equals:
            raise QueryError(f"write a parameter as NAME=VALUE, with no spaces; got {shown(setting)}")
        if name in found:
            raise QueryError(f"{name} is given twice", name, value)
        found[name] = value
    return found


def parameters(settings: list[str] | None) -> dict[str, Any]:
    return {name: number_or_text(value) for name, value in pairs(settings).items()}


def statistic(
    name: str, above: float | None, below: float | None, level: float | None, tail: str | None
) -> dict[str, Any]:
    """The keywords that these flags stand for."""
    return {"statistic": name, "above": above, "below": below, "level": level, "tail": tail}


def write(path: Path, text: str) -> Path:
    try:
        if str(path) in ("/dev/stdout", "/dev/fd/1"):  # That descriptor now leads to standard error.
            echo(text, end="")
        else:
            path.write_text(text, encoding="utf-8", newline="")
    except OSError as error:
        raise RbcvError(f"cannot write {path}: {error.strerror}") from None
    return path
