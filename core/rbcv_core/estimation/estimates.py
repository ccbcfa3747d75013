"""What an estimator gives: one statistic of several entries, at several points."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rbcv_core.contract.answers import ErrorBudget, Interval
from rbcv_core.records import Floats


class Numbers(NamedTuple):
    """Each has shape (points, entries). They are the fields of an `Estimate`; a flag is 1 or 0, and null is 0."""

    estimate: Floats
    lower: Floats
    upper: Floats
    certified: Floats
    converged: Floats
    sampling: Floats
    bank: Floats
    surrogate: Floats
    variance_reduction: Floats
    controls: Floats  # 0 for direct sampling
    basis_size: Floats
    samples: Floats  # the runs for the whole point, which its entries share
    unseen_probability: Floats
    left_out_probability: Floats


@dataclass(frozen=True)
class Estimates:
    table: Floats  # (fields of `Numbers`, points, entries)
    warnings: dict[tuple[int, int], list[str]]  # by point and entry, for those that have any
    # Likewise: the likeliest draw that was met on the rarer side of a threshold, of shape (1, dimension).
    design_draws: dict[tuple[int, int], Floats] = field(default_factory=dict)

    @classmethod
    def blank(cls, points: int, entries: int) -> "Estimates":
        """All zeros, to be filled in."""
        return cls(np.zeros((len(Numbers._fields), points, entries)), {})

    @property
    def numbers(self) -> Numbers:
        return Numbers(*self.table)

    def by_point(self, points: int) -> "Estimates":
        """For one that holds the entries of several points side by side."""
        entries = self.table.shape[2] // points
        warnings = {divmod(case, entries): found for (_, case), found in self.warnings.items()}
        return Estimates(self.table.reshape(-1, points, entries), warnings)

    def put(self, points: list[int], other: "Estimates") -> None:
        """Replaces these points by the other's."""
        self.table[:, points] = other.table
        for key in itertools.product(points, range(self.table.shape[2])) if self.warnings else ():
            self.warnings.pop(key, None)
        self._merge(other, lambda point, entry: (points[point], entry))

    def uncertify(self, entries: Iterable[int], reason: str) -> None:
        """At every point, with the reason as the first warning."""
        for place in itertools.product(range(self.table.shape[1]), entries):
            self.numbers.certified[place] = 0
            self.warnings.setdefault(place, []).insert(0, f"not certified: {reason}")

    def put_entries(self, entries: list[int], other: "Estimates") -> None:
        """Fills these entries with the other's."""
        self.table[:, :, entries] = other.table
        self._merge(other, lambda point, entry: (point, entries[entry]))

    def _merge(self, other: "Estimates", place: Callable[[int, int], tuple[int, int]]) -> None:
        self.warnings.update({place(*key): found for key, found in other.warnings.items()})
        self.design_draws.update({place(*key): found for key, found in other.design_draws.items()})

    def fields(self, point: int, entry: int, confidence: float) -> dict[str, Any]:
        """Those of an `Estimate`, but for `guarantee` and `estimated_model_error`."""
        one: Any = Numbers(*self.table[:, point, entry].tolist())
        return {
            "estimate": one.estimate,
            "interval": Interval(lower=one.lower, upper=one.upper, confidence=confidence),
            "certified": bool(one.certified),
            "converged": bool(one.converged),
            "unseen_probability": one.unseen_probability or None,
            "left_out_probability": one.left_out_probability or None,
            "error_budget": ErrorBudget(sampling=one.sampling, bank=one.bank, surrogate=one.surrogate),
            "method": "bank" if one.controls else "direct",
            "samples": int(one.samples),
            "controls": int(one.controls),
            "basis_size": int(one.basis_size) or None,
            "variance_reduction": one.variance_reduction,
            "warnings": list(self.warnings.get((point, entry), ())),
        }
