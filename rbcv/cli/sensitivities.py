"""rbcv sensitivity."""

from typing import Annotated, Any

from typer import Option

import rbcv
from rbcv.cli import options
from rbcv.cli.output import echo
from rbcv.cli.surfaces import Out, Simultaneous

_BAR = 20  # characters for an index of 1


def sensitivity(
    name: options.Name,
    settings: options.Settings = None,
    output: options.Output = None,
    inputs: Annotated[
        list[str] | None,
        Option(help="Inputs, entries such as z[0] or groups such as a+b, separated by commas. [default: all]"),
    ] = None,
    by_entry: Annotated[bool, Option("--by-entry", help="Give each entry of a vector its own indices.")] = False,
    simultaneous: Simultaneous = False,
    confidence: options.Confidence = 0.95,
    rel_tol: options.RelTol = None,
    abs_tol: Annotated[float | None, Option(help="The half-width to reach. [default: 0.001]")] = None,
    max_samples: options.MaxSamples = None,
    runs: options.Runs = None,
    seed: options.QuerySeed = None,
    version: options.Version = None,
    store: options.Store = None,
    out: Out = None,
    as_json: options.Json = False,
) -> None:
    """Estimate which inputs matter: their first-order and total Sobol indices. --out writes them as CSV."""
    asked: dict[str, Any] = {"output": output, "inputs": inputs and ",".join(inputs), "by_entry": by_entry}
    asked |= {"simultaneous": simultaneous, "confidence": confidence}
    limits: dict[str, Any] = {"rel_tol": rel_tol, "abs_tol": abs_tol, "max_samples": max_samples, "seed": seed}
    limits["runs"] = runs
    found = rbcv.load(name, store, version=version).sensitivity(options.parameters(settings), **asked, **limits)
    text = found.model_dump_json(indent=2) if as_json else "\n".join(_table(found, confidence))
    if out:
        options.write(out, text + "\n" if as_json else found.to_csv())
    if not (out and as_json):
        echo(text)


def _table(found: "rbcv.Sensitivity", confidence: float) -> list[str]:
    """The largest total index first."""
    from rbcv_core.contract.display import caveats, with_error

    rows = [["input", "first order", "total", ""]]
    for name, both in sorted(found.indices.items(), key=lambda item: -item[1].total.estimate):
        cells = [
            with_error(one.estimate, max(one.interval.upper - one.estimate, one.estimate - one.interval.lower))
            + " (not certified)" * (not one.certified)
            for one in (both.first, both.total)
        ]
        rows.append(
            [name, *cells, ("#" * round(_BAR * both.first.estimate)).ljust(round(_BAR * both.total.estimate), "+")]
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    status = ("certified" if found.certified else "NOT CERTIFIED") + ", not converged" * (not found.converged)
    return [
        f"shares of the variance of {found.output}  ({100 * confidence:g}% confidence, {status})",
        *("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows),
        *(f"  {line}" for line in (f"samples {found.samples}", *caveats(found), *found.warnings)),
    ]
