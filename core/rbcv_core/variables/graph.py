"""An expression as a graph of operations, evaluated on whole batches.

Every value is an array of shape (samples or 1, width); a scalar has width 1. A definition is a node that all its uses
share, so a graph may be thousands of nodes deep and have exponentially many paths: nothing here or elsewhere recurses
over it.
"""

import ast
import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from rbcv_core.errors import shown
from rbcv_core.records import Floats

Values = Mapping[str, Floats]
Item = TypeVar("Item", bound=Hashable)

PICK, JOIN = "[]", "[,]"


@dataclass(frozen=True, eq=False, repr=False)
class Expression:
    """A checked expression. Evaluate it under `np.errstate(all="ignore")` and test the result for NaN."""

    read: Callable[[Values], Floats] | None  # gives a variable or a constant; None if there are operands
    width: int
    names: frozenset[str]  # of the parameters and inputs that it uses
    operation: str = ""  # a key of `OPERATIONS`; empty for a variable or a constant
    function: Callable[..., Floats] = np.positive  # of the operands' values
    operands: tuple["Expression", ...] = ()
    entrywise: bool = False  # Each entry is `function` of the operands' same entry.
    depth: int = 0  # the most operations on a way down to a variable
    node: ast.expr | None = None  # as it was written

    @cached_property
    def evaluate(self) -> Callable[[Values], Floats]:
        return self.read or _compiled(self)

    @property
    def text(self) -> str:
        return shown(ast.unparse(self.node), 60) if self.node else repr(self.operation)

    @cached_property
    def _entries(self) -> dict[int, "Expression"]:
        """What `entry_of` has found, so that entries are shared as their vector is."""
        return {}


def walk(
    roots: Iterable[Item], below: Callable[[Item], Iterable[Item]] = operator.attrgetter("operands")
) -> Iterator[Item]:
    """Each node once, after all those `below` it."""
    seen: set[Item] = set()
    path: list[Item] = []
    pending = [iter(roots)]
    while pending:
        if (node := next(pending[-1], None)) is None:
            pending.pop()
            if path:
                yield path.pop()
        elif node not in seen:
            seen.add(node)
            path.append(node)
            pending.append(iter(below(node)))


def _compiled(root: Expression) -> Callable[[Values], Floats]:
    """A straight-line program that computes each node once. A result overwrites one that is no longer needed."""
    nodes = list(walk([root]))
    last_use = {operand: node for node in nodes for operand in node.operands}
    slots: dict[Expression, int] = {}
    initial: list[Any] = []
    reads, steps, free = [], [], list[int]()
    for node in nodes:
        free += {slots[operand] for operand in node.operands if last_use[operand] is node}
        slots[node] = free.pop() if node.operands and free else len(initial)
        if slots[node] == len(initial):
            initial.append(None if node.names else node.evaluate({}))
        if node.operands:
            first, *rest = (slots[operand] for operand in node.operands)
            fetch = operator.itemgetter(first, *rest) if rest else operator.itemgetter(slice(first, first + 1))
            steps.append((slots[node], node.function, fetch))
        elif node.names:
            reads.append((slots[node], node.evaluate))
    result = slots[root]

    def evaluate(values: Values) -> Floats:
        held: list[Floats] = initial.copy()
        for slot, read in reads:
            held[slot] = read(values)
        for slot, function, fetch in steps:
            held[slot] = function(*fetch(held))
        return held[result]

    return evaluate


def constant(value: float | Sequence[float] | Floats) -> Expression:
    row = np.array(value, dtype=np.float64).reshape(1, -1)
    return Expression(lambda _: row, row.shape[1], frozenset())


def variable(name: str, width: int) -> Expression:
    return Expression(operator.itemgetter(name), width, frozenset([name]), node=ast.Name(name))


def apply(operation: str, function: Callable[..., Floats], *operands: Expression, width: int = 0) -> Expression:
    """The expression `function(*operands)`. It acts entry by entry, unless its `width` is given."""
    sizes = {operand.width for operand in operands} - {1}
    if len(sizes) > 1 and not width:
        raise ValueError(f"cannot combine vectors of sizes {sorted(sizes)}")
    names = frozenset().union(*(operand.names for operand in operands))
    if not names:
        with np.errstate(all="ignore"):
            return constant(function(*[operand.evaluate({}) for operand in operands]))
    depth = 1 + max(operand.depth for operand in operands)
    return Expression(None, width or max(sizes, default=1), names, operation, function, operands, not width, depth)


@dataclass(frozen=True)
class _Columns:
    span: tuple[int | None, int | None, int | None]

    def __call__(self, value: Floats) -> Floats:
        return value[:, slice(*self.span)]


def part_of(vector: Expression, span: slice) -> Expression:
    columns = _Columns((span.start, span.stop, span.step))
    return apply(PICK, columns, vector, width=len(range(vector.width)[span]))


def side_by_side(*values: Floats) -> Floats:
    (count,) = np.broadcast_shapes(*{value.shape[:1] for value in values})
    return np.concatenate([value if len(value) == count else value.repeat(count, axis=0) for value in values], axis=1)


def joined(parts: Sequence[Expression]) -> Expression:
    return apply(JOIN, side_by_side, *parts, width=sum(part.width for part in parts)) if parts[1:] else parts[0]


def _sources(entry: tuple[Expression, int]) -> list[tuple[Expression, int]]:
    """The operands' entries that an entry is made from; none if it has to be picked from the whole vector."""
    vector, index = entry
    if vector.width == 1 or index in vector._entries:
        return []
    if isinstance(vector.function, _Columns):
        return [(vector.operands[0], range(vector.operands[0].width)[slice(*vector.function.span)][index])]
    for part in vector.operands if vector.operation == JOIN else ():
        if index < part.width:
            return [(part, index)]
        index -= part.width
    return [(operand, index) for operand in vector.operands] if vector.entrywise else []


def entry_of(vector: Expression, index: int) -> Expression:
    """One entry, with the index moved inside the operations that act entry by entry. A scalar stands for each."""

    def known(whole: Expression, place: int) -> Expression:
        return whole if whole.width == 1 else whole._entries[place]

    for whole, place in walk([(vector, index)], _sources):
        if whole.width == 1 or place in whole._entries:
            continue
        if not (parts := [known(*source) for source in _sources((whole, place))]):
            found = part_of(whole, slice(place, place + 1))
        else:
            found = apply(whole.operation, whole.function, *parts) if whole.entrywise else parts[0]
        if whole.node and not found.node:
            found = replace(found, node=ast.Subscript(whole.node, ast.Constant(place)))
        whole._entries[place] = found
    return known(vector, index)
