"""Many estimates as the arrays of one reply."""

import itertools
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from rbcv_core.estimation.estimates import Estimates, Numbers

_MOST_WARNINGS = 10
_NUMBER = re.compile(r"[0-9][0-9.e+-]*")

Describe = Callable[[int, int], str]
"""Names a point and an entry, for a warning."""


def band_fields(found: Estimates, shape: tuple[int, ...], describe: Describe) -> dict[str, Any]:
    """The arrays, nested to `shape`, and what holds for all of them together."""
    finite = np.isfinite(found.table).all(axis=(1, 2))
    if not finite.all():
        raise OverflowError(f"{Numbers._fields[finite.argmin()]} is not finite")
    numbers = found.numbers
    return {
        "estimate": numbers.estimate.reshape(shape).tolist(),
        "lower": numbers.lower.reshape(shape).tolist(),
        "upper": numbers.upper.reshape(shape).tolist(),
        "certified": numbers.certified.reshape(shape).astype(bool).tolist(),
        "converged": numbers.converged.reshape(shape).astype(bool).tolist(),
        "samples": int(numbers.samples.max(axis=1).sum()),
        "unseen_probability": float(numbers.unseen_probability.max()) or None,
        "left_out_probability": float(numbers.left_out_probability.max()) or None,
        "warnings": _first_of_each_kind(found.warnings, describe),
    }


def _first_of_each_kind(warnings: dict[tuple[int, int], list[str]], describe: Describe) -> list[str]:
    """Warnings are of one kind if they differ only in their numbers. One pass over the joined text finds the kinds."""
    if not warnings:
        return []
    places = sorted(warnings)
    lists = list(map(warnings.__getitem__, places))
    texts, ends = list(itertools.chain.from_iterable(lists)), np.cumsum(list(map(len, lists)))
    kinds = _NUMBER.sub("", "\0".join(texts)).split("\0") if texts else []
    firsts = map(kinds.index, itertools.islice(dict.fromkeys(kinds), _MOST_WARNINGS))
    return [f"at {describe(*places[ends.searchsorted(first, 'right')])}: {texts[first]}" for first in firsts]
