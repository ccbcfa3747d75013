"""Minimises f(x) over the unit cube, subject to c(x) <= 0, where both are estimates and may be missing.

Sobol points screen the cube, and scipy's SLSQP descends from the best of them, with central differences. Every point
is kept, and the result is the best of those, wherever SLSQP ends.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import optimize, spatial

from rbcv_core.deadline import checkpoint
from rbcv_core.records import Flags, Floats

_RESOLUTION = 1e-8  # of a function's spread over the cube: the least noise that an exact one is taken to have
# A difference's step is this multiple of the root of the relative noise, within these shares of a range.
_STEP, _LEAST_STEP, _MOST_STEP = 0.5, 1e-5, 0.02
_FIRST_MOVE = 0.1  # of a range. A longer one often leaves the basin that its start was chosen for.
_PRECISION = 0.01  # of the objective's noise. On common draws, differences are far more precise than values.
_SETTLED = 0.01  # of a difference's step: a shorter move is a line search that failed on noise
_MERGED = 0.01  # of a range: a descent that comes so near to another's end would only repeat it
_MOST_ITERATIONS, _RESTORATIONS = 100, 4
_AIM = 0.5  # of a constraint's noise: SLSQP aims so far inside, since it may end on either side of its aim


class Measured(NamedTuple):
    """At each of some points. Column 0 is f, and the others are c."""

    values: Floats  # (points, columns); NaN where the model is undefined
    noise: Floats  # likewise: the half-widths
    certified: Flags


class OutOfEvaluationsError(Exception):
    pass


class _Ended(Exception):
    """Leaves SLSQP early."""


class Optimiser:
    """`measure` takes points of shape (count, dimension), and is asked for no more than `budget` in all."""

    def __init__(self, measure: Callable[[Floats], Measured], screen: Floats) -> None:
        self._measure, self.budget = measure, len(screen)
        self.points, self.seen = screen, measure(screen)
        self._places = {point.tobytes(): place for place, point in enumerate(screen)}
        self._ends: list[Floats] = []
        self.avoided: list[tuple[Floats, float]] = []  # centres and radii
        # An uncertified estimate can be any number, and would attract the search. It serves only if all are.
        self.wary = bool(self.seen.certified.any())
        usable = self.seen.values[self.usable()]
        spread = np.ptp(np.quantile(usable, [0.25, 0.75], axis=0), axis=0) if len(usable) else 0.0
        self._spread = np.where(spread > 0, spread, np.abs(usable).max(axis=0, initial=0.0))
        self._spread[self._spread == 0] = 1.0

    def usable(self, places: list[int] | slice = slice(None)) -> Flags:
        found = np.isfinite(self.seen.values[places]).all(axis=1) & (self.seen.certified[places] | (not self.wary))
        for centre, radius in self.avoided:
            found &= np.abs(self.points[places] - centre).max(axis=1) > radius
        return np.asarray(found)

    def noise(self, place: int | slice = slice(None)) -> Floats:
        return np.asarray(np.maximum(self.seen.noise[place], _RESOLUTION * self._spread))

    def ranked(self, margins: Floats) -> list[int]:
        """The usable points: those with c + margins <= 0 by f, then the others by how far they are from that."""
        values = self.seen.values
        violation = ((values + margins).clip(0) / self._spread)[:, 1:].sum(axis=1)
        if (least := violation[self.usable()].min(initial=np.inf)) > 0:  # Round-off must not choose among equals.
            blur = _PRECISION * np.median((self.noise() / self._spread)[:, 1:].sum(axis=1))
            violation = np.maximum(violation, least + blur)
        order = np.lexsort((values[:, 0], violation))
        return list(order[self.usable()[order]].tolist())

    def starts(self, count: int) -> list[int]:
        """The best points; but first those that beat their neighbours, since each suggests a basin of its own."""
        order = self.ranked(np.zeros(1))
        points = self.points[order]
        neighbours = spatial.KDTree(points).query(points, [*range(1, 2 * points.shape[1] + 2)])[1]
        beaten = neighbours.min(axis=1) < np.arange(len(order))
        return [order[rank] for rank in np.argsort(beaten, kind="stable")[:count]]

    def descend(self, start: int, margins: Floats, *, merge: bool = False) -> None:
        """From a usable point, towards c + margins <= 0. With `merge`, it stops where an earlier descent did."""
        noise, last = self.noise(start), self.points[start]
        step = float(np.clip(_STEP * np.sqrt((noise / self._spread).max()), _LEAST_STEP, _MOST_STEP))
        # SLSQP's first move is minus the gradient, and it has one tolerance for f and for c. So each gets a scale.
        scale = np.linalg.norm(self._slopes(last, step)[0]) / _FIRST_MOVE or self._spread[0]
        tolerance = min(_PRECISION * noise[0] / scale, _FIRST_MOVE * step)
        scales = np.append(scale, -_AIM / 2 * noise[1:] / tolerance)
        offsets = np.append(-self.seen.values[start, 0], (margins + _AIM * noise)[1:])

        def values(point: Floats) -> Floats:
            """An unusable point looks like the last iterate, on which the line search halves its step."""
            if 0 < np.abs(point - last).max() < _SETTLED * step:
                raise _Ended
            here, there = self._at(np.array([point.clip(0, 1), last]))
            return np.asarray(((there if np.isnan(here[0]) else here) + offsets) / scales)

        def slopes(point: Floats) -> Floats:
            nonlocal last
            point = point.clip(0, 1)
            if np.isnan(self._at(point[None])[0, 0]):
                raise _Ended
            last = point
            if merge and any(np.abs(point - end).max() < _MERGED for end in self._ends):
                raise _Ended
            return np.ascontiguousarray(self._slopes(point, step) / scales[:, None])  # SLSQP ignores strides.

        limits = {"type": "ineq", "fun": lambda x: values(x)[1:], "jac": lambda x: slopes(x)[1:]}
        with suppress(_Ended):
            optimize.minimize(
                lambda x: values(x)[0],
                last,
                jac=lambda x: slopes(x)[0],
                method="SLSQP",
                bounds=[(0, 1)] * len(last),
                constraints=[limits] * (len(scales) > 1),
                options={"ftol": tolerance, "maxiter": _MOST_ITERATIONS},
            )
        self._ends.append(last)
        self._restore(last, margins[1:], _AIM * noise[1:], step)

    def _restore(self, point: Floats, margins: Floats, inside: Floats, step: float) -> None:
        """Newton's least moves onto c + margins <= 0. On noise, SLSQP's line search often ends just outside."""
        if (self._at(point[None])[0, 1:] + margins <= 0).all():
            return
        slopes = self._slopes(point, step)[1:]
        lengths = np.linalg.norm(slopes, axis=1).clip(_RESOLUTION * self._spread[1:])
        for _ in range(_RESTORATIONS):
            if not (excess := self._at(point[None])[0, 1:] + margins).max() > 0:
                return
            distances = (excess + inside) / lengths
            size = distances.max()  # The move is found in this unit, since it may be far below SLSQP's tolerance.
            linear = optimize.LinearConstraint(slopes / lengths[:, None], ub=-distances / size)
            bounds = optimize.Bounds(-point / size, (1 - point) / size)
            move = optimize.minimize(lambda x: x @ x, 0 * point, method="SLSQP", bounds=bounds, constraints=linear)
            if not move.success:
                return
            point = (point + size * move.x).clip(0, 1)

    def _slopes(self, point: Floats, step: float) -> Floats:
        """Shape (columns, dimension). A difference is one-sided at the cube's faces, and beside an unusable point."""
        moves = step * np.eye(len(point))
        sides = (point + np.concatenate([moves, -moves])).clip(0, 1)
        values = self._at(sides)
        missing = np.isnan(values[:, 0])
        sides[missing], values[missing] = point, self._at(point[None])
        run, rise = np.subtract(*np.split(sides, 2)).diagonal(), np.subtract(*np.split(values, 2))
        return np.asarray(rise.T / np.where(run > 0, run, np.inf))

    def _at(self, points: Floats) -> Floats:
        """The values, with NaN at unusable points. No point is measured twice."""
        checkpoint()
        keys = [point.tobytes() for point in points]
        if new := {key: point for key, point in zip(keys, points, strict=True) if key not in self._places}:
            if len(self.points) + len(new) > self.budget:
                raise OutOfEvaluationsError
            found = self._measure(fresh := np.array([*new.values()]))
            self._places |= {key: place for place, key in enumerate(new, len(self.points))}
            self.points = np.concatenate([self.points, fresh])
            self.seen = Measured._make(map(np.concatenate, zip(self.seen, found, strict=True)))
        places = [self._places[key] for key in keys]
        return np.where(self.usable(places)[:, None], self.seen.values[places], np.nan)
