"""The error of the mean over the parameters' ranges, beside that of OpenTURNS's sparse polynomial chaos.

The peer gets Sobol points, LARS with the corrected leave-one-out error, and Hermite polynomials in the logarithm of a
lognormal input. It tries several bases, and is granted the one whose true error is least.
"""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import special, stats

from benchmarks.emulator.cases import CASES, Case
from benchmarks.timing import heading, row
from rbcv_core.records import Floats

_POINTS = 128
_BASES = list(itertools.product((1.0, 0.7), (0.5, 1.5, 4)))  # the norm that orders the terms; terms for each run


def _chaos_means(case: Case, runs: int, seed: int, units: Floats) -> list[Floats]:
    """At parameters in the unit cube, for each basis."""
    import openturns as ot

    laws: dict[str, Any] = {name: {"law": "uniform", **p} for name, p in case.parameters.items()} | case.random
    flat, count = np.array([law["law"] == "uniform" for law in laws.values()]), len(case.parameters)
    unit = stats.qmc.Sobol(len(laws), rng=seed).random_base2(runs.bit_length())[:runs]
    x, variables = np.where(flat, 2 * unit - 1, special.ndtri(unit)), {}
    for (name, law), column in zip(laws.items(), x.T, strict=True):
        if law["law"] == "uniform":
            variables[name] = law["min"] + (law["max"] - law["min"]) * (column + 1) / 2
        else:
            variables[name] = column if law["law"] == "normal" else np.exp(law["mu"] + law["sigma"] * column)
    joint = ot.JointDistribution([ot.Uniform(-1, 1) if each else ot.Normal() for each in flat])
    families = [ot.LegendreFactory() if each else ot.HermiteFactory() for each in flat]
    lars, found = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut()), []
    for norm, share in _BASES:
        basis = ot.OrthogonalProductPolynomialFactory(
            families, ot.HyperbolicAnisotropicEnumerateFunction(len(x.T), norm)
        )
        terms, y = ot.FixedStrategy(basis, int(share * runs)), case.values(variables)[:, None]
        fit = ot.FunctionalChaosAlgorithm(x, y, joint, terms, ot.LeastSquaresStrategy(lars))
        fit.run()
        mean = fit.getResult().getConditionalExpectation(list(range(count))).getMetaModel()
        found.append(np.ravel(mean(2 * units - 1)))
    return found


def compare(names: Iterable[str], budgets: Iterable[int], builds: int) -> None:
    """Root mean square errors over the means' own root mean square; the median over builds."""
    heading("Model", "Runs", "rbcv", "OpenTURNS on all runs", "OpenTURNS on as many as rbcv fits")
    for name, runs in itertools.product(names, budgets):
        case, errors = CASES[name], []
        units = stats.qmc.Sobol(len(case.parameters), rng=builds).random(_POINTS)
        exact = np.array([case.mean(case.point(unit)) for unit in units])
        for seed in range(builds):
            with case.built(runs, seed) as model:
                history = model.info.build.emulator
                assert history
                ours = np.array([[model.expectation(case.point(unit)).estimate for unit in units]])
            theirs = [np.array(_chaos_means(case, count, seed, units)) for count in (runs, history.fitted_runs[-1])]
            errors.append([np.linalg.norm(means - exact, axis=1).min() for means in (ours, *theirs)])
        row(name, f"{runs:,}", *(f"{error:.1e}" for error in np.median(errors, axis=0) / np.linalg.norm(exact)))
