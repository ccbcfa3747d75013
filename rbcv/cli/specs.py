"""rbcv check, rbcv schema."""

import math
from typing import TYPE_CHECKING

from typer import Exit

import rbcv
from rbcv.cli import options
from rbcv.cli.checking import table
from rbcv.cli.output import echo

if TYPE_CHECKING:
    from rbcv_core.contract.inputs import Correlation
    from rbcv_core.contract.marginals import Check, InputSummary

_SHOWN_ENTRIES = 6  # of one vector; --json has all
_DIGITS = 5


def check(spec: options.Spec, settings: options.Settings = None, as_json: options.Json = False) -> None:
    """Validate a spec without building it, and show its inputs' laws and its outputs at the centre.

    It runs the model once. A parameter that is left out takes its default, or else the middle of its range.
    """
    found = rbcv.check(spec, options.parameters(settings))
    echo(found.model_dump_json(indent=2) if as_json else check_text(found))
    if found.failure:
        raise Exit(1)


def schema() -> None:
    """Print the JSON Schema of a spec, for an editor."""
    from rbcv_offline.spec.json_schema import schema_text

    echo(schema_text(), end="")


def _numbers(value: object) -> str:
    """A number, a vector or a matrix."""
    if not isinstance(value, list):
        return f"{value:.7g}"
    more = [f"... ({len(value)} entries)"] * (len(value) > _SHOWN_ENTRIES)
    return f"[{', '.join([*map(_numbers, value[:_SHOWN_ENTRIES]), *more])}]"


def _figures(law: "InputSummary") -> list[str]:
    """With more digits where the spread is small beside the mean."""
    ratio = abs(law.mean) / law.std if law.mean and law.std else 1
    digits = min(max(_DIGITS, 4 + int(math.log10(min(max(ratio, 1), 1e15)))), 17)

    def text(value: float | None, missing: str, digits: int = digits) -> str:
        return missing if value is None else f"{value:.{digits}g}"

    about, heavy = "about " * law.sampled, "infinite *"
    return [
        about * (law.mean is not None) + text(law.mean, heavy),
        about * (law.std is not None) + text(law.std, heavy, _DIGITS),
        f"{text(law.low, '-inf')} to {text(law.high, 'inf')}",
    ]


def _input_rows(found: "Check") -> list[list[str]]:
    rows = []
    for label, law in found.marginals.items():
        name, _, index = label.removesuffix("]").partition("[")
        declared, place = found.random[name], int(index or 0)
        if place < _SHOWN_ENTRIES:
            alike = f" (each of {declared.size})" * (not index and declared.size > 1)
            rows.append([label + alike, declared.law, *_figures(law), declared.unit])
        elif place == _SHOWN_ENTRIES:
            rows.append([f"... ({declared.size} entries)", *[""] * 5])
    return rows


def _correlation(found: "Correlation") -> str:
    measure, value = ("Spearman", found.spearman) if found.pearson is None else ("Pearson", found.pearson)
    return f"{measure} correlation of {', '.join(found.inputs)}: {_numbers(value)}"


def check_text(found: "Check") -> str:
    settings = ", ".join(f"{name} = {_numbers(value)}" for name, value in found.parameters.items())
    size = f" with {found.unknowns:,} unknowns" if found.unknowns else ""
    parts = [f"{found.name}: {found.kind} model{size}" + f", at {settings}" * bool(settings)]
    if rows := _input_rows(found):
        parts.append(table([["Input", "Law", "Mean", "Std", "Range drawn", "Unit"], *rows]))
    if any(law.std is None for law in found.marginals.values()):
        parts.append("* Or undefined, or the tail is too heavy to compute it.")
    parts.append("\n".join(map(_correlation, found.correlations)))
    if rows := [[name, _numbers(value), found.outputs[name].unit] for name, value in found.centre.items()]:
        parts.append(table([["Output", "At the centre", "Unit"], *rows]))
    parts.append("\n".join(found.notes))
    parts.append(f"FAILED at the centre: {found.failure}" if found.failure else "The spec is valid.")
    return "\n\n".join(filter(None, parts))
