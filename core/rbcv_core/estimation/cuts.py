"""Where an entry of a model bends or jumps along parallel lines.

A cut depends on its line alone, never on where along it a draw fell. So a wrong or a missing one adds no bias.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rbcv_core.records import Floats, Integers
from rbcv_core.variables.laws import FARTHEST

Along = Callable[[Integers, Floats], Floats]
"""A function's values at given distances along given lines."""

# Two changes of sign between neighbouring marks are missed. A rule's nodes then meet the gap, or the survey does.
_MARKS = np.concatenate([[-FARTHEST, -6.0], np.linspace(-4.5, 4.5, 15), [6.0, FARTHEST]])
_SHARP = 1e-12  # standard deviations: some hundred units in the last place
_TINY = 1e-300


class Cuts(NamedTuple):
    """Each has shape (lines, cuts). A change lies between `low` and `high`, which are equal where there is none."""

    low: Floats
    high: Floats


def sign_changes(margins: Along, lines: int, most: int) -> Cuts:
    """The `most` zeros of any column of the margins that are nearest to each line's middle, in ascending order."""
    from scipy.optimize import elementwise  # Slow to import, and smooth models do without.

    marked = margins(np.repeat(np.arange(lines), len(_MARKS)), np.tile(_MARKS, lines))
    above = marked.reshape(lines, len(_MARKS), -1) > 0
    line, mark, column = np.nonzero(above[:, 1:] != above[:, :-1])
    order = np.lexsort((np.abs(_MARKS[mark] + _MARKS[mark + 1]), line))
    rank = np.arange(len(line)) - np.searchsorted(line, line)
    line, mark, column, rank = (part[rank < most] for part in (line[order], mark[order], column[order], rank))

    def signed(distances: Floats, line: Integers, column: Integers) -> Floats:
        """A margin may be exactly zero on a whole side."""
        values = margins(line, distances)[np.arange(len(line)), column]
        return np.where(values > 0, values, np.fmin(values, -_TINY))

    ends = np.full((2, lines, most), FARTHEST)
    if len(line):
        tolerances = {"xatol": _SHARP, "xrtol": 0.0, "fatol": 0.0, "frtol": 0.0}
        found = elementwise.find_root(
            signed, (_MARKS[mark], _MARKS[mark + 1]), args=(line, column), tolerances=tolerances
        )
        ends[:, line, rank] = np.sort(found.bracket, axis=0)
    return Cuts(*np.take_along_axis(ends, np.argsort(ends.sum(axis=0), axis=1)[None], axis=2))


def flat_edges(values: Along, lines: int, sides: list[int], bisections: int) -> Cuts:
    """Where the values stop being those at each line's start (side -1), and at its end (side 1)."""
    everyone, edges = np.arange(lines), []
    for side in sides:
        flat, live = np.full(lines, side * FARTHEST), np.full(lines, -side * FARTHEST)
        level = values(everyone, flat)
        for _ in range(bisections):
            middle = (flat + live) / 2
            same = values(everyone, middle) == level
            flat, live = np.where(same, middle, flat), np.where(same, live, middle)
        edges.append(np.sort([flat, live], axis=0))
    return Cuts(*np.sort(np.stack(edges, axis=2), axis=2))
