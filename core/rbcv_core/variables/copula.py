"""Normal copulas. A group's independent draws g become L g, where L L^T is the matrix of their normal correlations."""

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rbcv_core.contract.inputs import Correlation
from rbcv_core.errors import EvaluationError, SpecError, shown, unknown
from rbcv_core.records import Floats
from rbcv_core.variables.expressions import Expression, Values, parse_scalar
from rbcv_core.variables.layout import Layout
from rbcv_core.variables.marginal import Marginal
from rbcv_core.variables.nataf import Pair, Standardised
from rbcv_core.variables.spelling import as_declared

MAX_GROUP = 2000  # entries: the factor then takes 32 MB
_MOST_NUMBERS = 1 << 22  # in the factors that are held at a time
_MOST_ROWS = 8192  # whose factors are kept: a build comes back to its few thousand rows many times
_MOST_KEPT = 16  # versions of each law, at recent parameters
_SINGULAR = 1e-12  # A smaller pivot is zero: its draw is a combination of the earlier ones.


class Entry(NamedTuple):
    column: int
    name: str
    place: int
    label: str


class _Table:
    """One of a spec's `[[correlations]]`."""

    def __init__(self, key: str, declared: Correlation, layout: Layout, marginals: Mapping[str, Marginal]) -> None:
        self.spearman, self.marginals = declared.spearman is not None, marginals
        self.key = f"{key}.{'spearman' if self.spearman else 'pearson'}"
        self.entries = [entry for text in declared.inputs for entry in named_entries(text, layout, f"{key}.inputs")]
        _check_entries(self.entries, layout, marginals, f"{key}.inputs")
        self.pairs = np.triu_indices(len(self.entries), 1)
        self._constants = np.zeros(len(self.pairs[0]))
        self._expressions: list[tuple[int | slice, Expression]] = []  # each with its pairs
        self._read(declared.spearman if self.spearman else declared.pearson, layout)
        laws = [marginals[entry.name] for entry in self.entries]
        # Between normal inputs Pearson's coefficient is the copula's own, and between continuous ones Spearman's
        # has a closed form. Only the other pairs need the laws.
        plain = np.array([not law.law.discrete if self.spearman else law.normal for law in laws])
        self._solved = np.flatnonzero(~(plain[self.pairs[0]] & plain[self.pairs[1]]))
        law_names = frozenset().union(*(law.names for law, known in zip(laws, plain, strict=True) if not known))
        self.laws_vary = bool(law_names)
        self.names = law_names.union(*(expression.names for _, expression in self._expressions))
        self._standardised = functools.lru_cache(_MOST_KEPT * len(laws))(self._standardise)
        self._pair = functools.lru_cache(_MOST_KEPT * len(laws))(Pair)

    def _read(self, given: float | str | list[list[float | str]] | None, layout: Layout) -> None:
        count, sources = len(self.entries), list[tuple[int | slice, float | str]]()
        if not isinstance(given, list):
            sources.append((slice(None), given or 0.0))
        elif len(given) != count or any(len(row) != count for row in given):
            raise SpecError(f"{self.key}: must be one number, or {count} rows of {count}: one for each entry of inputs")
        elif any(given[i][i] != 1 for i in range(count)):
            raise SpecError(f"{self.key}: must have ones on its diagonal")
        else:
            for pair, (i, j) in enumerate(zip(*self.pairs, strict=True)):
                if not _same(given[i][j], given[j][i]):
                    raise SpecError(
                        f"{self.key}: must be symmetric, but has both {shown(given[i][j])} and {shown(given[j][i])} "
                        f"for {self.labels(pair)}"
                    )
                sources.append((pair, given[i][j]))
        for pairs, source in sources:
            if not isinstance(source, str):
                self._constants[pairs] = source
                continue
            self._expressions.append((pairs, expression := parse_scalar(source, layout.scope, self.key)))
            for name in expression.names & layout.inputs.keys():
                raise SpecError(f"{self.key}: may use only parameters, and {name!r} is a random input")

    def labels(self, pair: int) -> str:
        return " and ".join(self.entries[side[pair]].label for side in self.pairs)

    def normal_correlations(self, values: Values, rows: int) -> Floats:
        """Shape (rows, pairs), for one row if `laws_vary`. Raises `ValueError` for an impossible coefficient."""
        goals = np.repeat(self._constants[None], rows, axis=0)
        for pairs, expression in self._expressions:
            goals.T[pairs] = expression.evaluate(values)[:, 0]
        for goal in goals[~(np.abs(goals) <= 1)]:
            raise ValueError(f"{self.key}: must be from -1 to 1, got {goal:.6g}")
        found = np.where(np.abs(goals) == 1, goals, 2 * np.sin(np.pi / 6 * goals)) if self.spearman else goals.copy()
        if len(self._solved):
            self._solve(values, goals, found)
        return found

    def _solve(self, values: Values, goals: Floats, found: Floats) -> None:
        """At one row of the laws' parameters. Pairs of the same two laws are solved together."""
        laws, alike = [], dict[tuple[Standardised, Standardised], list[int]]()
        for entry in self.entries:
            marginal = self.marginals[entry.name]
            plain = not marginal.law.discrete if self.spearman else marginal.normal
            laws.append(self._standardised(entry.name, None if plain else marginal.of_entry(values, entry.place)))
        for pair in self._solved:
            alike.setdefault((laws[self.pairs[0][pair]], laws[self.pairs[1][pair]]), []).append(int(pair))
        for both, pairs in alike.items():
            distinct, which = np.unique(goals[:, pairs], return_inverse=True)
            try:
                found[:, pairs] = self._pair(*both).solve(distinct)[which].reshape(len(goals), -1)
            except ValueError as error:
                raise ValueError(f"{self.key}: {self.labels(pairs[0])} {error}") from None

    def _standardise(self, name: str, arguments: tuple[bytes, ...] | None) -> Standardised:
        distribution = None if arguments is None else self.marginals[name].at_row(*arguments)
        if distribution and not distribution.valid.all():
            raise ValueError(self.marginals[name].requirement)
        try:
            return Standardised(distribution, grade=self.spearman)
        except ValueError as error:
            raise ValueError(f"{self.key}: {name} {error}{'. Use spearman' * (not self.spearman)}") from None


def _same(first: float | str, second: float | str) -> bool:
    """A matrix that a program printed may differ from its transpose by round-off."""
    if isinstance(first, str) or isinstance(second, str):
        return str(first).replace(" ", "") == str(second).replace(" ", "")
    return abs(first - second) <= _SINGULAR


def named_entries(text: str, layout: Layout, key: str) -> list[Entry]:
    indexed = re.fullmatch(r"(.+?)\s*\[\s*([0-9]{1,9})\s*\]", text.strip())
    if (name := as_declared(indexed[1] if indexed else text.strip(), layout.inputs)) not in layout.inputs:
        raise SpecError(f"{key}: {unknown('random input', name, layout.inputs)}")
    size, start = layout.inputs[name].size, layout.input_columns[name].start
    if indexed and int(indexed[2]) >= size:
        raise SpecError(f"{key}: {text} is out of range: indices run from 0 to {size - 1}")
    places = [int(indexed[2])] if indexed else range(size)
    return [Entry(start + place, name, place, name if size == 1 else f"{name}[{place}]") for place in places]


def _check_entries(entries: list[Entry], layout: Layout, marginals: Mapping[str, Marginal], key: str) -> None:
    if not 2 <= len(entries) <= MAX_GROUP:
        raise SpecError(f"{key}: must name from 2 to {MAX_GROUP} inputs or entries, not {len(entries)}")
    seen = set[Entry]()
    for entry in entries:
        if entry in seen:
            raise SpecError(f"{key}: names {entry.label} twice")
        seen.add(entry)
        for parent in marginals[entry.name].names & layout.inputs.keys():
            raise SpecError(
                f"{key}: the law of {entry.name} names the input {parent}, so a copula could not give it the stated "
                "correlation. Correlate inputs of fixed laws, and combine them under [define]"
            )


class Copula:
    """Tables that share entries. A pair that no table lists is independent."""

    def __init__(self, tables: Sequence[_Table], layout: Layout) -> None:
        self.tables, self.layout = tables, layout
        self.entries = sorted({entry for table in tables for entry in table.entries})
        self.columns = np.array([entry.column for entry in self.entries])
        self.inputs = frozenset(entry.name for entry in self.entries)
        self.names = frozenset().union(*(table.names for table in tables))  # of the parameters that it uses
        self._key = ", ".join(table.key for table in tables)
        if len(self.entries) > MAX_GROUP:
            raise SpecError(f"{self._key}: may tie {MAX_GROUP} entries together, not {len(self.entries)}")
        self._places, listed = [], np.zeros((len(self.entries),) * 2, dtype=bool)
        for table in tables:
            places = self.columns.searchsorted([entry.column for entry in table.entries])
            i, j = np.sort([places[side] for side in table.pairs], axis=0)
            for pair in np.flatnonzero(listed[i, j]):
                raise SpecError(f"{table.key}: an earlier table gives the correlation of {table.labels(int(pair))}")
            listed[i, j] = True
            self._places.append((i, j))
        used = [np.arange(span.start, span.stop) for n, span in layout.parameter_columns.items() if n in self.names]
        self._used = np.concatenate([np.empty(0, dtype=int), *used])
        self._batch = max(1, _MOST_NUMBERS // len(self.columns) ** 2)
        self._at_row: Callable[[bytes], Floats] = functools.lru_cache(min(self._batch, _MOST_ROWS))(self._factor_at)

    def _factor_at(self, used: bytes) -> Any:
        return self._factors(np.frombuffer(used)[None])[0]

    def _factors(self, used: Floats) -> Floats:
        """L for each row of the parameters that it uses."""
        if len(used) > 1 and any(table.laws_vary for table in self.tables):
            return np.array([self._at_row(row.tobytes()) for row in used])
        rows = np.zeros((len(used), self.layout.parameter_count))
        rows[:, self._used] = used
        values = self.layout.parameter_values(rows)
        matrices = np.repeat(np.eye(len(self.entries))[None], len(rows), axis=0)
        try:
            for table, (i, j) in zip(self.tables, self._places, strict=True):
                matrices[:, i, j] = matrices[:, j, i] = table.normal_correlations(values, len(rows))
            return np.asarray(self._cholesky(matrices))
        except ValueError as error:
            if len(rows) > 1:  # Find a row to name.
                return np.concatenate([self._factors(half) for half in np.array_split(used, 2)])
            at = {name: value for name, value in self.layout.unpack(rows).items() if name in self.names}
            raise EvaluationError(f"{error}{f' (at {at})' * bool(at)}") from None

    def _cholesky(self, matrices: Floats) -> Any:
        """Also of a singular matrix, as a correlation of 1 or -1 makes."""
        try:
            if (factors := np.linalg.cholesky(matrices)).diagonal(axis1=1, axis2=2).min() ** 2 > _SINGULAR:
                return factors
        except np.linalg.LinAlgError:
            factors = np.zeros(matrices.shape)
        for j in range(len(self.entries)):
            column = matrices[:, j:, j] - (factors[:, j:, :j] @ factors[:, j, :j, None])[..., 0]
            regular = column[:, :1] > _SINGULAR
            wrong = ~regular & (np.abs(column) > np.sqrt(_SINGULAR))
            wrong[:, 0] = column[:, 0] < -1e3 * _SINGULAR
            for last in np.flatnonzero(wrong.any(axis=0)):
                labels = [entry.label for entry in (*self.entries[: j + 1], *self.entries[j + last :][: bool(last)])]
                raise ValueError(
                    f"{self._key}: no normal copula gives these correlations to "
                    f"{', '.join(labels if len(labels) <= 10 else [*labels[:8], '...', labels[-1]])}: "
                    "their matrix is not positive definite. A pair that no table lists counts as uncorrelated"
                )
            factors[:, j:, j] = np.where(regular, column / np.sqrt(np.abs(column[:, :1])), 0)
        return factors

    def factor(self, row: Floats) -> Floats:
        """L at one row of parameters."""
        return self._at_row(row[0, self._used].tobytes())

    def correlate(self, parameters: Floats, draws: Floats) -> Floats:
        """The group's columns of `draws`, correlated."""
        g, used = draws[:, self.columns], parameters[:, self._used]
        if (used == used[0]).all():
            return g @ self.factor(parameters).T
        (distinct, which), batch = np.unique(used, axis=0, return_inverse=True), self._batch
        for start in range(0, len(distinct), batch):
            factors, samples = (
                self._factors(distinct[start : start + batch]),
                np.flatnonzero(which // batch == start // batch),
            )
            for part in np.array_split(samples, -(-len(samples) // batch)):
                g[part] = (factors[which[part] - start] @ g[part, :, None])[..., 0]
        return g


def copulas(declared: Sequence[Correlation], layout: Layout, marginals: Mapping[str, Marginal]) -> list[Copula]:
    """Raises `SpecError` for a bad table."""
    groups: list[list[tuple[int, _Table]]] = []
    for index, correlation in enumerate(declared):
        table = _Table(f"correlations[{index}]", correlation, layout, marginals)
        met = [group for group in groups if any(set(other.entries) & set(table.entries) for _, other in group)]
        merged = sorted(member for group in met for member in group)
        groups = [*(group for group in groups if group not in met), [*merged, (index, table)]]
    return [Copula([table for _, table in group], layout) for group in groups]
