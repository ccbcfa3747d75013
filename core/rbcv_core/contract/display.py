"""Writes answers as text: for a terminal, with the digits that the interval supports, or as CSV."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from typing import Any, Protocol

from rbcv_core.contract.answers import Estimate

BAND_COLUMNS = ("estimate", "lower", "upper", "certified", "converged")


class Qualified(Protocol):
    """An answer that says what its intervals leave out."""

    @property
    def unseen_probability(self) -> float | None: ...

    @property
    def left_out_probability(self) -> float | None: ...


def band_csv(headers: Sequence[str], places: Iterable[Sequence[Any]], columns: Iterable[Iterable[Any]]) -> str:
    """One row for each of `places`, which `headers` name, followed by the `BAND_COLUMNS`."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow([*headers, *BAND_COLUMNS])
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


def describe(label: str, found: Estimate) -> list[str]:
    """An estimate, in a few lines for a terminal."""
    interval, budget = found.interval, found.error_budget
    reach = max(interval.upper - found.estimate, found.estimate - interval.lower)
    status = "certified" if found.certified else "NOT CERTIFIED"
    status += ", proved" * (found.guarantee == "proved") + ", not converged" * (not found.converged)
    errors = found.estimated_model_error.model_dump(exclude_none=True) if found.estimated_model_error else {}
    apart = ", ".join(f"{source} error {size:.1e}" for source, size in errors.items())
    return [
        f"{label} = {with_error(found.estimate, reach)}  ({100 * interval.confidence:g}% confidence, {status})",
        f"  error budget: sampling {budget.sampling:.1e}, bank {budget.bank:.1e}, surrogate {budget.surrogate:.1e}",
        f"  samples {found.samples}, controls {found.controls}, variance reduction {found.variance_reduction:.1e}",
        *([f"  estimated, and not in the interval: {apart}"] if apart else []),
        *(f"  {line}" for line in (*caveats(found), *found.warnings)),
    ]
