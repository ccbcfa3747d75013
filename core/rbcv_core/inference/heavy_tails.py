"""Whether a posterior mean is infinite, because the data do not cut off a prior's power-law tail."""

import numpy as np

from rbcv_core.estimation.heavy_tails import infinite_moments
from rbcv_core.inference.posterior import Posterior, Target, half_squares, off_median
from rbcv_core.models.formula import FormulaModel
from rbcv_core.records import Floats


def infinite_mean(posterior: Posterior, target: Target, modes: Floats) -> list[str]:
    """The reasons, for a formula: |target| times the likelihood is followed outwards from `modes`."""
    model, row, (source, wanted) = posterior.model, target.parameters, target.source
    if not isinstance(model, FormulaModel) or not model.space.power_tailed:
        return []

    def log_sizes(draws: Floats) -> Floats:
        runs = posterior.runs
        tables = [model.attempt(entries, at[None], draws) for entries, rows in runs.batches.items() for at in rows]
        measured = runs.as_wanted(np.hstack([np.empty((len(draws), 0)), *tables]))
        log_likelihood = posterior.given(draws, measured) + half_squares(draws)
        values = source.attempt(wanted, row, draws)[:, 0]
        return np.asarray(np.log(np.abs(values)) + log_likelihood)[:, None]

    found = infinite_moments(model.space, row, model.space.inputs, off_median(modes), log_sizes)
    return [reason for _, reason in found]
