"""Reads from expressions where a sample can be deceived: their jumps, kinks, poles and steep terms.

What interval arithmetic shows to be harmless at all parameters is left out: most smooth models have no features.
What each operation contributes is in its row of `OPERATIONS`.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from rbcv_core.errors import SpecError
from rbcv_core.records import Floats
from rbcv_core.variables.enclosures import Encloser
from rbcv_core.variables.graph import JOIN, Expression, Values, apply, joined, walk
from rbcv_core.variables.limits import stays_off_zero
from rbcv_core.variables.operations import Switch, operation_of
from rbcv_core.variables.space import Space

# A denominator that stays within this factor, or an exponential, makes no peak that a sample could miss.
_FLAT = 20.0
_STEEP_DEGREE = 4  # A product of so many random factors is followed as a power is.
_FEW = 4  # The search tries every combination of the sides of so many switches.
# Only a chain of definitions is deeper than this. Each of its features repeats the steps before it, so searching them
# one by one costs the square of its length: seconds for a hundred switches.
_DEEP, _MOST_DEEP_SWITCHES = 256, 256
_PRODUCTS = ("product", "quotient", "power", "move")
_LOGARITHMS = ("log", "log2", "log10")

Kind = Literal["value", "exponent", "pole", "dip"]


class Group(NamedTuple):
    """Switches that meet in one term. If `joint`, what one entry does depends on the side that the others are on."""

    switches: tuple[Switch, ...]
    joint: bool = False
    summed: bool = False  # Their entries have been added, so whatever is nonlinear in the sum makes them joint.


class Term(NamedTuple):
    """A part of the model that may be huge where draws are rare.

    `evaluate` gives its `value`, its `exponent`, or its denominator: a `pole` may reach zero, and a `dip` cannot.
    """

    kind: Kind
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
    with np.errstate(all="ignore"):
        groups, terms = reader.groups(expressions), reader.terms(expressions)
    names = frozenset().union(*(expression.names for expression in expressions))
    return Features(names, _distinct(groups) if linear else _merged(groups, 1), terms, reader.analytic)


def _merged(groups: list[Group], width: int) -> list[Group]:
    """The groups below a nonlinear operation whose result has `width` entries."""
    switches = [switch for group in groups for switch in group.switches]
    joint = len(switches) > 1 or any(g.joint or g.summed for g in groups)
    joint = joint or any(switch.margin.width > width for switch in switches)
    return [Group(tuple(dict.fromkeys(switches)), joint)] if switches else []


def _sampled(switch: Switch) -> Switch:
    """A search needs a value for each point, which an entry taken from within [z, 1] would not have."""
    margin = switch.margin
    if margin.width > 1 and any(node.operation == JOIN for node in walk([margin])):
        return switch._replace(margin=apply("whole", np.positive, margin, width=margin.width))
    return switch


def _distinct(groups: list[Group]) -> list[Group]:
    """Each once. In a chain of steps each group holds the last one's switches, and the largest stands for the large."""
    groups = list(dict.fromkeys(groups))
    if not (large := [group for group in groups if len(group.switches) > _FEW]):
        return groups
    largest = max(large, key=lambda group: len(group.switches))
    held = set(largest.switches)
    return [g for g in groups if g is largest or len(g.switches) <= _FEW or not held.issuperset(g.switches)]


class _Growth(NamedTuple):
    """Of the random nodes whose size can pass on to a node's."""

    exponentials: int = 0  # counted up to 2
    gated: bool = False
    degree: int = 0  # as a polynomial in the inputs, counted up to `_STEEP_DEGREE`, which all that is steep has

    @property
    def steep(self) -> bool:
        """An exponential is a term of its own, so it counts only beside another, or beside a switch."""
        return self.exponentials + self.gated > 1 or self.degree >= _STEEP_DEGREE


class _Reader:
    def __init__(self, space: Space) -> None:
        self.space, self.enclose, self.analytic = space, Encloser(space), True
        self._deep_switches = 0
        self._forms: dict[Hashable, int] = {}
        self._form_of: dict[Expression, int] = {}
        self._inputs: dict[str, list[Group]] = {}

    def _random(self, nodes: Iterable[Expression]) -> list[Expression]:
        return [node for node in nodes if not self.space.inputs.keys().isdisjoint(node.names)]

    def groups(self, roots: Sequence[Expression]) -> list[Group]:
        found: dict[Expression, list[Group]] = {}
        for node in walk(self._random(roots), self.space.random_parts):
            if node.operands:
                found[node] = self._groups(node, [found.get(operand, []) for operand in node.operands])
            else:
                below = [group for argument in self.space.random_parts(node) for group in found[argument]]
                found[node] = self._input_groups(min(node.names), below)
        return [group for root in roots for group in found.get(root, [])]

    def _groups(self, node: Expression, parts: list[list[Group]]) -> list[Group]:
        """Groups stay apart through whatever is linear in them: sums, and products with a factor that has no switch."""
        row = operation_of(node)
        if row.algebra == "test":  # Only the margin's sign matters. Its jumps stay, since no slope leads to them.
            parts = [[g for g in part if any(switch.jumps for switch in g.switches)] for part in parts]
        if row.conditional:
            parts[0] = [g._replace(switches=tuple(s._replace(jumps=True) for s in g.switches)) for g in parts[0]]
        below = [group for part in parts for group in part]
        self.analytic &= row.switches is None
        switches = row.switches(self.enclose, *node.operands) if row.switches else []
        self._deep_switches += bool(switches) and node.depth > _DEEP
        if self._deep_switches > _MOST_DEEP_SWITCHES:
            raise SpecError(
                f"define: at {node.text}, a chain of definitions has more jumps and kinks than can be searched; "
                "take fewer steps, or write the model as a Python function"
            )
        if own := [Group((_sampled(switch),)) for switch in switches if self._can_flip(switch)]:
            return _merged(below + own, node.width) if below else own
        if row.algebra == "sum" and row.shape != "entrywise":
            return [g._replace(summed=any(s.margin.width > 1 for s in g.switches)) for g in below]
        linear = {"sum": True, "move": True, "product": not all(parts), "quotient": not parts[-1]}.get(row.algebra)
        return _distinct(below) if linear else _merged(below, node.width)

    def _input_groups(self, name: str, below: list[Group]) -> list[Group]:
        """An input is a nonlinear function of its law's arguments, and a discrete law has steps of its own."""
        if name not in self._inputs:
            own = [Group((Switch(margin, True),)) for margin in self.space.steps(name)]
            self.analytic &= not own
            self._inputs[name] = _merged(below + own, self.space.widths[name]) if below else own
        return self._inputs[name]

    def _can_flip(self, switch: Switch) -> bool:
        low, high = self.enclose(switch.margin)
        return bool(self._random([switch.margin]) and ((low <= 0) & (high > 0)).any())

    def terms(self, roots: Sequence[Expression]) -> list[Term]:
        """Each exponent, each denominator, and each whole product that has a steep factor."""
        roots = self._random(roots)
        nodes = list(
            walk(roots, lambda node: [] if operation_of(node).algebra == "test" else self.space.random_parts(node))
        )
        whole = {
            *roots,
            *(o for n in nodes if not self._takes_in(n) for o in self.space.random_parts(n)),
        }
        growth: dict[Expression, _Growth] = {}
        for node in nodes:
            growth[node] = self._growth(node, [growth.get(operand, _Growth()) for operand in node.operands])
        found: dict[tuple[Kind, int], tuple[Expression, str]] = {}
        for node in reversed(nodes):  # The outermost come first, in case the searches run out.
            for kind, part, text in self._terms(node, steep=node in whole and growth[node].steep):
                # A term that is written twice is searched once.
                found.setdefault((kind, self._form(part)), (part, text))
        terms, chains = [], dict[Kind, list[tuple[Expression, str]]]()
        for (kind, _), (part, text) in found.items():
            if part.depth > _DEEP:
                chains.setdefault(kind, []).append((part, text))
            else:
                terms.append(Term(kind, part.evaluate, text))
        for kind, links in chains.items():  # As the entries of one term, they share one evaluation.
            text = links[0][1] + ", or a step before it," * (len(links) > 1)
            terms.insert(0, Term(kind, joined([part for part, _ in links]).evaluate, text))
        return terms

    def _takes_in(self, node: Expression) -> bool:
        """Whether its operands need no terms of their own. A product's is for all its factors.

        The logarithm of a product is the sum of its factors', and those of inputs with light tails grow gently.
        """
        if node.operation not in _LOGARITHMS:
            return operation_of(node).algebra in _PRODUCTS
        factors = self._random(node.operands[0].operands) if node.operands[0].operation in ("*", "/") else []
        light = self.space.with_ancestors(node.names).isdisjoint(self.space.power_tailed)
        return bool(factors) and light and not any(factor.operands for factor in factors)

    def _growth(self, node: Expression, parts: list[_Growth]) -> _Growth:
        row = operation_of(node)
        if not node.operands:
            return _Growth(degree=_STEEP_DEGREE if self.space.steep(min(node.names)) else 1)
        if row.bounded or row.exponents:
            return _Growth(int(row.exponents is not None), row.gate)
        degrees = [part.degree for part in parts]
        degree = sum(degrees) if row.algebra == "product" else max(degrees)
        if row.algebra == "power" or (row.denominators and self._random(node.operands[-1:])):
            degree = _STEEP_DEGREE
        exponentials = [part.exponentials for part in parts]
        return _Growth(
            min(max(exponentials) if node.operation == JOIN else sum(exponentials), 2),
            row.gate or any(part.gated for part in parts),
            min(degree, _STEEP_DEGREE),
        )

    def _terms(self, node: Expression, *, steep: bool) -> Iterator[tuple[Kind, Expression, str]]:
        row = operation_of(node)
        if steep and row.algebra != "sum":
            yield "value", node, node.text
        for exponent in row.exponents(self.enclose, *node.operands) if row.exponents else ():
            low, high = self.enclose(exponent)
            if not (high - low).max() <= np.log(_FLAT):
                yield "exponent", exponent, node.text
        denominators = self._random(row.denominators(self.enclose, *node.operands)) if row.denominators else []
        # Of a product or a power, each factor: it has the simpler zero.
        for factor in walk(denominators, lambda part: self._random(part.operands[: operation_of(part).factors])):
            if not operation_of(factor).factors:
                low, high = ends = self.enclose(factor)
                text = f"the division by {factor.text}" if factor.node else node.text
                if ends.holds_zero.any():
                    yield "dip" if stays_off_zero(factor, self.enclose) else "pole", factor, text
                elif np.maximum(high / low, low / high).max() > _FLAT:
                    yield "dip", factor, text

    def _form(self, root: Expression) -> int:
        """The same number for expressions that are written alike."""
        known = self._form_of
        for node in walk([root], lambda node: [operand for operand in node.operands if operand not in known]):
            leaf = node.names or node.evaluate({}).tobytes()
            form = (node.function, *map(known.get, node.operands)) if node.operands else leaf
            known[node] = self._forms.setdefault(form, len(self._forms))
        return known[root]


def without_terms(features: Features) -> Features:
    """For a likelihood, which is bounded however large the observed output gets."""
    return replace(features, terms=[])
