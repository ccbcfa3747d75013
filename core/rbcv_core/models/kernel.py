"""The batched reduced solver: many tiny systems, WIDTH samples at a time.

Work arrays have shape (rows, WIDTH), so the sample index is innermost. Triangles are packed by rows, which
makes the system of a smaller basis a prefix of a larger one's. A sample's result does not depend on its batch.
"""

from typing import Any, NamedTuple

import numpy as np

from rbcv_core.jit import compiled
from rbcv_core.models.lanes import WIDTH, fma, load, magnitude, repeat, root, store
from rbcv_core.records import EPSILON, Floats, Integers

# Rows of the result.
VALUE, PRIMAL_RESIDUAL, DUAL_RESIDUAL, PRIMAL_NORM, DUAL_NORM = range(5)


class System(NamedTuple):
    """The arrays of a `ProjectedSystem`, in a form that numba takes."""

    lower: Floats
    upper: Floats
    load: Floats
    residual: Floats
    starts: Integers
    slack: Floats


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
def _solve(system: System, n: int, theta: Floats, loads: Floats, a: Floats, b: Floats, out: Floats) -> None:
    """Assemble and solve the Galerkin systems of size n; `a` and `b` are work space."""
    end = _packed(n)
    if len(system.upper):
        _product(system.lower, end, len(theta), theta, b, 0)
        _product(system.upper, end, len(theta), theta, a, 0)
        _product(system.load, n, len(loads), loads, a, end)
        _doolittle(b, a, n)
    else:
        _product(system.lower, end, len(theta), theta, a, 0)
        _product(system.load, n, len(loads), loads, a, end)
        _cholesky(a, n)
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
def _residual_norm(system: System, columns: int, x: Floats) -> Any:
    """An upper bound on the residual's dual norm: a sum of squares, so it does not cancel."""
    rows = int(np.searchsorted(system.starts, columns))
    squares = repeat(0.0)
    for row in range(0, rows, 4):
        parts = _four_rows(system.residual, row, rows, system.starts[row], columns, x)
        for k in range(min(4, rows - row)):
            squares = fma(parts[k], parts[k], squares)
    slack = repeat(0.0)
    for k in range(columns):
        slack = fma(repeat(system.slack[k]), magnitude(load(x, k)), slack)
    return root(squares) + slack


@compiled
def _gather(source: Floats, first: int, block: Floats) -> None:
    for lane in range(WIDTH):
        sample = min(first + lane, len(source) - 1)
        for q in range(len(block)):
            block[q, lane] = source[sample, q]


@compiled
def solve_batch(
    primal: System,
    dual: System,
    functional: Floats,
    cross: Floats,
    n: int,
    m: int,
    thetas: Floats,
    load_thetas: Floats,
    residuals: int,
) -> Floats:
    """Solve with n primal and m dual basis vectors, for operator and load coefficients (samples, terms).

    Returns the rows named above, shape (5, samples). VALUE is the functional of the primal solution plus the
    dual correction. `residuals` is 0 for values alone, 1 for the primal rows too, and 2 for all.
    """
    count, terms = thetas.shape
    largest = max(n, m)
    theta, loads, unit = _work(terms), _work(load_thetas.shape[1]), _work(1)
    a, b = _work(_packed(largest) + largest + 4), _work(_packed(largest) + 4 if len(primal.upper) else 0)
    solution, adjoint, tested = _work(n), _work(m), _work(m + 4)
    x, block = _work(len(loads) + 1 + largest * terms), _work(5)
    unit[:] = 1.0
    block[:] = 0.0
    result = np.empty((5, count))
    for first in range(0, count, WIDTH):
        _gather(thetas, first, theta)
        _gather(load_thetas, first, loads)
        _solve(primal, n, theta, loads, a, b, solution)
        value = repeat(0.0)
        for i in range(n):
            value = fma(repeat(functional[i]), load(solution, i), value)
        columns = _expand(n, theta, loads, solution, x) if m or residuals else 0
        if m:
            _solve(dual, m, theta, unit, a, b, adjoint)
            _product(cross, m, columns, x, tested, 0)
            value = value + _dot(tested, 0, adjoint, 0, m)
        store(block, VALUE, value)
        if residuals > 0:
            store(block, PRIMAL_RESIDUAL, _residual_norm(primal, columns, x))
            store(block, PRIMAL_NORM, root(_dot(solution, 0, solution, 0, n)))
        if residuals > 1:
            store(block, DUAL_RESIDUAL, _residual_norm(dual, _expand(m, theta, unit, adjoint, x), x))
            store(block, DUAL_NORM, root(_dot(adjoint, 0, adjoint, 0, m)))
        for row in range(5):
            for lane in range(min(WIDTH, count - first)):
                result[row, first + lane] = block[row, lane]
    return result


@compiled
def bound_batch(
    solved: Floats,
    alpha: Floats,
    thetas: Floats,
    load_thetas: Floats,
    factors: Floats,
    offsets: Floats,
    compliance: float,
    sensitivity: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:
    """The fields of a `Certificate`, from `solve_batch`'s rows and the coercivity bounds `alpha`.

    `compliance` is NaN for an output with a dual system. `factors` and `offsets` may have one entry for all.
    """
    result = np.empty((4, len(alpha)))
    for i in range(len(alpha)):
        value, residual, norm = solved[VALUE, i], solved[PRIMAL_RESIDUAL, i], solved[PRIMAL_NORM, i]
        distance = residual / alpha[i] if alpha[i] > 0 else 0.0
        if np.isnan(compliance):
            reduction, dual_norm = distance * solved[DUAL_RESIDUAL, i], solved[DUAL_NORM, i]
        else:
            # The dual solution is `ratio` times the primal one, and the error has the sign of `ratio`,
            # so the middle of the one-sided bound halves it.
            ratio = compliance / load_thetas[i, 0] if load_thetas[i, 0] else 0.0
            shift = 0.5 * ratio * distance * residual
            value, reduction, dual_norm = value + shift, abs(shift), abs(ratio) * norm
        # What rounding each entry of the operator does to the output, to first order.
        rounding = 0.0
        for q in range(len(sensitivity)):
            rounding += abs(thetas[i, q]) * sensitivity[q]
        factor = factors[min(i, len(factors) - 1)]
        result[0, i] = factor * value + offsets[min(i, len(offsets) - 1)]
        result[1, i] = abs(factor) * reduction if alpha[i] > 0 else np.inf
        result[2, i] = 8 * EPSILON * (abs(factor) * rounding * norm * dual_norm + abs(result[0, i]))
        result[3, i] = distance if alpha[i] > 0 else np.inf
    return result[0], result[1], result[2], result[3]
