"""rbcv verify, rbcv report."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

import rbcv
from rbcv.cli import options
from rbcv.cli.output import echo

if TYPE_CHECKING:
    from rbcv_core.contract.verification import Coverage, CoverageCheck, Verification


def verify(
    spec: options.Spec,
    rebuilds: Annotated[int, Option(min=1, help="Independent rebuilds of the banks or the emulator.")] = 100,
    request: Annotated[
        list[str] | None,
        Option(help="A JSON body to check, with any `exact` value; repeat it. [default: a few are chosen]"),
    ] = None,
    statistic: Annotated[
        list[str] | None, Option(help="Of the chosen requests; repeat it for more. [default: mean and variance]")
    ] = None,
    solves: Annotated[int, Option(min=0, help="Full solves to check the reduced bounds against.")] = 100,
    guarantee: Annotated[str, Option(help="calibrated or proved: for requests that name none.")] = "calibrated",
    seed: options.BuildSeed = 0,
    jobs: options.Jobs = None,
    as_json: options.Json = False,
) -> None:
    """Measure whether a model's intervals and bounds hold. Exits with 1 if they do not."""
    from rbcv_core.contract.requests import parse_json

    requests = [parse_json(text, "--request") for text in request or []]
    asked: dict[str, Any] = {"rebuilds": rebuilds, "requests": requests, "solves": solves, "guarantee": guarantee}
    asked["statistics"] = statistic
    found = rbcv.verify(spec, seed=seed, jobs=jobs, progress=True, **asked)
    echo(found.model_dump_json(indent=2) if as_json else verification_text(found))
    if not found.passed:
        raise Exit(1)


def report(
    name: options.Name,
    out: Annotated[Path | None, Option(help="The file to write. [default: NAME-report.html]")] = None,
    version: options.Version = None,
    store: options.Store = None,
) -> None:
    """Write one self-contained HTML page about a stored model."""
    page = rbcv.load(name, store, version=version).report()
    echo(f"Wrote {options.write(out or Path(f'{name}-report.html'), page)}")


def table(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows = [rows[0], ["-" * width for width in widths], *rows[1:]]
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in rows)


def _coverage_cell(coverage: "Coverage") -> str:
    count = coverage.certified
    if not count:
        return "-"
    # Agresti and Coull's error bar does not vanish at 100%.
    centre = (coverage.covered + 2) / (count + 4)
    bar = math.sqrt(centre * (1 - centre) / (count + 4))
    return f"{100 * coverage.covered / count:.1f} +/- {100 * bar:.1f}{'' if coverage.passed else ' LOW'}"


def coverage_table(checks: "list[CoverageCheck]") -> str:
    # An emulator may not give the highest confidence.
    levels = [f"{100 * each.confidence:g}%" for each in max((check.coverages for check in checks), key=len)]
    rows = [
        [
            check.query + " *" * (not check.conclusive),
            f"{check.abs_tol:g}" if check.abs_tol else "none",
            *map(_coverage_cell, check.coverages),
            *["-"] * (len(levels) - len(check.coverages)),
            f"{check.uncertified_share:.1%}",
            f"{check.median_width_ratio:.1f}" if check.median_width_ratio else "-",
        ]
        for check in checks
    ]
    return table([["Query", "abs_tol", *levels, "Uncertified", "Width / error"], *rows])


def verification_text(found: "Verification") -> str:
    parts = [
        f"Coverage of certified intervals over {found.rebuilds} rebuilds of {found.model} (%, +/- standard error):",
        coverage_table(found.coverage),
    ]
    inconclusive = sum(not check.conclusive for check in found.coverage)
    if inconclusive:
        parts.append(
            "* Inconclusive: no answer was certified, or the reference is not much sharper than the intervals."
        )
    if found.bounds:
        rows = [
            [b.output, str(b.basis_size), f"{b.violations} of {b.samples}", f"{b.largest_share:.3f}"]
            for b in found.bounds
        ]
        parts.append(table([["Output", "Basis size", "Full solves outside the bound", "Largest error / bound"], *rows]))
    but = f", but {inconclusive} of {len(found.coverage)} rows are inconclusive" if inconclusive else ""
    return "\n\n".join([*parts, f"PASSED{but}" if found.passed else "FAILED"])
