"""The greedy choice of controls."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from rbcv_core.contract.catalogue import Variances
from rbcv_core.estimation.bank import Controls
from rbcv_core.estimation.integrands import whole_spread
from rbcv_core.records import Flags, Floats
from rbcv_offline.bank.calibration import NOISE
from rbcv_offline.bank.family import Family, TrainingValues
from rbcv_offline.greedy import Stop, greedy
from rbcv_offline.spec.settings import BankSettings

_NEW_SOURCE = 100.0  # A source's runs give every entry, so a new one must offer so many times a known one's variance.
# Past a small bank, so many further controls must at least halve the variance that is left, or it stops growing.
_SMALL_BANK, _PATIENCE = 24, 12
_REPRODUCED = 1e-22  # of a query's variance: what round-off leaves of a source
_RANK = 1e-10  # A direction that the fit points see this faintly gets no coefficient.


class Source(NamedTuple):
    query: int  # in the family's training set
    cases: list[int]  # the entries that the controls take from it


@dataclass(frozen=True)
class Selection:
    controls: Controls
    sources: list[Source]
    picked: list[tuple[int, int]]  # for each control but the coordinates: its query, and its place among the cases
    own_shares: Floats  # and the share of its standard deviation that the others do not explain
    history: Variances
    stopped: str


def _centred(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Weighted means, and columns scaled so that their norms are standard deviations."""
    shares = weights / weights.sum()
    means = values[0] + shares @ (values - values[0])
    return means, np.sqrt(shares)[:, None] * (values - means)


def summarise(variances: Floats) -> Variances:
    """From shape (numbers of controls, queries). The smallest leaves out queries that the controls reproduce."""
    smallest = np.where(variances > _REPRODUCED * variances[0], variances, np.inf).min(axis=1)
    return Variances(
        largest=variances.max(axis=1).tolist(),
        mean=variances.mean(axis=1).tolist(),
        smallest=np.where(np.isfinite(smallest), smallest, 0).tolist(),
    )


class _Candidates:
    """Every component of every training query, less its projection on the controls so far (Gram-Schmidt)."""

    def __init__(self, family: Family, training: TrainingValues, eligible: Flags) -> None:
        count, *self.shape = training.values.shape
        self.first, self.main = family.coordinates, family.main_component
        raw = np.hstack([training.draws.points[:, : self.first], training.values.reshape(count, -1)])
        self.means, self.centred = _centred(raw, training.draws.weights)
        self.rest, self.noise = self.centred[:, self.first :].copy(), NOISE * np.abs(self.means[self.first :])
        scales = (np.linalg.norm(self.rest, axis=0).reshape(self.shape) * family.importance).max(axis=2, keepdims=True)
        if family.smoothed:
            scales[..., 0] = [whole_spread(*pair) for pair in zip(family.training, scales[..., 0], strict=True)]
        self.weights = (
            eligible[..., None] * np.array(family.importance) / np.where(scales > 0, scales, np.inf)
        ).ravel()
        self.picked, self.basis, self.history = list[int](), list[Floats](), list[Floats]()
        self._measure()

    def _measure(self) -> None:
        variances = np.einsum("ij,ij->j", self.rest, self.rest)
        self.history.append(variances[self.main :: self.shape[2]])
        self.errors = np.where(variances > self.noise**2, (np.sqrt(variances) * self.weights) ** 2, 0)

    def absorb(self, column: int) -> None:
        """`column` counts the coordinates too."""
        direction = self.centred[:, column] if column < self.first else self.rest[:, column - self.first]
        for known in self.basis:  # Again, because the controls become nearly collinear.
            direction = direction - known * (known @ direction)
        self.basis.append(direction / np.linalg.norm(direction))
        self.rest -= np.outer(self.basis[-1], self.basis[-1] @ self.rest)
        self.picked.append(column)
        self._measure()

    def places(self) -> list[tuple[int, ...]]:
        """The query, case and component of each pick."""
        columns = [column - self.first for column in self.picked if column >= self.first]
        return [tuple(map(int, np.unravel_index(column, self.shape))) for column in columns]


def select(family: Family, training: TrainingValues, eligible: Flags, settings: BankSettings) -> Selection:
    """Pick the components that the controls so far explain worst, relative to their query's variance.

    `eligible` has shape (queries, cases).
    """
    candidates, tolerance = _Candidates(family, training, eligible), 1 / settings.variance_reduction
    for coordinate in range(min(family.coordinates, settings.most_controls)):
        candidates.absorb(coordinate)
    left, preference = list[float](), _NEW_SOURCE if eligible.shape[1] > 1 else 1.0

    def extend(worst: int) -> bool:
        errors, sources = candidates.errors, {place[0] for place in candidates.places()}
        left.append(float(errors.mean()))
        if settings.max_controls is None and len(left) > _SMALL_BANK and 2 * left[-1] > left[-1 - _PATIENCE]:
            return False
        paid = errors.reshape(len(eligible), -1) * np.isin(np.arange(len(eligible)), list(sources))[:, None]
        if paid.max() > tolerance and (
            len(sources) >= settings.most_sources or preference * paid.max() > errors[worst]
        ):
            worst = int(np.argmax(paid))
        elif len(sources) >= settings.most_sources:
            return False
        candidates.absorb(family.coordinates + worst)
        return True

    stop = greedy(lambda: candidates.errors, extend, tolerance, settings.most_controls - len(candidates.picked))
    count, largest = len(candidates.picked), candidates.errors.max()
    reached = f"stopped at {count} control{'s' * (count != 1)}"
    if stop is Stop.TOLERANCE:
        stopped = f"{reached}: the variance of every training query fell {settings.variance_reduction:.0e} times"
    else:
        limit = "the most allowed" if stop is Stop.LIMIT else "since more would not pay"
        stopped = f"{reached}, {limit}: every training query's variance fell {1 / largest:.1e} times"
    return _selection(family, training, candidates, stopped)


def _selection(family: Family, training: TrainingValues, candidates: _Candidates, stopped: str) -> Selection:
    picked, places, cases = candidates.picked, candidates.places(), dict[int, list[int]]()
    for query, case, _ in places:
        cases[query] = list(dict.fromkeys([*cases.get(query, []), case]))
    columns, coordinates = candidates.centred[:, picked], len(picked) - len(places)
    triangle, components = np.linalg.qr(columns, mode="r"), len(family.importance)
    whitening = linalg.solve_triangular(triangle, np.eye(len(picked))) if picked else np.empty((0, 0))
    controls = Controls(
        size=training.size,
        coordinates=coordinates,
        picks=[(list(cases).index(q), cases[q].index(case) * components + part) for q, case, part in places],
        centre=candidates.means[picked],
        whitening=whitening,
        limit=family.limit,
    )
    return Selection(
        controls,
        [Source(query, training.cases[own].tolist()) for query, own in cases.items()],
        [(query, case) for query, case, _ in places],
        1 / np.linalg.norm(whitening * np.linalg.norm(columns, axis=0)[:, None], axis=1)[coordinates:],
        summarise(np.array(candidates.history)),
        stopped,
    )


def nested_variances(controls: Floats, values: Floats, weights: Floats) -> Floats:
    """The variance of each column of `values` that the first 0, 1, ... controls leave."""
    rest = _centred(values, weights)[1]
    basis = np.linalg.qr(_centred(controls[:, 1:], weights)[1])[0]
    along = basis.T @ rest
    # Summed from the last control back, so that nothing cancels.
    parts = np.vstack([along**2, ((rest - basis @ along) ** 2).sum(axis=0)])
    return np.cumsum(parts[::-1], axis=0)[::-1]


def choose_fit(
    controls: Floats, weights: Floats, count: int, generator: np.random.Generator
) -> tuple[list[int], Floats]:
    """Rows of a pool that pin the coefficients down, and the matrix that turns values there into them.

    Rows are drawn by leverage and weighted back (Cohen and Migliorati, arXiv:1608.00512), so that a small
    fit sees the controls' tails. Pivoted rows come first, so that it sees every control.
    """
    leverage = (controls**2).sum(axis=1)
    mass = weights * leverage
    pivots = linalg.qr((np.sqrt(weights)[:, None] * controls).T, mode="r", pivoting=True)[1]
    rows = pivots[: min(controls.shape[1], count)].tolist()
    mass[rows] = 0
    rows += generator.choice(len(mass), count - len(rows), replace=False, p=mass / mass.sum()).tolist()
    scale = 1 / np.sqrt(leverage[rows])
    solved = linalg.lstsq(scale[:, None] * controls[rows], np.diag(scale), cond=_RANK, lapack_driver="gelsy")[0]
    return rows, np.ascontiguousarray(solved)  # As a worker gets it, so that products round alike there.
