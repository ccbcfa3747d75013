"""The expression language: parsed against a whitelist, evaluated on whole batches.

Every value is an array of shape (samples or 1, width); a scalar has width 1.
"""

import ast
import functools
import graphlib
import keyword
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rbcv_core.errors import SpecError, shown, unknown
from rbcv_core.records import Floats

MAX_LENGTH = 10_000
MAX_DEPTH = 200

Values = Mapping[str, Floats]
Scope = Mapping[str, "int | Expression"]
"""Each variable's width, and what each other name stands for."""


def _keeping_nan(compare: Callable[[Floats, Floats], Any]) -> Callable[[Floats, Floats], Floats]:
    # A comparison with NaN is plain false, which would hide a failed evaluation.
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, compare(a, b))


def _where(condition: Floats, then: Floats, otherwise: Floats) -> Floats:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, then, otherwise))


_OPERATORS: dict[type, tuple[str, Callable[..., Floats]]] = {
    ast.Add: ("+", np.add),
    ast.Sub: ("-", np.subtract),
    ast.Mult: ("*", np.multiply),
    ast.Div: ("/", np.divide),
    ast.Pow: ("**", np.power),
    ast.USub: ("negative", np.negative),
    ast.UAdd: ("positive", np.positive),
    ast.Lt: ("<", _keeping_nan(np.less)),
    ast.LtE: ("<=", _keeping_nan(np.less_equal)),
    ast.Gt: (">", _keeping_nan(np.greater)),
    ast.GtE: (">=", _keeping_nan(np.greater_equal)),
    ast.Eq: ("==", _keeping_nan(np.equal)),
    ast.NotEq: ("!=", _keeping_nan(np.not_equal)),
}
_ELEMENTWISE: dict[str, tuple[Callable[..., Floats], int]] = {
    "exp": (np.exp, 1),
    "log": (np.log, 1),
    "sqrt": (np.sqrt, 1),
    "sin": (np.sin, 1),
    "cos": (np.cos, 1),
    "tanh": (np.tanh, 1),
    "abs": (np.abs, 1),
    "where": (_where, 3),
}
_REDUCING: dict[str, np.ufunc] = {"min": np.minimum, "max": np.maximum, "sum": np.add}
FUNCTIONS = (*_ELEMENTWISE, *_REDUCING)


@dataclass(frozen=True, eq=False)
class Expression:
    """A checked expression, as a tree. Call it under `np.errstate(all="ignore")` and test the result for NaN."""

    evaluate: Callable[[Values], Floats]
    width: int
    names: frozenset[str]
    operation: str = ""  # an operator or a function's name; empty for a name or a constant
    function: Callable[..., Floats] = np.positive  # of the operands' values
    operands: tuple["Expression", ...] = ()
    node: ast.expr | None = None

    @property
    def text(self) -> str:
        return shown(ast.unparse(self.node), 60) if self.node else repr(self.operation)


def check_name(name: str) -> str:
    """Refuse a variable's name that an expression could not refer to."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,63}", name):
        raise ValueError("a name is a letter followed by at most 63 letters, digits or underscores")
    if keyword.iskeyword(name) or name == "pi" or name in FUNCTIONS:
        raise ValueError(f"{name!r} is a reserved word in expressions; choose another name")
    return name


def parse(source: str | float | list[float], scope: Scope, key: str = "") -> Expression:
    """Compile `source` over the names in `scope`. Errors name the spec's `key`."""
    if not isinstance(source, str):
        return _constant(np.array(source, dtype=np.float64).reshape(1, -1))
    prefix = f"{key}: " if key else ""
    if len(source) > MAX_LENGTH:
        raise SpecError(f"{prefix}an expression may have at most {MAX_LENGTH} characters")
    if "#" in source:  # Python would take the rest for a comment.
        raise SpecError(f"{prefix}'#' is not allowed in an expression: {shown(source)}")
    try:
        return _Parser(scope).visit(ast.parse(" ".join(source.split()), mode="eval").body, 0)
    except SyntaxError as error:
        raise SpecError(f"{prefix}cannot read the expression {shown(source)}: {error.msg}") from None
    except (RecursionError, MemoryError):
        raise SpecError(f"{prefix}the expression is nested too deeply") from None
    except (ValueError, OverflowError) as error:
        raise SpecError(f"{prefix}{error} (in {shown(source)})") from None


def parse_scalar(source: str | float, scope: Scope, key: str = "") -> Expression:
    """As `parse`, for an expression that must give one number."""
    expression = parse(source, scope, key)
    if expression.width != 1:
        raise SpecError(
            f"{key}: {shown(source)} is a vector of {expression.width} entries; pick one with [i], or use sum()"
        )
    return expression


def with_definitions(variables: Scope, definitions: Mapping[str, str | float | list[float]]) -> Scope:
    """`variables`, and the definitions, which may use them and each other in any order."""
    uses = {name: re.findall(r"\b\w+", str(source)) for name, source in definitions.items()}
    order = graphlib.TopologicalSorter({name: [n for n in used if n in definitions] for name, used in uses.items()})
    scope = dict(variables)
    try:
        for name in order.static_order():
            scope[name] = parse(definitions[name], scope, f"define.{name}")
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        raise SpecError(f"define.{cycle[0]}: is defined by itself: {' uses '.join(cycle)}") from None
    return scope


def _constant(value: Floats) -> Expression:
    return Expression(lambda _: value, value.shape[1], frozenset())


def apply(operation: str, function: Callable[..., Floats], *operands: Expression, width: int = 0) -> Expression:
    """The expression `function(*operands)`. Its width is theirs, unless given."""
    sizes = {operand.width for operand in operands} - {1}
    if len(sizes) > 1:
        raise ValueError(f"cannot combine vectors of sizes {sorted(sizes)}")
    parts = [operand.evaluate for operand in operands]
    names = frozenset().union(*(operand.names for operand in operands))
    if not names:
        with np.errstate(all="ignore"):
            return _constant(function(*[part({}) for part in parts]))

    def evaluate(values: Values) -> Floats:
        return function(*[part(values) for part in parts])

    return Expression(evaluate, width or max(sizes, default=1), names, operation, function, operands)


def entry_of(vector: Expression, index: int) -> Expression:
    """One entry, with the index moved inside the operations that act entry by entry. A scalar stands for each."""
    if vector.width == 1:
        return vector
    if vector.operation != "[]" and any(operand.width == vector.width for operand in vector.operands):
        found = apply(vector.operation, vector.function, *(entry_of(operand, index) for operand in vector.operands))
    else:
        found = apply("[]", lambda value: value[:, index : index + 1], vector, width=1)
    return replace(found, node=vector.node)


def _pairwise(name: str, operands: list[Expression]) -> Expression:
    """min or max of several values, as a balanced tree of pairs."""
    if len(operands) == 1:
        return operands[0]
    half = len(operands) // 2
    return apply(name, _REDUCING[name], _pairwise(name, operands[:half]), _pairwise(name, operands[half:]))


@dataclass(frozen=True)
class _Parser:
    scope: Scope

    def visit(self, node: ast.expr, depth: int) -> Expression:
        return replace(self._compile(node, depth), node=node)

    def _compile(self, node: ast.expr, depth: int) -> Expression:
        if depth > MAX_DEPTH:
            raise ValueError(f"more than {MAX_DEPTH} operations are nested")
        visit = functools.partial(self.visit, depth=depth + 1)
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return _constant(np.full((1, 1), float(value)))
            case ast.Name(id=name):
                return self._name(name)
            case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
                return apply(*_OPERATORS[type(sign)], visit(operand))
            case ast.BinOp(op=ast.BitXor()):
                raise ValueError("write a power as **, not ^")
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return apply(*_OPERATORS[type(op)], visit(left), visit(right))
            case ast.Compare(left=left, ops=ops, comparators=rest) if set(map(type, ops)) <= set(_OPERATORS):
                sides = [visit(side) for side in (left, *rest)]
                tests = [apply(*_OPERATORS[type(op)], *sides[i : i + 2]) for i, op in enumerate(ops)]
                return functools.reduce(functools.partial(apply, "*", np.multiply), tests)
            case ast.Subscript(value=ast.Name(id=name), slice=ast.Constant(value=int() as index)):
                vector = self._name(name)
                if index >= vector.width:
                    raise ValueError(f"{name}[{index}] is out of range: indices run from 0 to {vector.width - 1}")
                return entry_of(vector, index)
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return self._call(name, [visit(argument) for argument in arguments])
        raise ValueError(
            f"{shown(ast.unparse(node))} is not allowed; use numbers, names, name[0], + - * / **, "
            f"comparisons and {', '.join(FUNCTIONS)}"
        )

    def _name(self, name: str) -> Expression:
        if isinstance(meaning := self.scope.get(name), int):
            return Expression(lambda values: values[name], meaning, frozenset([name]))
        if meaning is not None:
            return meaning
        if name == "pi":
            return _constant(np.full((1, 1), math.pi))
        raise ValueError(unknown("name", name, [*self.scope, "pi"]))

    @staticmethod
    def _call(name: str, arguments: list[Expression]) -> Expression:
        if name in _ELEMENTWISE:
            function, count = _ELEMENTWISE[name]
            if len(arguments) != count:
                raise ValueError(f"{name}() takes {count} argument{'s' * (count > 1)}, not {len(arguments)}")
            return apply(name, function, *arguments)
        if name not in _REDUCING:
            raise ValueError(unknown("function", name, FUNCTIONS))
        combine = _REDUCING[name]
        if len(arguments) == 1:
            return apply(name, lambda value: combine.reduce(value, axis=1, keepdims=True), *arguments, width=1)
        if name == "sum" or not arguments:
            raise ValueError(f"{name}() takes one vector{'' if name == 'sum' else ', or several values'}")
        return _pairwise(name, arguments)
