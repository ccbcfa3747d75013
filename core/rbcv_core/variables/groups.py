"""Groups of inputs that are independent of all others, which is what a variance can be divided among."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rbcv_core.contract.variables import MAX_GROUPS, entry_labels
from rbcv_core.errors import QueryError, SpecError
from rbcv_core.records import Flags, Floats, Integers
from rbcv_core.variables.copula import named_entries
from rbcv_core.variables.space import Space


def input_groups(space: Space, row: Floats, names: Sequence[str] | None, *, by_entry: bool) -> dict[str, Flags]:
    """The columns of the draws, by label: for each name, with all that depends on it at this row of parameters.

    A name is an input, an entry, or several joined by "+". Without names, the groups share no column.
    """
    ties = _ties(space, row, whole=names is None and not by_entry)
    if names is None:
        chosen = [np.array([column]) for column in np.sort(np.unique(ties, return_index=True)[1])]
    else:
        chosen = [_columns(space, name) for name in names]
        if by_entry:
            chosen = [part for columns in chosen for part in columns[:, None]]
    groups = dict.fromkeys(frozenset(ties[columns].tolist()) for columns in chosen)
    if len(groups) > MAX_GROUPS:
        message = f"inputs: one request takes {MAX_GROUPS} inputs or entries, not {len(groups)}; name some of them"
        raise QueryError(message, "inputs", len(groups))
    masks = (np.bincount(list(group), minlength=space.dimension)[ties] > 0 for group in groups)
    return {_label(space, columns): columns for columns in masks}


def _columns(space: Space, name: str) -> Integers:
    try:
        return np.array([entry.column for part in name.split("+") for entry in named_entries(part, space, "inputs")])
    except SpecError as error:
        raise QueryError(str(error), "inputs", name, ", ".join(space.inputs)) from None


def _ties(space: Space, row: Floats, *, whole: bool) -> Integers:
    """The same number for columns that are dependent; if `whole`, also for a vector's entries."""
    spans = {name: np.arange(span.start, span.stop) for name, span in space.input_columns.items()}
    chains = list(spans.values()) if whole else []
    chains += [np.concatenate([spans[other] for other in space.with_ancestors([name])]) for name in space.hierarchical]
    pairs = [np.stack([chain[:-1], chain[1:]]) for chain in chains]
    pairs += [copula.columns[np.array(copula.factor(row).nonzero())] for copula in space.copulas]
    first, second = np.hstack([np.empty((2, 0), dtype=np.int64), *pairs])
    if not len(first):
        return np.arange(space.dimension)
    graph = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(space.dimension,) * 2)
    return np.asarray(connected_components(graph, directed=False)[1])


def _label(space: Space, columns: Flags) -> str:
    parts: list[str] = []
    for name, span in space.input_columns.items():
        if (inside := columns[span]).any():
            parts += [name] if inside.all() else itertools.compress(entry_labels(name, len(inside)), inside)
    return "+".join(parts)
