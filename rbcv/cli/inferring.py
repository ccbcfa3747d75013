"""rbcv mmse, and the flags that give observations."""

import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import rbcv
from rbcv.cli import options
from rbcv_core.errors import QueryError
from rbcv_core.text import number_or_text

if TYPE_CHECKING:
    from rbcv._loading import LoadedModel

Target = Annotated[str | None, Option(help="An output, a random input, or an entry such as z[0].")]
Files = Annotated[list[Path] | None, Option("--observations", help="A CSV, TSV or xlsx file; repeat it for more.")]
Values = Annotated[list[str] | None, Option(help="Measured values, separated by commas; or repeat it.")]
Observed = Annotated[str | None, Option(help="The output that was measured, if no file's header says.")]
NoiseStd = Annotated[float | None, Option(help="Of the measurements, if no file's column gives it.")]
At = Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="A setting of the measurements; repeat for more.")]
Column = Annotated[str | None, Option(help="The header of a file's column of values.")]
Decimal = Annotated[str | None, Option(help="A file's decimal mark: '.' or ','.")]
Sheet = Annotated[str | None, Option(help="The sheet of an xlsx file.")]


def groups(
    model: "LoadedModel", files: list[Path] | None, values: list[str] | None, **how: Any
) -> list[dict[str, Any]]:
    """The observation groups that the flags give. `how` holds the arguments of `read_observations`."""
    if not files and not values:
        raise QueryError("give the measurements with --observations FILE or --values 1.2,3.4")
    for flag in ("column", "decimal", "sheet"):
        if how[flag] is not None and not files:
            raise QueryError(f"--{flag} is for a file given with --observations; --values takes decimal points")
    found = []
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always", UserWarning)
        for path in files or []:
            found += model.read_observations(path, **how)
    for note in notes:
        print(f"note: {note.message}", file=sys.stderr)
    if values:
        typed = number_or_text(",".join(values))
        shared = {key: how[key] for key in ("output", "noise_std", "at")}
        found.append({"values": typed if isinstance(typed, list) else [typed], **shared})
    return found


def mmse(
    name: options.Name,
    settings: options.Settings = None,
    target: Target = None,
    statistic: Annotated[str, Option(help="mean, probability, quantile or cvar.")] = "mean",
    above: options.Above = None,
    below: options.Below = None,
    level: options.Level = None,
    tail: options.Tail = None,
    observations: Files = None,
    values: Values = None,
    observed: Observed = None,
    noise_std: NoiseStd = None,
    at: At = None,
    column: Column = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    bandwidth: Annotated[float | None, Option(help="For a simulated likelihood.")] = None,
    cutoff: Annotated[float | None, Option(help="For a simulated likelihood.")] = None,
    credible_probability: Annotated[float, Option(help="Of the estimated credible range.")] = 0.95,
    confidence: options.Confidence = 0.95,
    rel_tol: options.RelTol = None,
    abs_tol: options.AbsTol = None,
    max_samples: options.MaxSamples = None,
    seed: options.QuerySeed = None,
    version: options.Version = None,
    store: options.Store = None,
    as_json: options.Json = False,
) -> None:
    """Estimate a posterior mean, probability, quantile or CVaR from measurements."""
    from rbcv_core.contract.display import describe
    from rbcv_core.contract.posteriors import MmseAnswers

    model = rbcv.load(name, store, version=version)
    layout = {"column": column, "decimal": decimal, "sheet": sheet}
    given = groups(
        model, observations, values, output=observed, noise_std=noise_std, at=options.parameters(at), **layout
    )
    found = model.mmse(
        options.parameters(settings),
        observations=[group | {"bandwidth": bandwidth, "cutoff": cutoff} for group in given],
        target=target,
        **options.statistic(statistic, above, below, level, tail),
        credible_probability=credible_probability,
        confidence=confidence,
        rel_tol=rel_tol,
        abs_tol=abs_tol,
        max_samples=max_samples,
        seed=seed,
    )
    if as_json:
        print((MmseAnswers(results=found) if isinstance(found, list) else found).model_dump_json(indent=2))
        return
    for answer in found if isinstance(found, list) else [found]:
        credible = answer.estimated_credible_range
        print(*describe(answer), sep="\n")
        print(f"  posterior standard deviation {answer.posterior_std:.3g}", end="; ")
        print(f"estimated {100 * credible.probability:g}% credible range {credible.low:.6g} to {credible.high:.6g}")
