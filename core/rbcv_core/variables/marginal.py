"""One input's law: read from its declaration, and bound to its arguments' values."""

import functools
import itertools
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from rbcv_core.contract.inputs import SCIPY, RandomInput
from rbcv_core.errors import SpecError, unknown
from rbcv_core.records import Flags, Floats
from rbcv_core.variables import tables
from rbcv_core.variables.enclosures import Enclosure
from rbcv_core.variables.expressions import Expression, Scope, Values, apply, parse
from rbcv_core.variables.laws import BY_MOMENTS, FARTHEST, LAWS, Law, categorical
from rbcv_core.variables.normal import inside, truncated, untruncated
from rbcv_core.variables.scipy_laws import scipy_law

_FILE_KEYS = ("file", "column", "sheet", "decimal")
_MOST_KEPT = 32  # laws at recent parameters, and their tables
_MOST_TABLES = 1024  # for one vector: 12 MB, and seconds to build
FEW_VALUES = 12  # A choice among so few has a switch at each step.
_NEAR_CENTRE = 4  # Truncations that begin within so many standard deviations of each other share a table.
_UNDERFLOW = 36.4  # The far draws of a truncation beyond this score have tail probabilities that underflow.
_GRID_POINTS = 81  # at which the arguments' ranges are tried, or else at their corners


class Distribution:
    """A law at given arguments, each of shape (1 or draws, 1 or entries). Use it under `np.errstate(all="ignore")`."""

    def __init__(self, marginal: "Marginal", given: Sequence[Floats]) -> None:
        self.marginal, self.law, self._given = marginal, (law := marginal.law), given
        stated, self.ends = given[: len(law.arguments)], given[len(law.arguments) :]
        self.arguments = law.convert(*stated) if law.convert else tuple(stated)
        self.valid: Flags = np.atleast_2d(law.holds(*stated))
        self._constant: tuple[Flags, Floats] | None = None  # where it is one, and its value
        if law.constant and (found := law.constant(*stated))[0].any():
            self._constant = found
        self._centre = 0.0  # of the scores that it takes, to a whole number
        if self.ends:
            self._truncate(*self.ends)

    def _truncate(self, low: Floats, high: Floats) -> None:
        """Finds the scores of the ends. A constant outside them moves to the nearer, as a narrowing law does."""
        start = self._score(np.nextafter(low, -np.inf) if self.law.discrete else low)
        start, end = np.where(low == -np.inf, -np.inf, start), np.where(high == np.inf, np.inf, self._score(high))
        if (empty := ~(start < end)).any():
            first, last = (self.at_score(self._filled(g)) for g in (-1.0, 1.0))
            if self._constant:
                first, last = (np.where(*self._constant, x) for x in (first, last))
            constant = empty & ((first == last) | (low == high)) & (not self.law.discrete)
            self._constant = constant, np.clip(first, low, high)
            self.valid = self.valid & (constant | ~empty)
            start, end = np.where(empty, -1.0, start), np.where(empty, 1.0, end)
        self.valid, self._scores = self.valid & (low <= high), (start, end)
        if self.law.standard:
            self.valid = self.valid & (np.abs(np.clip(0, start, end)) < _UNDERFLOW)
        # Rounding must not reach an end; but a value that overflows must stay infinite, to be seen.
        self._inner_ends = [np.where(np.isinf(a), a, np.nextafter(a, b)) for a, b in ((low, high), (high, low))]
        self._centre = float(np.trunc(np.clip(0, start, end).mean() / _NEAR_CENTRE) * _NEAR_CENTRE)

    def _score(self, x: Floats) -> Floats:
        assert self.law.score
        return self.law.score(x, *self.arguments)

    def scores(self, g: Floats) -> Any:
        """The scores, under the law before truncation, of the values at the draws g."""
        if not self.ends:
            return g
        scores = truncated(g, *self._scores)
        return inside(scores, *self._scores) if self.law.discrete else scores

    def at_score(self, score: Floats) -> Floats:
        """The value of the law before truncation."""
        law = self.law
        if law.standard:
            score = self.marginal.standard(score, self.arguments[: law.shapes], self._centre)
        return law.transform(score, *self.arguments)

    def __call__(self, g: Floats) -> Floats:
        """The input at the draws g."""
        x = self.at_score(self.scores(g))
        if self.ends and not self.law.discrete:
            x = np.clip(x, *self._inner_ends)
        return x if self._constant is None else np.where(*self._constant, x)

    @cached_property
    def extremes(self) -> tuple[Floats, Floats]:
        """The values at the farthest draws."""
        return self.at_draw(-FARTHEST), self.at_draw(FARTHEST)

    def at_draw(self, g: float) -> Floats:
        """One row, or one for each row of the arguments."""
        return self(self._filled(g))

    def _filled(self, g: float) -> Floats:
        shapes = [
            (len(x), 1) if key == "weights" else x.shape for key, x in zip(self.marginal.keys, self._given, strict=True)
        ]
        return np.full(np.broadcast_shapes(*shapes), g)

    def resolved(self) -> bool:
        """Whether the law gives back the score of the truncated median, as it does unless its tail has few digits."""
        score = self.scores(self._filled(0.0))
        return (
            not self.ends
            or self._constant is not None
            or np.allclose(self._score(self.at_score(score)), score, 0, 1e-9)
        )

    def step_below(self, x: Floats) -> Floats:
        """Of a discrete law: the score at which it steps up to its value x."""
        return self._score(np.nextafter(x, -np.inf) if self.law.values is not None else x - 0.5)

    def step_draws(self, x: Floats) -> Any:
        """As `step_below`, but the draws."""
        return untruncated(self.step_below(x), *self._scores) if self.ends else self.step_below(x)


class Marginal:
    """Raises `SpecError` for a bad declaration. `sample` holds the values of an empirical law."""

    def __init__(self, name: str, declared: RandomInput, scope: Scope, sample: Floats | None) -> None:
        self.key, self.declared, self.size = f"random.{name}", declared, declared.size
        self.law, given = self._choose_law(dict(declared.arguments), sample)
        self.keys = list(self.law.arguments)
        self.arguments = [self._parse(key, given[key], scope) for key in self.keys]
        if declared.truncate:
            self._truncate(declared.truncate.min, declared.truncate.max, scope)
        self.names = frozenset().union(*(argument.names for argument in self.arguments))
        shaping = self.arguments[: len(self.law.arguments) if self.law.convert else self.law.shapes]
        self.shape_names = frozenset().union(*(argument.names for argument in shaping))
        self._table = functools.lru_cache(_MOST_KEPT)(self._tabulate)
        self.at_row = functools.lru_cache(_MOST_KEPT)(lambda *row: Distribution(self, _arrays(row)))
        if not self.names:
            with np.errstate(all="ignore"):
                self._check(self.at({}))

    def _choose_law(self, given: dict[str, Any], sample: Floats | None) -> tuple[Law, dict[str, Any]]:
        name, others = self.declared.law, tuple[str, ...]()
        if name.startswith(SCIPY):
            try:
                law = scipy_law(name.removeprefix(SCIPY))
            except ValueError as error:
                raise SpecError(f"{self.key}.law: {error}") from None
        elif name == "categorical":
            law = categorical(np.array(self._required(given, "values")))
            return law, law.defaults | self._only(given, ("values", "weights"))
        elif name == "empirical":
            self._required(self._only(given, _FILE_KEYS), "file")
            if sample is None:
                raise SpecError(f"{self.key}.file: has not been read")
            values, counts = np.unique(sample, return_counts=True)
            return categorical(values), {"weights": counts.tolist()}
        else:
            law = LAWS["truncated_normal" if name == "normal" and self.declared.truncate else name]
        if name in BY_MOMENTS:
            moments = BY_MOMENTS[name]
            others = tuple(key for key in moments.arguments if key not in law.arguments)
            own = [key for key in law.arguments if key not in moments.arguments]
            if stated := [key for key in others if key in given]:
                for key in (key for key in own if key in given):
                    raise SpecError(
                        f"{self.key}: has both `{key}` and `{stated[0]}`. Give the {name} law either "
                        f"{' and '.join(own)}, or {' and '.join(others)}"
                    )
                law, others = moments, ()
        given = law.defaults | self._only(given, (*(LAWS[name] if name == "normal" else law).arguments, *others))
        return law, {key: self._required(given, key) for key in law.arguments}

    def _only(self, given: dict[str, Any], keys: Sequence[str]) -> dict[str, Any]:
        for key in given:
            if key not in keys:
                hint = ". To cut the law off, write truncate = { min = ..., max = ... }" * (key in ("min", "max"))
                raise SpecError(f"{self.key}.{key}: {unknown(self.declared.law + ' argument', key, keys)}{hint}")
        return given

    def _required(self, given: dict[str, Any], key: str) -> Any:
        if key not in given:
            raise SpecError(f"{self.key}.{key}: is required by the {self.declared.law} law")
        return given[key]

    def _parse(self, key: str, source: Any, scope: Scope) -> Expression:
        argument = parse(source, scope, f"{self.key}.{key}")
        if key == "weights":
            if self.declared.weights is not None and argument.width != (count := len(self.declared.values or ())):
                raise SpecError(f"{self.key}.weights: needs one entry for each of {count} values, not {argument.width}")
        elif argument.width not in (1, self.size):
            raise SpecError(f"{self.key}.{key}: has {argument.width} entries, but size is {self.size}")
        open_ended = key.startswith("truncate") or self.law is LAWS["truncated_normal"]
        if key in ("min", "max") and not open_ended and not argument.names and np.isinf(argument.evaluate({})).any():
            raise SpecError(f"{self.key}.{key}: must be finite for the {self.declared.law} law")
        return argument

    def _truncate(self, low: Any, high: Any, scope: Scope) -> None:
        ends = [
            self._parse("truncate.min", -np.inf if low is None else low, scope),
            self._parse("truncate.max", np.inf if high is None else high, scope),
        ]
        if self.law is LAWS["truncated_normal"]:  # Its own formula also serves ranges that are narrow or far out.
            for place, end, (name, tighter) in zip(
                (2, 3), ends, (("max", np.maximum), ("min", np.minimum)), strict=True
            ):
                own = self.arguments[place]
                open_ended = not own.names and np.isinf(own.evaluate({})).all()
                self.arguments[place] = end if open_ended else apply(name, tighter, own, end)
        else:
            self.keys += ["truncate.min", "truncate.max"]
            self.arguments += ends

    def _check(self, distribution: Distribution) -> None:
        if not distribution.valid.all():
            raise SpecError(self.requirement)
        if not np.isfinite(distribution.extremes).all():
            raise SpecError(
                f"{self.key}: the {self.declared.law} law has no finite value in its far tail with these arguments. "
                + (self.law.added_up or "Use `truncate` to end it sooner")
            )
        if self.law.noise and not self.law.discrete and not distribution.resolved():
            raise SpecError(f"{self.key}.truncate: lies too far out for the digits that {self.declared.law} has there")

    @property
    def requirement(self) -> str:
        truncated = len(self.arguments) > len(self.law.arguments)
        mass = ", and some probability from truncate.min to truncate.max" * truncated
        return f"{self.key}: the {self.declared.law} law needs {self.law.requirement}{mass}"

    @cached_property
    def _constant(self) -> Distribution:
        return Distribution(self, [argument.evaluate({}) for argument in self.arguments])

    def at(self, values: Values) -> Distribution:
        """The law, given the values of `names`."""
        if not self.names:
            return self._constant
        given = [argument.evaluate(values) for argument in self.arguments]
        dear = self.law.convert or self.law.standard or self.declared.truncate
        if dear and all(len(argument) == 1 for argument in given):
            return self.at_row(*_key(given))
        return Distribution(self, given)

    def of_entry(self, values: Values, place: int) -> tuple[bytes, ...]:
        """What `at_row` takes for the law of one entry, at one row of values."""
        given = zip(self.keys, (argument.evaluate(values) for argument in self.arguments), strict=True)
        return _key([row if key == "weights" else row[:, place % row.shape[1]] for key, row in given])

    def standard(self, g: Floats, shapes: tuple[Floats, ...], centre: float) -> Floats:
        """A shape that a query sets gets a table only where one batch repays it: no value depends on the past."""
        assert self.law.standard
        if all(len(shape) == 1 and np.isfinite(shape).all() for shape in shapes):
            width = max((shape.shape[1] for shape in shapes), default=1)
            if (not self.shape_names or g.size >= tables.EVALUATIONS * width) and width <= _MOST_TABLES:
                return self._table(centre, *_key(shapes))(g)
        return self.law.standard(g, *shapes)

    def _tabulate(self, centre: float, *key: bytes) -> Callable[[Floats], Floats]:
        law, shapes = self.law, _arrays(key)
        assert law.standard and law.score
        return (
            tables.Staircase(law.standard, law.score, shapes, centre)
            if law.discrete
            else tables.Polynomials(law.standard, shapes, centre, law.noise)
        )

    @property
    def normal(self) -> bool:
        return self.law is LAWS["normal"]

    @property
    def steep(self) -> bool:
        values = self.law.values
        return self.law.steep if values is None else len(values) > FEW_VALUES

    def enclosure(self, ranges: Sequence[Enclosure], reach: float) -> Enclosure:
        """Holds the input at draws up to `reach`, for arguments within `ranges`. It is unbounded where that fails.

        A quantile is monotone in most arguments, so that their corners would do. A grid also serves the others.
        """
        varying = [bool((low != high).any()) for low, high in ranges]
        if "weights" in self.keys and self.law.values is not None and any(varying):
            return Enclosure(*(np.full((1, self.size), end) for end in self.law.values[[0, -1]]))
        count = max(2, int(_GRID_POINTS ** (1 / max(1, sum(varying))) + 1e-9))
        axes = [np.linspace(*ends, count) if varies else ends[:1] for ends, varies in zip(ranges, varying, strict=True)]
        given = [
            np.concatenate(points) if varies else points[0]
            for points, varies in zip(zip(*itertools.product(*axes), strict=True), varying, strict=True)
        ]
        if self.law is LAWS["binomial"]:
            given[0] = np.round(given[0])
        distribution = Distribution(self, given)
        low, high = distribution.at_draw(-reach), distribution.at_draw(reach)
        known = (distribution.valid & np.isfinite(low) & np.isfinite(high)).all(axis=0, keepdims=True)
        ends = np.where(known, low.min(axis=0), -np.inf), np.where(known, high.max(axis=0), np.inf)
        return Enclosure(*(np.broadcast_to(end, (1, self.size)) for end in ends))


def _key(rows: Sequence[Floats]) -> tuple[bytes, ...]:
    return tuple(np.asarray(row, dtype=np.float64).tobytes() for row in rows)


def _arrays(key: Sequence[bytes]) -> tuple[Floats, ...]:
    return tuple(np.frombuffer(row)[None] for row in key)
