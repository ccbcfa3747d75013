"""Reads how a model depends on a parameter: not at all, smoothly, or through a jump that moves with it."""

from collections.abc import Callable, Collection

import numpy as np

from rbcv_core.estimation.integrands import OutputIntegrand
from rbcv_core.records import Flags, Floats
from rbcv_core.sampling.landscape import POPULATION, scouts
from rbcv_core.sampling.streams import Key
from rbcv_core.variables.expressions import Expression, Values
from rbcv_core.variables.graph import walk
from rbcv_core.variables.space import Space

Margin = Callable[[Values], Floats]

_SCOUT_SCALE = 2.0  # These reach a pole at 5 standard deviations. One farther out is the survey's to leave out.
_ENOUGH_CROSSINGS = 16  # So many draws that cross a jump speak for it, as that many contributors do for a mean.


def reached(space: Space, names: Collection[str]) -> set[str]:
    """These names, and those in the laws and correlations behind them."""
    inputs = space.with_ancestors(names)
    copulas = [copula for copula in space.copulas if not inputs.isdisjoint(copula.inputs)]
    return set(names).union(*(space.marginals[name].names for name in inputs), *(copula.names for copula in copulas))


def moving_jumps(output: OutputIntegrand, parameter: str, rows: Floats, key: Key) -> list[Margin]:
    """The margins of the jumps that may move with a parameter, in which the two `rows` differ.

    A denominator that changes sign counts as one, since x / abs(x) jumps there. So does a kink in a formula with a
    root, since max(x, 0)^0.1 rises nearly as abruptly.
    """
    space, features = output.model.space, output.model.features(output.entries)
    rooted = any(map(_is_root, walk(output.model.formulas(output.entries))))
    jumps = [switch.margin for switch in output.switches if switch.jumps or rooted]
    margins = [margin.evaluate for margin in jumps if parameter in reached(space, margin.names)]
    for term in (term for term in (features.terms if features else ()) if term.kind == "pole"):
        before, after = _at_rows(output, term.evaluate, rows, scouts(key, POPULATION, output.dimension, _SCOUT_SCALE))
        if _parted(before, after).any():
            margins.append(term.evaluate)
    return margins


def _is_root(node: Expression) -> bool:
    """Or a power that may be one."""
    if node.operation != "**":
        return node.operation == "sqrt"
    return bool(node.operands[1].names or (np.abs(node.operands[1].evaluate({}) - 0.5) < 0.5).any())


def seldom_crossed(output: OutputIntegrand, margins: list[Margin], rows: Floats, points: Floats) -> bool:
    """Whether some jump lies among these points, and too few of them cross it from one of two rows to the other."""
    for before, after in (_at_rows(output, margin, rows, points) for margin in margins):
        if (_parted(before, after) & (((before > 0) != (after > 0)).sum(axis=0) < _ENOUGH_CROSSINGS)).any():
            return True
    return False


def _parted(before: Floats, after: Floats) -> Flags:
    """The entries of a margin that move, and have points on both sides."""
    return np.asarray((before != after).any(axis=0) & (before > 0).any(axis=0) & (before <= 0).any(axis=0))


@np.errstate(all="ignore")
def _at_rows(output: OutputIntegrand, margin: Margin, rows: Floats, points: Floats) -> list[Floats]:
    space, features = output.model.space, output.model.features(output.entries)
    draws = space.scatter(points, output.columns)
    return [margin(space.values(row[None], draws, features.names if features else None)) for row in rows]
