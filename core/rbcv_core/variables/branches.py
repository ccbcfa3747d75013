"""The branches of a formula: what it becomes if one operand of a `min` or a `max` always wins.

The limit state of a series system is the least of its parts'. A search that follows the whole sees only the part that
is least nearby, and can pass by another that fails more often.
"""

from collections.abc import Iterator
from dataclasses import replace

from rbcv_core.variables.graph import JOIN, Expression, entry_of, walk

_EXTREMES = ("min", "max")


def branches(formula: Expression) -> Iterator[Expression]:
    """Of a scalar. The outermost come first."""
    nodes = list(walk([formula]))
    nested = {operand for node in nodes for operand in node.operands if operand.operation == node.operation}
    for node in reversed(nodes):
        if node.operation in _EXTREMES and node.width == 1 and node not in nested:
            for rival in _rivals(node):
                yield _substituted(nodes, node, rival)


def _rivals(extreme: Expression) -> Iterator[Expression]:
    """The operands of a nest of one extreme. The entries of a vector count only if it was written entry by entry."""

    def below(node: Expression) -> tuple[Expression, ...]:
        return node.operands if node.operation == extreme.operation else ()

    for node in walk([extreme], below):
        if not below(node) and node.names and (node.width == 1 or any(n.operation == JOIN for n in walk([node]))):
            yield from (entry_of(node, index) for index in range(node.width))


def _substituted(nodes: list[Expression], old: Expression, new: Expression) -> Expression:
    """`nodes` are a graph's, operands first."""
    changed = {old: new}
    for node in nodes:
        if not changed.keys().isdisjoint(node.operands):
            changed[node] = replace(node, operands=tuple(changed.get(operand, operand) for operand in node.operands))
    return changed[nodes[-1]]
