"""Writes answers as text: for a terminal, with the digits that the interval supports, or as CSV."""

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol

from rbcv_core.contract.answers import Answer, Derivative, EstimatedModelError, Interval
from rbcv_core.contract.posteriors import MmseAnswer

BAND_COLUMNS = ("estimate", "lower", "upper", "certified", "converged")
_SHOWN_ENTRIES = 12  # of a vector in a design point


class Qualified(Protocol):
    """An answer that says what its intervals leave out."""

    @property
    def unseen_probability(self) -> float | None: ...

    @property
    def left_out_probability(self) -> float | None: ...


def band_csv(
    headers: Sequence[str],
    places: Iterable[Sequence[Any]],
    columns: Iterable[Iterable[Any]],
    names: Sequence[str] = BAND_COLUMNS,
) -> str:
    """One row for each of `places`, which `headers` name, followed by the `columns`, which `names` do."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow([*headers, *names])
    for place, *cells in zip(places, *columns, strict=True):
        writer.writerow([*place, *(str(cell).lower() for cell in cells)])
    return text.getvalue()


def with_error(value: float, half_width: float) -> str:
    """Two digits of the half-width, rounded up, and the value to the same place."""
    if not half_width > 0:
        return repr(value)
    place = math.floor(math.log10(half_width)) - 1
    digits = max(1, math.floor(math.log10(abs(value) or half_width)) - place + 1)
    text = f"{value:#.{min(digits, 17)}g}".replace(".e", "e").removesuffix(".")
    return f"{text} +/- {math.ceil(half_width / 10.0**place) * 10.0**place:.2g}"


def caveats(found: Qualified) -> list[str]:
    """What the intervals do not cover, in words."""
    sentences = []
    if found.unseen_probability:
        sentences.append(
            f"an event with a probability below {found.unseen_probability:.2g} may have escaped every sample; "
            "its effect is not in the interval"
        )
    if found.left_out_probability:
        sentences.append(
            f"inputs with a probability of {found.left_out_probability:.2g} lie at or beyond a pole, "
            "or where the model is undefined, and are left out"
        )
    return sentences


def quantity(name: str, statistic: str, levels: Mapping[str, Any]) -> str:
    """Such as "mean of y" or "probability of 1 < y < 2". `levels` has the fields of `Levels`."""
    above, below, level = (
        None if levels[key] is None else f"{levels[key]:.15g}" for key in ("above", "below", "level")
    )
    if statistic == "probability":
        return (
            f"probability of {name} > {above}"
            if below is None
            else f"probability of {f'{above} < ' * bool(above)}{name} < {below}"
        )
    if statistic == "cvar":
        return f"{levels['tail'] or 'upper'} cvar of {name} at level {level}"
    return f"{statistic} of {name}" + f" at level {level}" * bool(level)


def model_error(error: EstimatedModelError | None) -> list[str]:
    """One sentence, or none."""
    sizes = ", ".join(f"{source} error {size:.1e}" for source, size in error or () if size is not None)
    return [f"estimated, and not in the interval: {sizes}"] * bool(sizes)


def _inputs(value: float | list[float]) -> str:
    if not isinstance(value, list):
        return f"{value:.4g}"
    more = [f"and {len(value) - _SHOWN_ENTRIES} more"] * (len(value) > _SHOWN_ENTRIES)
    return f"[{', '.join([*(f'{entry:.3g}' for entry in value[:_SHOWN_ENTRIES]), *more])}]"


def _reliability(found: Answer | MmseAnswer) -> list[str]:
    """The limits of a probability are given apart, since they are not symmetric near 0 and 1."""
    if found.statistic != "probability":
        return []
    lines = [_limits(found.interval)]
    if found.reliability_index is not None:
        lines[0] += f"; reliability index {found.reliability_index:.4f}"
    if found.design_point:
        inputs = ", ".join(f"{name} = {_inputs(value)}" for name, value in found.design_point.items())
        lines.append(f"design point: {inputs}")
    return lines


def _limits(interval: Interval) -> str:
    """Rounded outwards, at the second digit of the half-width."""
    if not interval.half_width > 0:
        return f"exactly {interval.lower:.15g}"
    unit = 10.0 ** (math.floor(math.log10(interval.half_width)) - 1)
    lower, upper = math.floor(interval.lower / unit) * unit, math.ceil(interval.upper / unit) * unit
    return f"from {lower:.15g} to {min(upper, 1):.15g}"


def _gradient(gradient: Mapping[str, Derivative] | None) -> list[str]:
    """A table, and then each derivative's warnings."""
    if not gradient:
        return ["gradient: the model has no parameter that can vary"] * (gradient is not None)
    rows, notes = [["parameter", "derivative", "step", "step error (estimated)", "status"]], []
    for name, each in gradient.items():
        status = ("certified" if each.certified else "NOT CERTIFIED") + ", not converged" * (not each.converged)
        steps = ["-", "-"] if each.step is None else [f"{each.step:.1e}", f"{each.estimated_step_error:.1e}"]
        rows.append([name, with_error(each.estimate, each.interval.half_width), *steps, status])
        notes += [f"{name}: {warning}" for warning in each.warnings]
    if unseen := max(each.unseen_probability or 0.0 for each in gradient.values()):
        notes.append(f"a jump that less than {unseen:.2g} of the inputs cross within two steps may have been missed")
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows] + notes


def describe(found: Answer | MmseAnswer) -> list[str]:
    """An answer, in a few lines for a terminal."""
    name, prefix = (found.output, "") if isinstance(found, Answer) else (found.target, "posterior ")
    label = prefix + quantity(name, found.statistic, vars(found))
    interval, budget = found.interval, found.error_budget
    reach = max(interval.upper - found.estimate, found.estimate - interval.lower)
    status = "certified" if found.certified else "NOT CERTIFIED"
    status += f", {found.guarantee}" * (found.guarantee != "calibrated") + ", not converged" * (not found.converged)
    return [
        f"{label} = {with_error(found.estimate, reach)}  ({100 * interval.confidence:g}% confidence, {status})",
        *(f"  {line}" for line in _reliability(found)),
        f"  error budget: sampling {budget.sampling:.1e}, bank {budget.bank:.1e}, surrogate {budget.surrogate:.1e}",
        f"  samples {found.samples}, controls {found.controls}, variance reduction {found.variance_reduction:.1e}",
        *(f"  {line}" for line in (*model_error(found.estimated_model_error), *caveats(found), *found.warnings)),
        *(f"  {line}" for line in _gradient(found.gradient if isinstance(found, Answer) else None)),
    ]
