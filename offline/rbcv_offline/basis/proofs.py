"""Derives an inner product and proofs of coercivity from the operator's terms alone."""

import functools

import numpy as np

from rbcv_core.errors import BuildError
from rbcv_core.models.coercivity import CoercivityProof, coercivity_bound
from rbcv_core.records import Flags, Floats
from rbcv_core.sampling import streams
from rbcv_core.sampling.streams import Stream
from rbcv_offline.bank.undefined import how_likely, without_far_failures
from rbcv_offline.basis.spectra import Pencil, beyond_round_off, definite, semidefinite, support
from rbcv_offline.basis.system import AffineSystem, Geometry, Matrix
from rbcv_offline.context import BuildContext
from rbcv_offline.designs import Samples, parameter_set, sample_set

_SAMPLES = 2048
_MAX_CENTRES = 24
_SINGLE_CANDIDATES = 3


def proof_samples(system: AffineSystem, context: BuildContext, *, widen: bool, max_undefined: float = 0.0) -> Samples:
    """Samples as far out as queries go: the edges of the parameter range, with widened draws if those are used."""
    space = system.space
    rows = np.resize(parameter_set(space, context.key(Stream.BASIS, 1), _SAMPLES), (_SAMPLES, space.parameter_count))
    far = streams.independent(context.key(Stream.BASIS, 2), _SAMPLES, space.dimension, widen=widen).points
    usual = sample_set(space, context.key(Stream.BASIS, 3), _SAMPLES // 4)
    return without_far_failures(system, usual, Samples(rows, far), max_undefined)


def operator_thetas(system: AffineSystem, samples: Samples) -> Floats:
    def fails(parameters: Floats, draws: Floats) -> Flags:
        return np.asarray(~np.isfinite(np.hstack(system.thetas.at(parameters, draws))).all(axis=1))

    if (failed := fails(*samples)).any():
        sample = int(np.argmax(failed))
        place = system.space.describe(*samples, sample)
        raise BuildError(f"a coefficient is not finite at {place}{how_likely(fails, samples, sample)}")
    return system.thetas.at(*samples).operator


def _symmetric(matrix: Matrix) -> Matrix:
    """Only the symmetric part bears on coercivity. Of a skew matrix, round-off is all that is left."""
    part = (matrix + matrix.T) / 2
    return beyond_round_off(part, matrix, 4e-16 if (matrix != matrix.T).nnz else 0.0)


def derive_geometry(system: AffineSystem, thetas: Floats, context: BuildContext) -> Geometry:
    """Semidefinite terms whose coefficients keep their sign make up the inner product, and get the min-theta
    bound. Every other term is bounded against as few of them as dominate it."""
    parts = [_symmetric(term) for term in system.operators]
    signs = np.where((thetas > 0).all(axis=0), 1.0, np.where((thetas < 0).all(axis=0), -1.0, 0.0))
    steady = context.map(
        "Classifying terms",
        lambda q: bool(signs[q] and parts[q].nnz and semidefinite(signs[q] * parts[q])),
        range(len(parts)),
    )
    middle = {int(q): signs[q] * float(np.exp(np.log(np.abs(thetas[:, q])).mean())) for q in np.flatnonzero(steady)}
    anchors = {q: value * parts[q] for q, value in middle.items()}

    @functools.cache
    def pencil(group: tuple[int, ...]) -> Pencil:
        return Pencil(sum((anchors[q] for q in group[1:]), anchors[group[0]]))

    if not anchors or not definite(product := sum(anchors.values())):
        product = _symmetric(system.assemble(thetas.mean(axis=0)))
        if not definite(product):
            raise BuildError(_not_definite(product))
        return Geometry(product, [])

    lower, upper = np.zeros((2, len(anchors), len(parts)))
    rows, supports = {q: row for row, q in enumerate(anchors)}, {q: support(anchors[q]) for q in anchors}
    for q, part in enumerate(parts):
        context.progress("Bounding terms", q + 1, len(parts))
        if q in anchors:
            lower[rows[q], q] = upper[rows[q], q] = 1 / middle[q]
            continue
        nodes = support(part)
        covering = sorted((a for a in anchors if np.isin(nodes, supports[a]).all()), key=lambda a: len(supports[a]))
        touching = tuple(a for a in anchors if np.isin(nodes, supports[a]).any())
        for group in dict.fromkeys([*((a,) for a in covering[:_SINGLE_CANDIDATES]), touching, tuple(anchors)]):
            if group and (bounds := pencil(group).bounds(part)):
                lower[[rows[a] for a in group], q], upper[[rows[a] for a in group], q] = bounds
                break
        else:
            return Geometry(product, [])
    return Geometry(product, [CoercivityProof.termwise(lower=lower, upper=upper)])


def _not_definite(matrix: Matrix) -> str:
    weak = np.flatnonzero(matrix.diagonal() <= 0)
    if len(weak):
        cause = f"has no positive diagonal in {len(weak)} row(s), the first being row {weak[0] + 1}"
    else:
        cause = "is singular, or has a condition number beyond 1e12" if semidefinite(matrix) else "is indefinite"
    return (
        f"model.operator: at the mean coefficients, the operator's symmetric part {cause}, so it is not coercive. "
        "Check the signs, and apply the boundary conditions before exporting: remove both the rows and the "
        "columns of Dirichlet nodes, or add a Robin or mass term"
    )


def strengthened(system: AffineSystem, geometry: Geometry, thetas: Floats) -> Geometry:
    """Where the proofs are weak, add ones that start from the coercivity constant at the weakest sample."""
    proofs, least = list(geometry.proofs), 0.0
    pencil: Pencil | None = None
    ranges: list[tuple[float, float] | None] = []
    for _ in range(_MAX_CENTRES):
        alpha = coercivity_bound(proofs, thetas)
        centre = thetas[np.argmin(alpha)] if proofs else thetas.mean(axis=0)
        operator = _symmetric(system.assemble(centre))
        if alpha.min() > least or not definite(operator):
            break
        pencil = pencil or Pencil(geometry.inner_product)
        ranges = ranges or [pencil.bounds(_symmetric(term)) for term in system.operators]
        constant = pencil.bounds(operator)
        if None in ranges or constant is None or constant[0] <= max(alpha.min(), 0):
            break
        lower, upper = np.array(ranges, dtype=np.float64).T[:, None]
        proofs.append(CoercivityProof(lower=lower, upper=upper, centre=centre, base=np.array(constant[:1])))
        # With a margin, so that the gaps between samples are covered too.
        least = min(least or np.inf, 0.2 * constant[0])
    return Geometry(geometry.inner_product, proofs)


def require_proof(system: AffineSystem, geometry: Geometry, samples: Samples) -> None:
    thetas = operator_thetas(system, samples)
    alpha = coercivity_bound(geometry.proofs, thetas)
    if alpha.min() > 0:
        return
    sample = int(np.argmin(alpha))
    theta, term = thetas[sample], int(np.argmin(thetas[sample]))
    if geometry.proofs:
        proof = geometry.proofs[0]
        shares = np.minimum(proof.lower * (theta - proof.centre), proof.upper * (theta - proof.centre))
        piece = int(np.argmin(proof.base + shares.sum(axis=1)))
        involved = (proof.lower[piece] != 0) | (proof.upper[piece] != 0)
        term = int(np.argmin(np.where(involved, shares[piece], np.inf)))

    def fails(parameters: Floats, draws: Floats) -> Flags:
        return ~(coercivity_bound(geometry.proofs, system.thetas.at(parameters, draws).operator) > 0)

    likelihood = how_likely(fails, samples, sample)
    raise BuildError(
        f"{system.labels[term]}: coercivity cannot be proved at {system.space.describe(*samples, sample)}, where "
        f"this term's coefficient is {theta[term]:.3g}, so no error bound would hold{likelihood}. Keep the "
        "coefficient positive, or a perturbation smaller than the term that it perturbs: narrow a range, lower a "
        "standard deviation, or use a bounded law such as uniform or truncated_normal"
    )
