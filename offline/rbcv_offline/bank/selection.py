"""The greedy choice of controls."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from rbcv_core.contract.catalogue import Variances
from rbcv_core.estimation.bank import Controls
from rbcv_core.records import EPSILON, Floats
from rbcv_core.sampling.streams import Draws
from rbcv_offline.greedy import Stop, greedy
from rbcv_offline.spec.settings import BankSettings

_NOISE = 64 * EPSILON


@dataclass(frozen=True)
class Selection:
    controls: Controls
    sources: list[int]  # the training queries that the controls' picks refer to
    history: Variances
    stopped: str


def _centred(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Weighted means, and columns scaled so that their norms are standard deviations."""
    shares = weights / weights.sum()
    means = values[0] + shares @ (values - values[0])
    return means, np.sqrt(shares)[:, None] * (values - means)


def summarise(variances: Floats) -> Variances:
    """From shape (numbers of controls, queries). The smallest leaves out queries that the controls reproduce."""
    smallest = np.where(variances > 1e-22 * variances[0], variances, np.inf).min(axis=1)
    return Variances(
        largest=variances.max(axis=1).tolist(),
        mean=variances.mean(axis=1).tolist(),
        smallest=np.where(np.isfinite(smallest), smallest, 0).tolist(),
    )


def select(
    values: Floats, draws: Draws, importance: Floats, anchors: int, size: int, settings: BankSettings
) -> Selection:
    """Pick the components that the controls so far explain worst, relative to their query's variance.

    `values` has shape (draws, queries, components). `importance` weighs the components' standard deviations.
    """
    count, queries, components = values.shape
    raw = np.hstack([draws.points[:, :anchors], values.reshape(count, -1)])
    means, centred = _centred(raw, draws.weights)
    noise = _NOISE * np.abs(means[anchors:])
    rest = centred[:, anchors:].copy()
    main = int(np.argmax(importance))
    scales = (np.linalg.norm(rest, axis=0).reshape(queries, components) * importance).max(axis=1, keepdims=True)
    weights = (importance / np.where(scales > 0, scales, np.inf)).ravel()
    picked: list[int] = []
    basis: list[Floats] = []
    history = []

    def absorb(column: int, direction: Floats) -> bool:
        history.append((rest[:, main::components] ** 2).sum(axis=0))
        for known in basis:  # Again, because the controls become nearly collinear.
            direction = direction - known * (known @ direction)
        basis.append(direction / np.linalg.norm(direction))
        rest[:] -= np.outer(basis[-1], basis[-1] @ rest)
        picked.append(column)
        return True

    def errors() -> Floats:
        norms = np.linalg.norm(rest, axis=0)
        return np.where(norms > noise, norms * weights, 0) ** 2

    anchors_used = min(anchors, settings.max_controls)
    for anchor in range(anchors_used):
        absorb(anchor, centred[:, anchor])
    room = min(settings.max_controls, count // 4) - len(picked)
    stop = greedy(errors, lambda i: absorb(anchors + i, rest[:, i].copy()), 1 / settings.variance_reduction, room)
    history.append((rest[:, main::components] ** 2).sum(axis=0))

    pairs = [divmod(column - anchors, components) for column in picked[anchors_used:]]
    sources = list(dict.fromkeys(query for query, _ in pairs))
    triangle = np.linalg.qr(centred[:, picked], mode="r")
    controls = Controls(
        size=size,
        anchors=anchors_used,
        picks=[(sources.index(query), component) for query, component in pairs],
        centre=means[picked],
        whitening=linalg.solve_triangular(triangle, np.eye(len(picked))) if picked else np.empty((0, 0)),
    )
    reached = f"stopped at {len(picked)} control{'s' * (len(picked) != 1)}"
    if stop is Stop.TOLERANCE:
        stopped = f"{reached}: the variance of every training query fell {settings.variance_reduction:.0e} times"
    else:
        stopped = f"{reached}, the most allowed: every training query's variance fell {1 / errors().max():.1e} times"
    return Selection(controls, sources, summarise(np.array(history)), stopped)


def nested_variances(controls: Floats, values: Floats, weights: Floats) -> Floats:
    """The variance of each column of `values` that the first 0, 1, ... controls leave."""
    rest = _centred(values, weights)[1]
    variances = [(rest**2).sum(axis=0)]
    for direction in np.linalg.qr(_centred(controls[:, 1:], weights)[1])[0].T:
        rest = rest - np.outer(direction, direction @ rest)
        variances.append((rest**2).sum(axis=0))
    return np.array(variances)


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
    return rows, linalg.lstsq(scale[:, None] * controls[rows], np.diag(scale), cond=1e-10, lapack_driver="gelsy")[0]
