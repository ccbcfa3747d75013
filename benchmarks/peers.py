"""What a user would pick instead: pyMOR, QMCPy and emcee."""

import math
import time
import warnings
from typing import Any

import emcee
import numpy as np
import qmcpy
from pymor.basic import LincombOperator, NumpyMatrixOperator, StationaryModel, VectorOperator, set_log_levels
from pymor.parameters.functionals import GenericParameterFunctional, ProjectionParameterFunctional
from pymor.reductors.coercive import CoerciveRBReductor
from scipy import special

from benchmarks.fin import POINT, POSTERIOR, Fin
from benchmarks.timing import compare, seconds
from rbcv_core.models.coercivity import coercivity_bound
from rbcv_core.records import Floats
from rbcv_core.sampling.streams import Key, Stream
from rbcv_offline.basis.reduction import Reducer
from rbcv_offline.designs import sample_set

BATCH = 1024
WALKERS, STEPS = 64, 6000


class Pymor:
    """One basis of the size that queries bound, reduced both by rbcv and by pyMOR."""

    def __init__(self, fin: Fin) -> None:
        set_log_levels({"pymor": "ERROR"})
        system, self.size = fin.assembled.system, fin.plan.fine
        self.thetas = system.thetas("root", *sample_set(system.space, Key(0, Stream.VERIFY), BATCH))
        geometry = fin.assembled.geometry(self.thetas.operator)
        reducer, near = Reducer(system, geometry, 1e-8), np.random.default_rng(0).standard_normal((self.size, 1, 10))
        for draws in near:
            reducer.extend(system.solve(fin.row, draws, ("tip",)))
        self.ours = reducer.model()

        terms = len(system.operators)
        operator = LincombOperator(
            [NumpyMatrixOperator(term.tocsc()) for term in system.operators],
            [ProjectionParameterFunctional("theta", terms, q) for q in range(terms)],
        )
        load = VectorOperator(operator.source.from_numpy(system.loads.T))
        alpha = GenericParameterFunctional(
            lambda mu: coercivity_bound(geometry.proofs, np.array([mu["theta"]]))[0], {"theta": terms}
        )
        self.rom = CoerciveRBReductor(
            StationaryModel(operator, load, output_functional=load.H),
            operator.source.from_numpy(reducer.primal.basis.rows.T.copy()),
            NumpyMatrixOperator(geometry.inner_product.tocsc()),
            alpha,
        ).reduce()

    def certified(self, theta: Floats) -> tuple[float, float]:
        found = self.rom.compute(output=True, solution_error_estimate=True, mu=self.rom.parameters.parse(theta))
        return found["output"].item(), found["solution_error_estimate"].item()


def against_pymor(peer: Pymor) -> None:
    def ours() -> Any:
        return peer.ours.certify("root", peer.thetas, peer.size)

    value, bound = peer.certified(peer.thetas.operator[0])
    np.testing.assert_allclose([value + ours().reduction[0], bound], [ours().values[0], ours().solution_bound[0]], 1e-3)
    mine, theirs = seconds(ours, lambda: peer.certified(peer.thetas.operator[0]))
    compare(f"One reduced solve with its bound, N = {peer.size}", mine / BATCH, "pyMOR", theirs, "200 times faster")


def against_qmcpy(fin: Fin, peer: Pymor) -> tuple[float, float]:
    """Returns its seconds and relative half-width. It is spared the error bounds."""
    system = fin.assembled.system

    def outputs(unit: Floats) -> Floats:
        thetas = system.thetas("root", fin.row, special.ndtri(unit.reshape(-1, 10))).operator
        return np.array([peer.rom.output(theta).item() for theta in thetas]).reshape(unit.shape[:-1])

    integrand = qmcpy.CustomFun(qmcpy.Uniform(qmcpy.DigitalNetB2(10, replications=16, seed=1)), outputs)
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        rule = qmcpy.CubQMCRepStudentT(integrand, abs_tol=0, rel_tol=1e-6, alpha=0.05, n_init=32)
        value, data = rule.integrate()
    theirs, answer = time.perf_counter() - start, fin.served.expectation(POINT, rel_tol=1e-6)
    np.testing.assert_allclose(value, answer.estimate, 3e-6)
    (mine,) = seconds(lambda: fin.served.expectation(POINT, rel_tol=1e-6))
    compare(
        "To a relative half-width of 1e-6",
        mine,
        f"QMCPy on pyMOR ({int(data.n_total)} samples)",
        theirs,
        "2,000 times faster",
    )
    return theirs, float(data.comb_bound_high - data.comb_bound_low) / 2 / answer.estimate


def against_emcee(fin: Fin) -> None:
    """Its time is extrapolated to our standard error, by the square-root law."""
    model, group = fin.reduced("fin-bayes"), POSTERIOR["observations"][0]
    row, at = (model.space.pack(POSTERIOR["parameters"] | change) for change in ({}, group["at"]))

    def log_density(draws: Floats) -> Floats:
        misfits = (model.approximate("tip", at, draws, fin.plan.coarse)[:, None] - group["values"]) / group["noise_std"]
        return -((draws**2).sum(axis=1) + (misfits**2).sum(axis=1)) / 2

    sampler = emcee.EnsembleSampler(WALKERS, 10, log_density, vectorize=True)
    sampler.random_state = np.random.RandomState(0).get_state()
    state = sampler.run_mcmc(0.1 * np.random.default_rng(0).standard_normal((WALKERS, 10)), 1000)
    sampler.reset()
    start = time.perf_counter()
    sampler.run_mcmc(state, STEPS)
    elapsed = time.perf_counter() - start
    chain = model.approximate("root", row, sampler.get_chain(flat=True), fin.plan.coarse).reshape(STEPS, WALKERS)
    error = chain.std() * math.sqrt(emcee.autocorr.integrated_time(chain, tol=20)[0] / chain.size)
    answer = fin.bayes.mmse(**POSTERIOR)
    np.testing.assert_allclose(chain.mean(), answer.estimate, atol=5 * error)
    (mine,) = seconds(lambda: fin.bayes.mmse(**POSTERIOR))
    theirs = elapsed * (error / (answer.interval.half_width / 1.96)) ** 2
    label = f"emcee, extrapolated from {elapsed:.1f} s at {error:.0e},"
    compare("`fin-bayes` posterior mean, equal standard error", mine, label, theirs, "1,000 times faster")
