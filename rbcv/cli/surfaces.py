"""rbcv surface, rbcv field, rbcv distribution."""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import rbcv
from rbcv.cli import inferring, options
from rbcv.cli.output import echo
from rbcv_core.text import number_or_text

Simultaneous = Annotated[bool, Option("--simultaneous", help="A band that holds at all points at once.")]
Out = Annotated[Path | None, Option(help="The file to write. [default: standard output]")]


def surface(
    name: options.Name,
    axis: Annotated[list[str], Option(help="NAME:COUNT, NAME:MIN:MAX:COUNT[:log] or NAME:1,2,5; repeat for more.")],
    settings: options.Settings = None,
    output: options.Output = None,
    statistic: options.Statistic = "mean",
    above: options.Above = None,
    below: options.Below = None,
    level: options.Level = None,
    tail: options.Tail = None,
    simultaneous: Simultaneous = False,
    target: inferring.Target = None,
    observations: inferring.Files = None,
    values: inferring.Values = None,
    observed: inferring.Observed = None,
    noise_std: inferring.NoiseStd = None,
    noise: inferring.Noise = None,
    dof: inferring.Dof = None,
    at: inferring.At = None,
    column: inferring.Column = None,
    decimal: inferring.Decimal = None,
    sheet: inferring.Sheet = None,
    confidence: options.Confidence = 0.95,
    guarantee: options.Guarantee = "calibrated",
    rel_tol: options.RelTol = None,
    abs_tol: options.AbsTol = None,
    max_samples: options.MaxSamples = None,
    runs: options.Runs = None,
    seed: options.QuerySeed = None,
    version: options.Version = None,
    store: options.Store = None,
    out: Out = None,
    as_json: options.Json = False,
) -> None:
    """Compute a response surface, as CSV. With observations it is of the posterior."""
    from rbcv_core.contract.axes import read_axes

    model = rbcv.load(name, store, version=version)
    asked = options.statistic(statistic, above, below, level, tail)
    asked |= {"output": output, "target": target, "confidence": confidence, "guarantee": guarantee, "seed": seed}
    how: dict[str, Any] = {
        "output": observed,
        "noise_std": noise_std,
        "column": column,
        "decimal": decimal,
        "sheet": sheet,
    }
    how |= {"noise": noise, "dof": dof}
    if observations or values or at or any(value is not None for value in how.values()):
        asked["observations"] = inferring.groups(model, observations, values, at=options.parameters(at), **how)
    limits: dict[str, Any] = {"rel_tol": rel_tol, "abs_tol": abs_tol, "max_samples": max_samples}
    limits["runs"] = runs
    found = model.surface(read_axes(axis), options.parameters(settings), simultaneous=simultaneous, **asked, **limits)
    _show(found, out, as_json)


def field(
    name: options.Name,
    settings: options.Settings = None,
    output: Annotated[str | None, Option(help="An array output. [default: the model's first]")] = None,
    statistic: options.Statistic = "mean",
    above: options.Above = None,
    below: options.Below = None,
    level: options.Level = None,
    tail: options.Tail = None,
    simultaneous: Simultaneous = False,
    confidence: options.Confidence = 0.95,
    guarantee: options.Guarantee = "calibrated",
    rel_tol: options.RelTol = None,
    abs_tol: options.AbsTol = None,
    max_samples: options.MaxSamples = None,
    runs: options.Runs = None,
    seed: options.QuerySeed = None,
    version: options.Version = None,
    store: options.Store = None,
    out: Out = None,
    as_json: options.Json = False,
) -> None:
    """Estimate a statistic of every entry of an array output, as CSV."""
    asked = options.statistic(statistic, above, below, level, tail)
    asked |= {"output": output, "confidence": confidence, "guarantee": guarantee}
    limits: dict[str, Any] = {"rel_tol": rel_tol, "abs_tol": abs_tol, "max_samples": max_samples, "seed": seed}
    limits["runs"] = runs
    model = rbcv.load(name, store, version=version)
    _show(model.field(options.parameters(settings), simultaneous=simultaneous, **asked, **limits), out, as_json)


def distribution(
    name: options.Name,
    settings: options.Settings = None,
    output: options.Output = None,
    values: Annotated[list[str] | None, Option(help="Where to estimate it, separated by commas; or repeat it.")] = None,
    count: Annotated[int | None, Option(help="Without --values: how many to choose. [default: 41]")] = None,
    confidence: options.Confidence = 0.95,
    guarantee: options.Guarantee = "calibrated",
    rel_tol: Annotated[float | None, Option(help="The half-width to reach, relative to min(F, 1 - F).")] = None,
    abs_tol: options.AbsTol = None,
    max_samples: options.MaxSamples = None,
    runs: options.Runs = None,
    seed: options.QuerySeed = None,
    version: options.Version = None,
    store: options.Store = None,
    out: Out = None,
    as_json: options.Json = False,
) -> None:
    """Estimate an output's distribution function F under one band, and its density, as CSV."""
    asked: dict[str, Any] = {"output": output, "count": count, "confidence": confidence, "guarantee": guarantee}
    asked |= {"values": number_or_text(",".join(values)) if values else None}
    limits: dict[str, Any] = {"rel_tol": rel_tol, "abs_tol": abs_tol, "max_samples": max_samples, "seed": seed}
    limits["runs"] = runs
    model = rbcv.load(name, store, version=version)
    _show(model.distribution(options.parameters(settings), **asked, **limits), out, as_json)


def _show(found: "rbcv.Surface | rbcv.Field | rbcv.Distribution", out: Path | None, as_json: bool) -> None:
    from rbcv_core.contract.display import caveats, model_error

    text = found.model_dump_json() + "\n" if as_json else found.to_csv()
    if out:
        options.write(out, text)
    else:
        echo(text.replace("\r\n", "\n"), end="")
    for caveat in (*model_error(getattr(found, "estimated_model_error", None)), *caveats(found)):
        print(f"note: {caveat}", file=sys.stderr)
    for warning in found.warnings:
        print(f"warning: {warning}", file=sys.stderr)
