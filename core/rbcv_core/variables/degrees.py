"""How fast a formula can turn, in the manner of a polynomial's degree."""

import math
from collections.abc import Iterable

import numpy as np

from rbcv_core.variables.enclosures import Encloser
from rbcv_core.variables.graph import Expression, walk


def degree(formulas: Iterable[Expression], enclose: Encloser) -> float:
    """The largest, in the random inputs. A wave has no finite one, and a monotone function keeps its operand's."""
    degrees: dict[Expression, float] = {}
    for node in walk(formulas):
        below = [degrees[operand] for operand in node.operands]
        if node.names.isdisjoint(enclose.space.inputs):
            degrees[node] = 0.0
        elif node.operation in ("sin", "cos", "tan"):
            degrees[node] = math.inf
        elif node.operation == "**":
            degrees[node] = max(below) * max(float(np.abs(enclose(node.operands[1])).max()), 1.0)
        elif node.operation == "prod":
            degrees[node] = below[0] * node.operands[0].width
        else:
            degrees[node] = sum(below) if node.operation in ("*", "/") else max(below, default=1.0)
    return max(degrees.values(), default=0.0)
