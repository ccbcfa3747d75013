"""Reads from expressions where a sample can be deceived: their jumps, kinks, poles and steep terms.

What interval arithmetic shows to be harmless at all parameters is left out: most smooth models have no features.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from rbcv_core.records import Floats
from rbcv_core.variables.enclosures import Encloser
from rbcv_core.variables.expressions import Expression, Values, apply
from rbcv_core.variables.space import Space

# A denominator that stays within this factor, or an exponential, makes no peak that a sample could miss.
_FLAT = 20.0
_SUMS, _SIGNS = ("+", "-", "sum"), ("negative", "positive", "[]")
_PRODUCTS = ("*", "/", "**", *_SIGNS)
_LEVEL = 2.0  # Beyond this argument, tanh is within 4% of its limit.
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


class Switch(NamedTuple):
    """The model has a jump or a kink where an entry of `margin` passes from above zero to at most zero."""

    margin: Expression
    jumps: bool
    holds_above: bool = True  # whether the condition, as it was written, is true above zero


class Group(NamedTuple):
    """Switches that meet in one term. If `joint`, what one entry does depends on the side that the others are on."""

    switches: tuple[Switch, ...]
    joint: bool = False


class Term(NamedTuple):
    """A part of the model that may be huge where draws are rare.

    `evaluate` gives its `value`, its `exponent`, or its denominator: a `pole` may reach zero, and a `dip` cannot.
    """

    kind: Literal["value", "exponent", "pole", "dip"]
    evaluate: Callable[[Values], Floats]
    text: str


@dataclass(frozen=True)
class Features:
    names: frozenset[str]  # of the variables that they use
    groups: list[Group] = field(default_factory=list)
    terms: list[Term] = field(default_factory=list)
    analytic: bool = False  # There is no switch, not even one beyond the draws' reach.

    def __bool__(self) -> bool:
        return bool(self.groups or self.terms)

    @property
    def jumps(self) -> bool:
        return any(switch.jumps for group in self.groups for switch in group.switches)


def read_features(expressions: Iterable[Expression], space: Space, *, linear: bool = True) -> Features:
    """Without `linear`, the model is a nonlinear function of all of them, as a system is of its coefficients."""
    reader, expressions = _Reader(space), list(expressions)
    groups = [group for expression in expressions for group in reader.groups(expression)]
    terms = [term for expression in expressions for term in reader.terms(expression)]
    names = frozenset().union(*(expression.names for expression in expressions))
    # A term that is written twice is searched once.
    distinct = {(term.kind, term.text if not term.text.endswith("...") else id(term)): term for term in terms}
    return Features(names, groups if linear else _merged(groups, 1), list(distinct.values()), reader.analytic)


def _merged(groups: list[Group], width: int) -> list[Group]:
    """The groups below a nonlinear operation whose result has `width` entries."""
    switches = tuple(switch for group in groups for switch in group.switches)
    joint = len(switches) > 1 or any(g.joint for g in groups) or any(s.margin.width > width for s in switches)
    return [Group(switches, joint)] if switches else []


def _difference(first: Expression, second: Expression) -> Expression:
    return apply("-", np.subtract, first, second)


def _switches_of(node: Expression) -> list[Switch]:
    operation, operands = node.operation, node.operands
    if operation in ("==", "!="):
        return [Switch(apply("abs", np.abs, _difference(*operands)), True, operation == "!=")]
    if operation in _COMPARISONS:  # a >= b is the opposite of b > a, which matters where the two can be equal.
        margin = _difference(*(operands if operation in (">", "<=") else operands[::-1]))
        return [Switch(margin, True, operation in ("<", ">"))]
    if operation == "abs":
        return [Switch(operands[0], False)]
    if operation == "tanh":  # A steep one is a step, with a thin layer in which it rises.
        layer = apply("-", lambda size: size - _LEVEL, apply("abs", np.abs, *operands))
        return [Switch(operands[0], False), Switch(layer, False)]
    if operation in ("min", "max") and len(operands) == 2:
        return [Switch(_difference(*operands), False, operation == "max")]
    if operation in ("min", "max") and (width := operands[0].width - 1):  # Each entry, against those before it.
        running = (np.maximum if operation == "max" else np.minimum).accumulate
        later = apply("[]", lambda x: x[:, 1:], *operands, width=width)
        earlier = apply("[]", lambda x: running(x, axis=1)[:, :-1], *operands, width=width)
        return [Switch(_difference(later, earlier), False, operation == "max")]
    return []


class _Reader:
    def __init__(self, space: Space) -> None:
        self.space, self.enclose, self.analytic = space, Encloser(space), True

    def _random(self, node: Expression) -> bool:
        return not node.names.isdisjoint(self.space.inputs)

    def groups(self, node: Expression) -> list[Group]:
        """Groups stay apart through whatever is linear in them: sums, and products with a factor that has no switch."""
        if not self._random(node):
            return []
        if not node.operands:
            return self._input_groups(min(node.names))
        parts, operation = [self.groups(operand) for operand in node.operands], node.operation
        if operation in _COMPARISONS:  # Only the margin's sign matters. Its jumps stay, since no slope leads to them.
            parts = [[g for g in part if any(switch.jumps for switch in g.switches)] for part in parts]
        if operation == "where":
            parts[0] = [g._replace(switches=tuple(s._replace(jumps=True) for s in g.switches)) for g in parts[0]]
        below, switches = [group for part in parts for group in part], _switches_of(node)
        self.analytic &= not switches
        if own := [Group((switch,)) for switch in switches if self._can_flip(switch, node)]:
            return _merged(below + own, node.width) if below else own
        linear = (
            operation in _SUMS + _SIGNS or (operation == "*" and not all(parts)) or (operation == "/" and not parts[1])
        )
        return below if linear else _merged(below, node.width)

    def _input_groups(self, name: str) -> list[Group]:
        """An input is a nonlinear function of its law's arguments, and a discrete law has steps of its own."""
        below = [group for argument in self.space.law_arguments[name] for group in self.groups(argument)]
        own = [Group((Switch(margin, True),)) for margin in self.space.steps(name)]
        self.analytic &= not own
        return _merged(below + own, self.space.widths[name]) if below else own

    def _can_flip(self, switch: Switch, node: Expression) -> bool:
        (low, high), (least, most) = self.enclose(switch.margin), self.enclose(node.operands[0])
        gentle = node.operation == "tanh" and (most - least).max() <= _FLAT
        return bool(((low <= 0) & (high > 0)).any()) and not gentle

    def terms(self, node: Expression, parent: str = "") -> Iterator[Term]:
        """Each exponent, each denominator, and each whole product that has a steep factor."""
        operation, operands = node.operation, node.operands
        if not self._random(node) or operation in _COMPARISONS:
            return
        if operation == "exp":
            low, high = self.enclose(operands[0])
            if (high - low).max() > np.log(_FLAT):
                yield Term("exponent", operands[0].evaluate, node.text)
        elif parent not in _PRODUCTS and operation not in _SUMS and self._is_steep(node):
            yield Term("value", node.evaluate, node.text)
        if operation == "/":
            yield from self._denominators(operands[1])
        elif operation == "**" and self.enclose(operands[1]).low.min() < 0:
            yield from self._denominators(operands[0])
        for operand in operands or self.space.law_arguments[min(node.names)]:
            yield from self.terms(operand, operation)

    def _is_steep(self, node: Expression) -> bool:
        """An exponential is a term of its own, so it counts only beside another, or beside a switch."""
        factors = list(self._factors(node))
        exponentials = sum(factor.operation == "exp" for factor in factors)
        gated = exponentials and any(factor.operation in (*_COMPARISONS, "where", "max", "min") for factor in factors)
        return exponentials > 1 or bool(gated) or any(map(self._is_steep_factor, factors))

    def _factors(self, node: Expression) -> Iterator[Expression]:
        """The random nodes whose size can pass on to `node`'s."""
        if self._random(node):
            yield node
            if node.operation not in (*_COMPARISONS, "exp", "sin", "cos", "tanh"):
                for operand in node.operands:
                    yield from self._factors(operand)

    def _is_steep_factor(self, node: Expression) -> bool:
        if not node.operands:
            return self.space.steep(min(node.names))
        return node.operation == "**" or (node.operation == "/" and self._random(node.operands[1]))

    def _denominators(self, node: Expression) -> Iterator[Term]:
        """Of a product or a power, each factor: it has the simpler zero."""
        if not self._random(node):
            return
        if node.operation in (*_PRODUCTS, "abs", "sqrt") and node.operation != "[]":
            for factor in node.operands if node.operation == "*" else node.operands[:1]:
                yield from self._denominators(factor)
            return
        low, high = self.enclose(node)
        if ((low <= 0) & (high >= 0)).any():
            yield Term("pole", node.evaluate, f"the division by {node.text}")
        elif np.maximum(high / low, low / high).max() > _FLAT:
            yield Term("dip", node.evaluate, f"the division by {node.text}")


def without_terms(features: Features) -> Features:
    """For a likelihood, which is bounded however large the observed output gets."""
    return replace(features, terms=[])
