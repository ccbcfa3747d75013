"""The expression language: text is parsed against a whitelist, and never run as code."""

import ast
import functools
import graphlib
import keyword
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from rbcv_core.errors import SpecError, shown, unknown
from rbcv_core.variables.graph import Expression, Values, apply, constant, entry_of, joined, part_of, variable
from rbcv_core.variables.operations import OPERATIONS, call, operation_of
from rbcv_core.variables.spelling import RESERVED, WORD, as_declared, belongs_in_a_name, folded, is_raised

__all__ = [
    "Expression",
    "Scope",
    "Values",
    "apply",
    "entry_of",
    "parse",
    "parse_constant",
    "parse_scalar",
    "with_definitions",
]

MAX_LENGTH = 10_000
MAX_DEPTH = 200
MAX_WIDTH = 100_000  # Joining a vector to itself doubles it, so a few definitions could fill the memory.

Source = str | float | list[float]
Scope = Mapping[str, int | Expression]
"""Each variable's width, and what each other name stands for."""

_OPERATORS: dict[type, str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"},
    **{ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="},
}
# Looked for in the text, since Python would take them for something else, or trip over what follows.
_MISTAKES = {
    "#": "'#' is not allowed in an expression",
    "^": "write a power as **, not ^",
    "&": "write 'and', not &",
    "|": "write 'or' or abs(), not |",
    "@": "write dot(a, b), not a @ b",
}
_ZERO, _ONE = constant(0.0), constant(1.0)


def _not(truth: Expression) -> Expression:
    return call("-", _ONE, truth)


def _all(truths: Sequence[Expression]) -> Expression:
    """A product, so that NaN in any of them stays."""
    return functools.reduce(functools.partial(call, "*"), truths)


def _dot(a: Expression, b: Expression) -> Expression:
    if a.width != b.width:
        raise ValueError(f"dot() takes two vectors of one size, not of {a.width} and {b.width}")
    return call("sum", call("*", a, b))


def _extreme(name: str, *operands: Expression) -> Expression:
    """min or max of a vector's entries, or of several values as a balanced tree of pairs."""
    if len(operands) == 1:
        return call(f"{name} entry", *operands)
    halves = operands[: len(operands) // 2], operands[len(operands) // 2 :]
    return call(name, *(_extreme(name, *half) if half[1:] else half[0] for half in halves))


# Each function's number of arguments (None for any), and what builds it from them.
FUNCTIONS: dict[str, tuple[int | None, Callable[..., Expression]]] = {
    **{
        name: (row.arity, functools.partial(call, name))
        for name, row in OPERATIONS.items()
        if name.isidentifier() and row.algebra != "move"
    },
    "min": (None, functools.partial(_extreme, "min")),
    "max": (None, functools.partial(_extreme, "max")),
    "ceil": (1, lambda x: call("-", _ZERO, call("floor", call("negative", x)))),
    "clip": (3, lambda x, low, high: call("min", call("max", x, low), high)),
    "mean": (1, lambda x: call("/", call("sum", x), constant(x.width))),
    "dot": (2, _dot),
}
_OTHER_SPELLINGS = {
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2")},
    **dict.fromkeys(("Phi", "Φ", "ndtr", "normcdf"), "normal_cdf"),
    "ln": "log",
}


def parse(source: Source, scope: Scope, key: str = "") -> Expression:
    """Compile `source` over the names in `scope`. Errors name the spec's `key`."""
    if not isinstance(source, str):
        return constant(source)
    prefix = f"{key}: " if key else ""
    if len(source) > MAX_LENGTH:
        raise SpecError(f"{prefix}an expression may have at most {MAX_LENGTH} characters")
    try:
        return _Parser(scope).visit(_syntax(source, scope), 0)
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


def parse_constant(source: str | float, scope: Scope, key: str) -> float:
    """The value of an expression that must give one number, the same in every query."""
    expression = parse_scalar(source, scope, key)
    if expression.names:
        raise SpecError(f"{key}: must be a constant, but {shown(source)} depends on {min(expression.names)!r}")
    return float(expression.evaluate({})[0, 0])


def with_definitions(variables: Scope, definitions: Mapping[str, Source]) -> Scope:
    """`variables`, and the definitions, which may use them and each other in any order."""
    declared, order = {folded(name): name for name in definitions}, graphlib.TopologicalSorter[str]()
    for name, source in definitions.items():
        text = " ".join(source.split()) if isinstance(source, str) else ""
        # Before a bracket a word is a function, as in mean = "mean(z)".
        words = [folded(word[0]) for word in WORD.finditer(text) if not text.startswith(("(", " ("), word.end())]
        order.add(name, *(declared[word] for word in words if word in declared))
    try:
        names = list(order.static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        raise SpecError(f"define.{cycle[0]}: is defined by itself: {' uses '.join(cycle):.400}") from None
    # Those still to come are there from the start, to be suggested for a misspelt name.
    scope = {**variables, **dict.fromkeys(definitions, 1)}
    for name in names:
        scope[name] = parse(definitions[name], scope, f"define.{name}")
    return scope


def _syntax(source: str, scope: Scope) -> ast.expr:
    """Python's tree of the text. Names that Python would refuse or respell pass its parser under an alias."""
    for character in dict.fromkeys(source):
        if character in _MISTAKES:
            raise ValueError(_MISTAKES[character])
        if is_raised(character):
            raise ValueError(f"write a power as **, not as the raised {character}")
        if not (character.isascii() or character.isspace() or belongs_in_a_name(character)):
            raise ValueError(f"{character!r} is not allowed; the operators are + - * / ** < <= > >= == !=")
    words: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        word = match[0]
        if word.isascii() and not (keyword.iskeyword(word) and word in scope and word not in RESERVED):
            return word
        words[name := f"_{word.encode().hex()}"] = word
        return name

    tree = ast.parse(WORD.sub(alias, " ".join(source.split())), mode="eval").body
    for node in ast.walk(tree) if words else ():
        if isinstance(node, ast.Name):
            node.id = words.get(node.id, node.id)
    return tree


def _unknown_function(name: str) -> str:
    """Only a slip of case or order gets a suggestion: most names that look alike, as sinc and sin do, differ."""
    near = [known for known in FUNCTIONS if sorted(known) == sorted(name.lower())]
    hint = f"; did you mean {near[0]!r}?" if near and near != ["log"] else "."  # A spreadsheet's LOG is log10.
    return f"unknown function {shown(name)}{hint} Choose from: {', '.join(FUNCTIONS)}. log is the natural logarithm"


class _Parser:
    def __init__(self, scope: Scope) -> None:
        self.scope, self._variables = scope, dict[str, Expression]()

    def visit(self, node: ast.expr, depth: int) -> Expression:
        found = self._compile(node, depth)
        return found if found.node else replace(found, node=node)  # A definition stays one node.

    def _compile(self, node: ast.expr, depth: int) -> Expression:
        if depth > MAX_DEPTH:
            raise ValueError(f"more than {MAX_DEPTH} operations are nested; name some steps in [define]")
        visit = functools.partial(self.visit, depth=depth + 1)
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return constant(float(value))
            case ast.Name(id=name):
                return self._name(name)
            case ast.UnaryOp(op=ast.UAdd() | ast.USub() as sign, operand=operand):
                return call("negative", visit(operand)) if isinstance(sign, ast.USub) else visit(operand)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return call(_OPERATORS[type(op)], visit(left), visit(right))
            case ast.Compare(left=left, ops=ops, comparators=rest) if set(map(type, ops)) <= set(_OPERATORS):
                sides = [visit(side) for side in (left, *rest)]
                return _all([call(_OPERATORS[type(op)], *sides[i : i + 2]) for i, op in enumerate(ops)])
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return _not(self._truth(operand, depth))
            case ast.BoolOp(op=op, values=values):
                truths = [self._truth(value, depth) for value in values]
                return _all(truths) if isinstance(op, ast.And) else _not(_all([_not(truth) for truth in truths]))
            case ast.List(elts=entries) if entries:
                return self._literal(entries, visit)
            case ast.Subscript(value=vector, slice=index):
                return self._subscript(node, visit(vector), index, visit)
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return self._call(name, [visit(argument) for argument in arguments])
        raise ValueError(
            f"{shown(ast.unparse(node))} is not allowed; use numbers, names, [a, b], name[0], name[1:], + - * / **, "
            f"comparisons, and, or, not, and the functions {', '.join(FUNCTIONS)}"
        )

    def _name(self, name: str) -> Expression:
        if name not in self.scope:
            name = as_declared(name, self.scope)
        if isinstance(meaning := self.scope.get(name), int):
            return self._variables.setdefault(name, variable(name, meaning))
        if meaning is not None:
            return meaning
        if name in ("pi", "π"):
            return constant(math.pi)
        raise ValueError(unknown("name", name, [*self.scope, "pi"]))

    def _truth(self, node: ast.expr, depth: int) -> Expression:
        """1 where the value is not zero, else 0."""
        value = self.visit(node, depth + 1)
        written = value.node
        logical = isinstance(written, ast.BoolOp | ast.Compare) or isinstance(getattr(written, "op", None), ast.Not)
        return value if logical or operation_of(value).algebra == "test" else call("!=", value, _ZERO)

    @staticmethod
    def _literal(entries: list[ast.expr], visit: Callable[[ast.expr], Expression]) -> Expression:
        parts = [visit(entry.value if isinstance(entry, ast.Starred) else entry) for entry in entries]
        for entry, part in zip(entries, parts, strict=True):
            if part.width > 1 and not isinstance(entry, ast.Starred):
                raise ValueError(
                    f"{shown(ast.unparse(entry))} is a vector, and there are no matrices; "
                    "put * before it to join its entries to the others"
                )
        if sum(part.width for part in parts) > MAX_WIDTH:
            raise ValueError(f"a vector may have at most {MAX_WIDTH} entries")
        return joined(parts)

    @staticmethod
    def _subscript(
        node: ast.expr, vector: Expression, index: ast.expr, visit: Callable[[ast.expr], Expression]
    ) -> Expression:
        def whole(part: ast.expr) -> int:
            value = visit(part)
            if value.names or value.width > 1 or not float(value.evaluate({})[0, 0]).is_integer():
                raise ValueError(f"an index must be a constant whole number, not {shown(ast.unparse(part))}")
            return int(value.evaluate({})[0, 0])

        width = vector.width
        if not isinstance(index, ast.Slice):
            if -width <= (place := whole(index)) < width:
                return entry_of(vector, place % width)
        else:
            span = slice(*(None if part is None else whole(part) for part in (index.lower, index.upper, index.step)))
            if not (places := range(width)[span]):
                raise ValueError(f"{ast.unparse(node):.80} is empty: indices run from 0 to {width - 1}")
            if all(abs(end or 0) <= width for end in (span.start, span.stop)):  # Python would cut it short in silence.
                return part_of(vector, span) if len(places) > 1 else entry_of(vector, places[0])
        raise ValueError(f"{ast.unparse(node):.80} is out of range: indices run from 0 to {width - 1}")

    @staticmethod
    def _call(name: str, arguments: list[Expression]) -> Expression:
        if (known := FUNCTIONS.get(_OTHER_SPELLINGS.get(name, name))) is None:
            raise ValueError(_unknown_function(name))
        count, build = known
        if count is None and not arguments:
            raise ValueError(f"{name}() takes one vector, or several values")
        if count is not None and count != len(arguments):
            raise ValueError(f"{name}() takes {count} argument{'s' * (count > 1)}, not {len(arguments)}")
        return build(*arguments)
