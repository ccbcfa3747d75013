"""Reads from expressions where they may be undefined, and whether they are constant."""

import itertools
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from rbcv_core.records import Flags, Floats
from rbcv_core.variables.enclosures import Encloser, Enclosure
from rbcv_core.variables.expressions import Expression, apply
from rbcv_core.variables.graph import constant, walk
from rbcv_core.variables.operations import call, operation_of
from rbcv_core.variables.space import Space

# The elementary functions' domains end at -1, 0 or 1, so trying each side of these needs no list of functions.
_EDGES, _ASIDE, _TINY = (-1.0, 0.0, 1.0), 0.5, 1e-300
_BETWEEN = 0.3819660112501051  # of a range: where an exponent is no whole number, unless it is fixed
_JUST = 1e-9  # beside the edge of a law's condition, relative to it
# These can hold one value on a part of positive measure.
_LEVELLING = ("min", "max", "min entry", "max entry", "where", "floor", "sign")
_OF_POSITIVES = ("log", "log2", "log10", "sqrt")
# The first stands for an input's zero, and its square does not underflow. What falls with it is below the second.
_LEAST_POSITIVE, _OFF_ZERO = 1e-100, 1e-20
_DECIDING = (*_LEVELLING, "<", "<=", ">", ">=", "==", "!=")
_WHOLE_SUPPORT = 37.0  # standard deviations: the probability beyond underflows


def read_limits(expressions: Iterable[Expression], space: Space, parameters: Floats | None = None) -> list[Expression]:
    """Margins, one of which is positive wherever a function or a law is given an argument outside its domain."""
    enclose = Encloser(space, parameters)
    nodes = walk([root for root in expressions if not root.names.isdisjoint(space.inputs)], space.random_parts)
    found: dict[object, Expression] = {}  # A function that is written twice on the same argument is searched once.
    with np.errstate(all="ignore"):
        for node in nodes:
            if node.operands:
                found.update(itertools.chain(_limits(node, enclose), _zero_divisors(node, enclose)))
            else:
                found.update(_law_limits(min(node.names), enclose))
    return list(found.values())


def _typical(expressions: Iterable[Expression], enclose: Encloser) -> list[Floats]:
    return [np.nan_to_num(low + _BETWEEN * (high - low), nan=_BETWEEN) for low, high in map(enclose, expressions)]


def _law_limits(name: str, enclose: Encloser) -> Iterator[tuple[object, Expression]]:
    """Most conditions of a law compare an argument with 0, 1 or another argument, so each side of those is tried."""
    space = enclose.space
    if name not in space.hierarchical:
        return
    law = space.marginals[name].law
    arguments = space.law_arguments[name][: len(law.arguments)]
    typical = _typical(arguments, enclose)

    def holds(place: int, value: Floats) -> Flags:
        return np.asarray(law.holds(*typical[:place], value, *typical[place + 1 :]))

    edges = [constant(0.0), constant(1.0), *arguments]
    for (place, argument), edge, outward in itertools.product(enumerate(arguments), edges, (-1.0, 1.0)):
        if edge is argument or argument.names.isdisjoint(space.inputs):
            continue
        (at,) = _typical([edge], enclose)
        step = outward * _JUST * np.maximum(np.abs(at), 1)
        margin = call("-", argument, edge) if outward > 0 else call("-", edge, argument)
        if (holds(place, at - step) & ~holds(place, at + step)).any() and (enclose(margin).high > 0).any():
            yield margin.operands, margin


def _zero_divisors(node: Expression, enclose: Encloser) -> Iterator[tuple[object, Expression]]:
    """The zero of a discrete denominator is no pole: it has a probability, and the values beside it are modest."""
    space, denominators = enclose.space, operation_of(node).denominators
    for part in denominators(enclose, *node.operands) if denominators and space.discrete else ():
        if _is_discrete(part, space) and enclose(part).holds_zero.any():
            yield part, call("-", constant(_TINY), call("abs", part))


def _is_discrete(node: Expression, space: Space) -> bool:
    names = node.names & space.inputs.keys()
    return bool(names) and names.issubset(space.discrete)


def _limits(node: Expression, enclose: Encloser) -> Iterator[tuple[object, Expression]]:
    argument, *others = node.operands
    if node.operation == "/" or argument.names.isdisjoint(enclose.space.inputs):  # A pole is read as a feature.
        return
    if all(np.isfinite(end).all() for end in enclose(node)):
        return
    rest = _typical(others, enclose)

    def at(value: float) -> Floats:
        return node.function(np.full((1, argument.width), value), *rest)

    for edge, outward in itertools.product(_EDGES, (-1.0, 1.0)):
        if not (np.isnan(at(edge + outward * _ASIDE)) & ~np.isnan(at(edge - outward * _ASIDE))).any():
            continue
        levels = argument.operation in _LEVELLING or _is_discrete(argument, enclose.space)
        slack = _TINY * (levels and not np.isfinite(at(edge)).all())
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


def stays_off_zero(root: Expression, enclose: Encloser) -> bool:
    """Whether it does so wherever it has a value, as log(r / x) does for a large r and a normal x."""
    nodes = walk([root], lambda node: () if operation_of(node).conditional else node.operands)
    parts = (_deciding_sign(node.operands[0], enclose) for node in nodes if node.operation in _OF_POSITIVES)
    inputs = {min(part.names) for part in parts if part.names and not part.operands and part.width == 1}
    if not (positive := (inputs & enclose.space.inputs.keys()).difference(enclose.space.discrete)):
        return False
    low, high = _PositiveEncloser(enclose.space, positive)(root)
    return bool((np.maximum(low, -high) > _OFF_ZERO).all())


def _deciding_sign(node: Expression, enclose: Encloser) -> Expression:
    """What is left of a product or a quotient without its positive factors."""
    while node.operation in ("*", "/"):
        if len(signed := [part for part in node.operands if not (enclose(part).low > 0).all()]) != 1:
            break
        (node,) = signed
    return node


class _PositiveEncloser(Encloser):
    """Given that some inputs are positive."""

    def __init__(self, space: Space, positive: set[str]) -> None:
        super().__init__(space)
        self.positive = positive

    def _variable(self, name: str) -> Enclosure:
        ends = super()._variable(name)
        return Enclosure(*np.maximum(ends, _LEAST_POSITIVE)) if name in self.positive else ends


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
