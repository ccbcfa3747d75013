"""The batched reduced solver: many tiny systems, WIDTH samples at a time.

Work arrays have shape (rows, WIDTH), so the sample index is innermost. Triangles are packed by rows, which
makes the system of a smaller basis a prefix of a larger one's. A sample's result does not depend on its batch.

Coefficients come as (terms, samples), where one column may serve all samples; solutions as (blocks, size, WIDTH).
"""

from typing import Any

import numpy as np

from rbcv_core.jit import compiled
from rbcv_core.models.lanes import WIDTH, fma, load, load_at, magnitude, repeat, root, store
from rbcv_core.records import Floats, Integers


@compiled
def _work(rows: int) -> Floats:
    """A work array on a cache line, so that no load straddles two."""
    raw = np.empty((rows + 1) * WIDTH)
    skip = (-np.int64(raw.ctypes.data) % 64) // 8
    return raw[skip : skip + rows * WIDTH].reshape(rows, WIDTH)


@compiled
def _four_rows(matrix: Floats, row: int, rows: int, start: int, stop: int, x: Floats) -> tuple[Any, Any, Any, Any]:
    """Rows row..row+3 of matrix[:, start:stop] @ x[start:stop]; rows past the end repeat the last."""
    r0, r1 = np.uint64(row), np.uint64(min(row + 1, rows - 1))
    r2, r3 = np.uint64(min(row + 2, rows - 1)), np.uint64(min(row + 3, rows - 1))
    s0 = s1 = s2 = s3 = repeat(0.0)
    # Unsigned indices spare the test for a negative one.
    for k in range(np.uint64(start), np.uint64(stop)):
        column = load(x, k)
        s0 = fma(repeat(matrix[r0, k]), column, s0)
        s1 = fma(repeat(matrix[r1, k]), column, s1)
        s2 = fma(repeat(matrix[r2, k]), column, s2)
        s3 = fma(repeat(matrix[r3, k]), column, s3)
    return s0, s1, s2, s3


@compiled
def _product(matrix: Floats, rows: int, columns: int, x: Floats, out: Floats, offset: int) -> None:
    """out[offset:][:rows] = matrix[:rows, :columns] @ x. Overwrites up to three rows after those."""
    for row in range(0, rows, 4):
        s0, s1, s2, s3 = _four_rows(matrix, row, rows, 0, columns, x)
        store(out, offset + row, s0)
        store(out, offset + row + 1, s1)
        store(out, offset + row + 2, s2)
        store(out, offset + row + 3, s3)


@compiled
def _dot(a: Floats, i: int, b: Floats, j: int, count: int) -> Any:
    total = repeat(0.0)
    for k in range(count):
        total = fma(load(a, i + k), load(b, j + k), total)
    return total


@compiled
def _packed(row: int) -> int:
    return (row * (row + 1)) >> 1


@compiled
def _cholesky(a: Floats, n: int) -> None:
    """Factor in place, leaving reciprocals on the diagonal. Row n, the load, is forward-substituted."""
    for j in range(n):
        pivot = _packed(j)
        scale = repeat(1.0) / root(load(a, pivot + j) - _dot(a, pivot, a, pivot, j))
        store(a, pivot + j, scale)
        for i in range(j + 1, n + 1, 4):
            r0, r1, r2, r3 = (
                _packed(i),
                _packed(min(i + 1, n)),
                _packed(min(i + 2, n)),
                _packed(min(i + 3, n)),
            )
            s0 = s1 = s2 = s3 = repeat(0.0)
            for k in range(j):
                entry = load(a, pivot + k)
                s0 = fma(load(a, r0 + k), entry, s0)
                s1 = fma(load(a, r1 + k), entry, s1)
                s2 = fma(load(a, r2 + k), entry, s2)
                s3 = fma(load(a, r3 + k), entry, s3)
            # All loads come before the stores, because the last rows may coincide.
            s0, s1 = load(a, r0 + j) - s0, load(a, r1 + j) - s1
            s2, s3 = load(a, r2 + j) - s2, load(a, r3 + j) - s3
            store(a, r0 + j, s0 * scale)
            store(a, r1 + j, s1 * scale)
            store(a, r2 + j, s2 * scale)
            store(a, r3 + j, s3 * scale)


@compiled
def _doolittle(lower: Floats, upper: Floats, n: int) -> None:
    """LU without pivoting, which a coercive matrix allows. `upper` is packed by columns, the load last."""
    for i in range(n + 1):
        row = _packed(i)
        for j in range(i):
            pivot = _packed(j)
            store(upper, row + j, load(upper, row + j) - _dot(lower, pivot, upper, row, j))
            if i < n:
                entry = load(lower, row + j) - _dot(lower, row, upper, pivot, j)
                store(lower, row + j, entry * load(upper, pivot + j))
        if i < n:
            store(upper, row + i, repeat(1.0) / (load(upper, row + i) - _dot(lower, row, upper, row, i)))


@compiled
def _back_substitute(a: Floats, n: int, out: Floats) -> None:
    end = _packed(n)
    for i in range(n - 1, -1, -1):
        row = _packed(i)
        entry = load(a, end + i) * load(a, row + i)
        store(out, i, entry)
        for k in range(i):
            store(a, end + k, load(a, end + k) - load(a, row + k) * entry)


@compiled
def _expand(n: int, theta: Floats, loads: Floats, solution: Floats, x: Floats) -> int:
    """Write the residual's coefficients, [loads, -solution (x) theta], and return how many there are."""
    column = len(loads)
    for q in range(column):
        store(x, q, load(loads, q))
    for i in range(n):
        entry = repeat(0.0) - load(solution, i)
        for q in range(len(theta)):
            store(x, column + q, entry * load(theta, q))
        column += len(theta)
    return column


@compiled
def _gather(source: Floats, first: int, block: Floats) -> None:
    """The samples from `first` on. Lanes past the end repeat the last."""
    last = source.shape[1] - 1
    if first + WIDTH <= last + 1:
        for q in range(len(source)):
            store(block, q, load_at(source, q * (last + 1) + first))
    elif first == 0 or last > 0:  # A single column stays in place.
        for q in range(len(source)):
            for lane in range(WIDTH):
                block[q, lane] = source[q, min(first + lane, last)]


@compiled
def _scatter(block: Floats, first: int, out: Floats) -> None:
    """Into (samples, columns)."""
    for lane in range(min(WIDTH, len(out) - first)):
        for column in range(out.shape[1]):
            out[first + lane, column] = block[column, lane]


@compiled
def solve(
    lower: Floats, upper: Floats, load_terms: Floats, n: int, thetas: Floats, load_thetas: Floats, functionals: Floats
) -> tuple[Floats, Floats]:
    """The Galerkin solutions on n basis vectors, and `functionals` (entries, N) of them, (samples, entries)."""
    count, end, entries = thetas.shape[1], _packed(n), len(functionals)
    theta, loads, tested = _work(len(thetas)), _work(len(load_thetas)), _work(entries + 4)
    a, b = _work(end + n + 4), _work(end + 4 if len(upper) else 0)
    blocks = (count + WIDTH - 1) // WIDTH
    solutions, values = _work(blocks * n).reshape(blocks, n, WIDTH), np.empty((count, entries))
    for block in range(blocks):
        solution = solutions[block]
        _gather(thetas, block * WIDTH, theta)
        _gather(load_thetas, block * WIDTH, loads)
        _product(upper if len(upper) else lower, end, len(theta), theta, a, 0)
        _product(load_terms, n, len(loads), loads, a, end)
        if len(upper):
            _product(lower, end, len(theta), theta, b, 0)
            _doolittle(b, a, n)
        else:
            _cholesky(a, n)
        _back_substitute(a, n, solution)
        _product(functionals, entries, n, solution, tested, 0)
        _scatter(tested, block * WIDTH, values)
    return solutions, values


@compiled
def add_correction(
    cross: Floats, thetas: Floats, load_thetas: Floats, solutions: Floats, duals: Floats, values: Floats, column: int
) -> None:
    """Add r(z) to a column of `values`, where r is the primal residual and z the dual solution."""
    n, m = solutions.shape[1], duals.shape[1]
    theta, loads, tested = _work(len(thetas)), _work(len(load_thetas)), _work(m + 4)
    x = _work(len(loads) + n * len(theta))
    for block in range(len(solutions)):
        first = block * WIDTH
        _gather(thetas, first, theta)
        _gather(load_thetas, first, loads)
        _product(cross, m, _expand(n, theta, loads, solutions[block], x), x, tested, 0)
        store(tested, 0, _dot(tested, 0, duals[block], 0, m))
        for lane in range(min(WIDTH, len(values) - first)):
            values[first + lane, column] += tested[0, lane]


@compiled
def expanded_norms(
    residual: Floats, starts: Integers, slack: Floats, thetas: Floats, load_thetas: Floats, solutions: Floats
) -> Floats:
    """Bounds on the residuals' dual norms, and the solutions' norms, (samples, 2), from a `ProjectedSystem`.

    The first is a sum of squares, so it does not cancel.
    """
    n, norms = solutions.shape[1], np.empty((thetas.shape[1], 2))
    theta, loads, found = _work(len(thetas)), _work(len(load_thetas)), _work(2)
    x = _work(len(loads) + n * len(theta))
    rows = int(np.searchsorted(starts, len(x)))
    for block in range(len(solutions)):
        solution = solutions[block]
        _gather(thetas, block * WIDTH, theta)
        _gather(load_thetas, block * WIDTH, loads)
        columns = _expand(n, theta, loads, solution, x)
        squares = left_out = repeat(0.0)
        for row in range(0, rows, 4):
            parts = _four_rows(residual, row, rows, starts[row], columns, x)
            for k in range(min(4, rows - row)):
                squares = fma(parts[k], parts[k], squares)
        for k in range(columns):
            left_out = fma(repeat(slack[k]), magnitude(load(x, k)), left_out)
        store(found, 0, root(squares) + left_out)
        store(found, 1, root(_dot(solution, 0, solution, 0, n)))
        _scatter(found, block * WIDTH, norms)
    return norms


@compiled
def assembled_norms(
    basis: Floats,
    load_terms: Floats,
    operator: tuple[Integers, Integers, Integers, Floats],
    factor: tuple[Integers, Integers, Floats, Floats],
    thetas: Floats,
    load_thetas: Floats,
    solutions: Floats,
) -> Floats:
    """As `expanded_norms`, from an `AssembledResidual`."""
    (ends, columns, terms, entries), (factor_ends, factor_columns, factor_entries, weights) = operator, factor
    n, unknowns, norms = solutions.shape[1], len(basis), np.empty((thetas.shape[1], 2))
    theta, loads, found = _work(len(thetas)), _work(len(load_thetas)), _work(2)
    u, r = _work(unknowns + 4), _work(unknowns + 4)
    for block in range(len(solutions)):
        solution = solutions[block]
        _gather(thetas, block * WIDTH, theta)
        _gather(load_thetas, block * WIDTH, loads)
        _product(basis, unknowns, n, solution, u, 0)
        _product(load_terms, unknowns, len(loads), loads, r, 0)
        squares = repeat(0.0)
        for i in range(unknowns):
            image = known = repeat(0.0)
            for k in range(np.uint64(ends[i]), np.uint64(ends[i + 1])):
                image = fma(repeat(entries[k]) * load(theta, terms[k]), load(u, columns[k]), image)
            for k in range(np.uint64(factor_ends[i]), np.uint64(factor_ends[i + 1])):
                known = fma(repeat(factor_entries[k]), load(r, factor_columns[k]), known)
            entry = load(r, i) - image - known
            store(r, i, entry)
            squares = fma(entry * repeat(weights[i]), entry, squares)
        store(found, 0, root(squares))
        store(found, 1, root(_dot(solution, 0, solution, 0, n)))
        _scatter(found, block * WIDTH, norms)
    return norms
