"""Reads from expressions where they may be undefined, and whether they are constant."""

import itertools
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from rbcv_core.records import Floats
from rbcv_core.variables.enclosures import Encloser, Enclosure
from rbcv_core.variables.expressions import Expression, apply
from rbcv_core.variables.graph import walk
from rbcv_core.variables.space import Space

# The elementary functions' domains end at -1, 0 or 1, so trying each side of these needs no list of functions.
_EDGES, _ASIDE, _TINY = (-1.0, 0.0, 1.0), 0.5, 1e-300
_BETWEEN = 0.3819660112501051  # of a range: where an exponent is no whole number, unless it is fixed
_LEVELLING = (
    "min",
    "max",
    "min entry",
    "max entry",
    "where",
    "floor",
    "sign",
)  # These can hold one value on a part of positive measure.
_DECIDING = (*_LEVELLING, "<", "<=", ">", ">=", "==", "!=")
_WHOLE_SUPPORT = 37.0  # standard deviations: the probability beyond underflows


def read_limits(expressions: Iterable[Expression], space: Space, parameters: Floats | None = None) -> list[Expression]:
    """Margins, one of which is positive wherever a function is given an argument outside its domain."""
    enclose = Encloser(space, parameters)
    nodes = [node for node in walk(expressions) if node.operands and not node.names.isdisjoint(space.inputs)]
    with np.errstate(all="ignore"):
        # A function that is written twice on the same argument is searched once.
        return list({key: margin for node in nodes for key, margin in _limits(node, enclose)}.values())


def _limits(node: Expression, enclose: Encloser) -> Iterator[tuple[object, Expression]]:
    argument, *others = node.operands
    if node.operation == "/" or argument.names.isdisjoint(enclose.space.inputs):  # A pole is read as a feature.
        return
    if all(np.isfinite(end).all() for end in enclose(node)):
        return
    rest = [np.nan_to_num(low + _BETWEEN * (high - low), nan=_BETWEEN) for low, high in map(enclose, others)]

    def at(value: float) -> Floats:
        return node.function(np.full((1, argument.width), value), *rest)

    for edge, outward in itertools.product(_EDGES, (-1.0, 1.0)):
        if not (np.isnan(at(edge + outward * _ASIDE)) & ~np.isnan(at(edge - outward * _ASIDE))).any():
            continue
        slack = _TINY * (argument.operation in _LEVELLING and not np.isfinite(at(edge)).all())
        margin = partial(_margin, edge, outward, slack)
        if any((margin(end) > 0).any() for end in enclose(argument)):
            for part in [argument] if edge else _signed_factors(argument, enclose):
                text = id(part) if part.node is None or part.text.endswith("...") else part.text
                yield (text, part.width, edge, outward, slack), apply("-", margin, part)


def _signed_factors(argument: Expression, enclose: Encloser) -> list[Expression]:
    """Of a quotient, the factors that can change sign: at a denominator's zero, no slope leads to the change."""

    def factors(node: Expression) -> tuple[Expression, ...]:
        return node.operands if node.operation in ("*", "/") else ()

    nodes = list(walk([argument], factors))
    signed = [node for node in nodes if not factors(node) and (enclose(node).low < 0).any()]
    random = [node for node in signed if not node.names.isdisjoint(enclose.space.inputs)]
    return random if random and any(node.operation == "/" for node in nodes) else [argument]


def _margin(edge: float, outward: float, slack: float, value: Floats) -> Floats:
    return outward * (value - edge) + slack


class _WholeEncloser(Encloser):
    """Also beyond the draws' reach: an event that no draw can hit does not have the probability 0."""

    def _variable(self, name: str) -> Enclosure:
        if (marginal := self.space.marginals.get(name)) is None:
            return super()._variable(name)
        return marginal.enclosure([self(argument) for argument in marginal.arguments], _WHOLE_SUPPORT)


class Constancy:
    """Says whether an expression has the same value at every draw, at one row of parameters.

    That the ends of an enclosure are equal is not enough, since rounding makes them so for 1e9 + 1e-9 z.
    """

    def __init__(self, space: Space, parameters: Floats) -> None:
        self.space, self.enclose = space, _WholeEncloser(space, parameters)
        self._known: dict[Expression, bool] = {}

    def __call__(self, expression: Expression) -> bool:
        for node in walk([expression]):
            if node not in self._known:
                self._known[node] = node.names.isdisjoint(self.space.inputs) or self._is_constant(node)
        return self._known[expression]

    def _is_constant(self, node: Expression) -> bool:
        operation, fixed = node.operation, [self._known[operand] for operand in node.operands]
        if fixed and all(fixed):
            return True
        if not fixed or (operation == "[]" and not node.operands[0].operands):
            return self._has_no_spread(node)
        if operation == "where" and fixed[0]:
            low, high = self.enclose(node.operands[0])
            taken = ((low != 0) | (high != 0)).any(), ((low <= 0) & (high >= 0)).any()
            return all(constant for constant, used in zip(fixed[1:], taken, strict=True) if used)
        low, high = self.enclose(node)
        zero = operation in ("*", "/") and not low.any()
        return bool((low == high).all()) and (operation in _DECIDING or (any(fixed) and (zero or operation == "**")))

    def _has_no_spread(self, node: Expression) -> bool:
        """Of an input, or some of its entries: its range is a point, and its law has a zero or equal arguments."""
        low, high = self.enclose(node)
        arguments = [self.enclose(argument).low for argument in self.space.law_arguments[min(node.names)]]
        repeated = any(np.isin(first, second).any() for first, second in itertools.combinations(arguments, 2))
        return bool((low == high).all()) and (repeated or not all(argument.all() for argument in arguments))
