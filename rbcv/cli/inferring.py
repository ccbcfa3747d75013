"""rbcv mmse, rbcv posterior, and the flags that give observations."""

import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import rbcv
from rbcv.cli import options
from rbcv.cli.output import echo
from rbcv_core.errors import QueryError
from rbcv_core.text import number_or_text

if TYPE_CHECKING:
    from rbcv._loading import LoadedModel
    from rbcv_core.queries.posterior import Posterior

Target = Annotated[str | None, Option(help="An output, a random input, or an entry such as z[0].")]
Files = Annotated[list[Path] | None, Option("--observations", help="A CSV, TSV or xlsx file; repeat it for more.")]
Values = Annotated[list[str] | None, Option(help="Measured values, separated by commas; or repeat it.")]
Observed = Annotated[str | None, Option(help="The output that was measured, if no file's header says.")]
NoiseStd = Annotated[
    str | None,
    Option(metavar="NUMBER|NAME", help="Of the measurements, if no file's column gives it; or an input or parameter."),
]
Noise = Annotated[str | None, Option(help="gaussian, or student_t with --dof, for outliers. [default: gaussian]")]
Dof = Annotated[float | None, Option(help="The degrees of freedom of student_t noise.")]
Bandwidth = Annotated[float | None, Option(help="For a simulated likelihood.")]
At = Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="A setting of the measurements; repeat for more.")]
Column = Annotated[str | None, Option(help="The header of a file's column of values.")]
Decimal = Annotated[str | None, Option(help="A file's decimal mark: '.' or ','.")]
Sheet = Annotated[str | None, Option(help="The sheet of an xlsx file.")]

_LAYOUT = ("column", "decimal", "sheet")
_SHOWN_COLUMNS = 12  # of a table of correlations


def groups(
    model: "LoadedModel", files: list[Path] | None, values: list[str] | None, **how: Any
) -> list[dict[str, Any]]:
    """The observation groups that the flags give. `how` holds the arguments of `read_observations`."""
    if not files and not values:
        raise QueryError("give the measurements with --observations FILE or --values 1.2,3.4")
    for flag in _LAYOUT:
        if how[flag] is not None and not files:
            raise QueryError(f"--{flag} is for a file given with --observations; --values takes decimal points")
    found, how["noise_std"] = [], how["noise_std"] and number_or_text(how["noise_std"])
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always", UserWarning)
        for path in files or []:
            found += model.read_observations(path, **how)
    for note in notes:
        print(f"note: {note.message}", file=sys.stderr)
    if values:
        typed = number_or_text(",".join(values))
        shared = {key: value for key, value in how.items() if key not in _LAYOUT}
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
    noise: Noise = None,
    dof: Dof = None,
    at: At = None,
    column: Column = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    bandwidth: Bandwidth = None,
    cutoff: Bandwidth = None,
    evidence: Annotated[bool, Option("--evidence", help="Also estimate the log evidence.")] = False,
    credible_probability: Annotated[float, Option(help="Of the estimated credible range.")] = 0.95,
    confidence: options.Confidence = 0.95,
    rel_tol: options.RelTol = None,
    abs_tol: options.AbsTol = None,
    max_samples: options.MaxSamples = None,
    runs: options.Runs = None,
    seed: options.QuerySeed = None,
    version: options.Version = None,
    store: options.Store = None,
    as_json: options.Json = False,
) -> None:
    """Estimate a posterior mean, probability, quantile or CVaR from measurements."""
    from rbcv_core.contract.display import caveats, describe, with_error
    from rbcv_core.contract.posteriors import MmseAnswers

    model = rbcv.load(name, store, version=version)
    how = {"noise_std": noise_std, "noise": noise, "dof": dof, "column": column, "decimal": decimal, "sheet": sheet}
    given = groups(model, observations, values, output=observed, at=options.parameters(at), **how)
    found = model.mmse(
        options.parameters(settings),
        observations=[group | {"bandwidth": bandwidth, "cutoff": cutoff} for group in given],
        target=target,
        **options.statistic(statistic, above, below, level, tail),
        credible_probability=credible_probability,
        evidence=evidence,
        confidence=confidence,
        rel_tol=rel_tol,
        abs_tol=abs_tol,
        max_samples=max_samples,
        runs=runs,
        seed=seed,
    )
    if as_json:
        echo((MmseAnswers(results=found) if isinstance(found, list) else found).model_dump_json(indent=2))
        return
    for answer in (answers := found if isinstance(found, list) else [found]):
        credible = answer.estimated_credible_range
        echo(*describe(answer), sep="\n")
        echo(f"  posterior standard deviation {answer.posterior_std:.3g}", end="; ")
        echo(f"estimated {100 * credible.probability:g}% credible range {credible.low:.6g} to {credible.high:.6g}")
    if fit := answers[0].log_evidence:
        status = ("certified" if fit.certified else "NOT CERTIFIED") + ", not converged" * (not fit.converged)
        value = with_error(fit.estimate, fit.interval.half_width)
        echo(f"log evidence = {value}  ({100 * fit.interval.confidence:g}% confidence, {status})")
        for line in (*caveats(fit), *fit.warnings):
            echo(f"  {line}")


def posterior(
    name: options.Name,
    settings: options.Settings = None,
    target: Annotated[str | None, Option(help="An output, an input or an entry. [default: all random inputs]")] = None,
    observations: Files = None,
    values: Values = None,
    observed: Observed = None,
    noise_std: NoiseStd = None,
    noise: Noise = None,
    dof: Dof = None,
    at: At = None,
    column: Column = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    bandwidth: Bandwidth = None,
    cutoff: Bandwidth = None,
    draws: Annotated[int | None, Option(help="The most draws, up to 100,000. [default: 4096]")] = None,
    max_samples: options.MaxSamples = None,
    runs: options.Runs = None,
    seed: options.QuerySeed = None,
    version: options.Version = None,
    store: options.Store = None,
    out: Annotated[Path | None, Option(help="Write the weighted draws to this CSV file.")] = None,
    as_json: options.Json = False,
) -> None:
    """Show a posterior's most probable point and correlations, and write weighted draws from it."""
    model = rbcv.load(name, store, version=version)
    how = {"noise_std": noise_std, "noise": noise, "dof": dof, "column": column, "decimal": decimal, "sheet": sheet}
    given = groups(model, observations, values, output=observed, at=options.parameters(at), **how)
    found = model.posterior(
        options.parameters(settings),
        observations=[group | {"bandwidth": bandwidth, "cutoff": cutoff} for group in given],
        target=target,
        draws=draws,
        max_samples=max_samples,
        runs=runs,
        seed=seed,
    )
    if out:
        options.write(out, found.to_csv())
    echo(found.model_dump_json(indent=2) if as_json else "\n".join(_summary(found)))


def _summary(found: "Posterior") -> list[str]:
    from rbcv_core.contract.variables import entry_labels

    count, covariance = len(found.targets), found.estimated_covariance
    stds = [covariance[i][i] ** 0.5 for i in range(count)]
    moments = [
        [label, f"{mean:.6g}", f"{std:.3g}"]
        for label, mean, std in zip(found.targets, found.estimated_mean, stds, strict=True)
    ]
    tables = [[["target", "mean", "std"], *moments]]
    if 1 < count <= _SHOWN_COLUMNS:
        tables.append([["correlation", *found.targets]])
        for label, row, std in zip(found.targets, covariance, stds, strict=True):
            cells = (f"{c / std / other:z.2f}" if std and other else "-" for c, other in zip(row, stds, strict=True))
            tables[-1].append([label, *cells])
    if found.most_probable:
        tables.append([["input", "most probable"]])
        for name, value in found.most_probable.items():
            entries = value if isinstance(value, list) else [value]
            tables[-1] += [
                [label, f"{x:.6g}"] for label, x in zip(entry_labels(name, len(entries)), entries, strict=True)
            ]
    worth = f"{found.effective_sample_size:.0f}"
    lines = [f"estimated from {len(found.weights)} weighted draws, worth {worth} equal ones; not certified"]
    for table in tables:
        first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
        lines += ["", *("  ".join([label.ljust(first), *map(str.rjust, cells, widths)]) for label, *cells in table)]
    return lines + [f"warning: {warning}" for warning in found.warnings]
