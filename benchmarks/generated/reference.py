"""Evaluation and quadrature that share no code with rbcv."""

import ast
import functools
import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

ROUND_OFF = 1e-14  # of an exact answer, relative to the size of its terms
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


def _reducing(combine: np.ufunc) -> Any:
    return lambda *values: functools.reduce(combine, values[0] if len(values) == 1 else values)


_NAMES = {name: getattr(np, name) for name in ("exp", "sqrt", "sin", "tanh", "abs", "where", "pi")}
_NAMES |= {"min": _reducing(np.minimum), "max": _reducing(np.maximum), "sum": _reducing(np.add)}


class _NumericComparisons(ast.NodeTransformer):
    """a < b < c becomes 1.0 * (a < b) * (b < c): NumPy neither chains comparisons nor subtracts them."""

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        product: ast.expr = ast.Constant(1.0)
        for op, (left, right) in zip(node.ops, itertools.pairwise([node.left, *node.comparators]), strict=True):
            product = ast.BinOp(product, ast.Mult(), ast.Compare(left, [op], [right]))
        return product


def evaluate(formula: str, values: Mapping[str, Any]) -> Any:
    """A generated formula, run as Python. A vector's entries lie along its first axis."""
    return eval(ast.unparse(_NumericComparisons().visit(ast.parse(formula))), {**_NAMES, **values})


def gauss_legendre(low: float, high: float, panels: int, breaks: Iterable[float]) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights of a composite rule. Panels also end at `breaks`, so no panel holds a jump or a kink."""
    edges = np.union1d(np.linspace(low, high, panels + 1), [point for point in breaks if low < point < high])
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + _NODES)).ravel(), (halves * _WEIGHTS).ravel()
