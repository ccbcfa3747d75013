"""An emulator's bundle has no controls. It has only what a query needs to sample the real model."""

import numpy as np

from rbcv_core.contract.requests import LEAST_RUNS
from rbcv_core.estimation.bank import Bank, Calibration, Controls, Plan
from rbcv_core.estimation.intervals import CALIBRATED_RISKS, LARGEST_FACTOR, Multiplier, spread_along
from rbcv_core.estimation.statistics import STATISTICS
from rbcv_core.records import EPSILON, Floats
from rbcv_core.sampling.streams import Draws, Stream
from rbcv_core.storage.bundle import OutputBank
from rbcv_offline.bank.calibration import heaviest, resamples
from rbcv_offline.context import BuildContext
from rbcv_offline.designs import Samples
from rbcv_offline.prepared import PreparedModel

# The held-out runs are too few to show how heavy the errors' tails are, so a factor is never below this.
_LEAST_FACTOR = 1.5
_FOR_A_SQUARE = 1.5  # A variance's error is the run's times the output's deviation, which has heavier tails still.
_DIRECT_SAMPLES = 1024  # of the real model, in a first round that has no control
_FIT_NOISE, _ROUND_OFF = 1e-6, 64 * EPSILON  # of an output's range, and of its size


def noise_in(values: Floats) -> Floats:
    """For each entry: the error below which a fit shows only round-off."""
    return np.asarray(_FIT_NOISE * np.ptp(values, axis=0) + _ROUND_OFF * np.abs(values).max(axis=0))


def empty_bank(
    prepared: PreparedModel, held: Samples, values: Floats, residuals: Floats, context: BuildContext
) -> OutputBank:
    """With the factor that a t interval of the emulator's errors needs, if they are like the held-out ones."""
    model, (count, entries) = prepared.model, values.shape
    picks, along = resamples(context.key(Stream.CALIBRATION).generator(), count, LEAST_RUNS), np.ones((entries, 1))
    noise = noise_in(values)
    factors = np.clip(heaviest(residuals[..., None], along, noise, picks, np.inf)[1], _LEAST_FACTOR, LARGEST_FACTOR)
    calibration = Calibration(
        residual=Multiplier(factors=[1.0] * len(CALIBRATED_RISKS)),
        correction=Multiplier(factors=factors.tolist()),
        use_controls=np.zeros(entries, dtype=bool),
        heavy_tailed=np.zeros(entries, dtype=bool),
        worst_residual=np.ones(entries),
        worst_skewness=spread_along(values[..., None], along).skewness,
        widest_range=np.ptp(values, axis=0),
    )
    size, nothing = max(model.sizes), np.empty((0, len(model.columns(tuple(model.by_label)))))
    bank = Bank(
        seed=context.seed,
        widen=False,
        widen_sobol=False,
        controls=Controls(size=size, coordinates=0, picks=[], centre=np.empty(0), whitening=np.empty((0, 0))),
        fit_points=nothing,
        pseudo_inverse=np.empty((1, 0)),
        test=Draws(points=nothing, weights=np.empty(0)),
        test_controls=np.empty((0, 1)),
        products=np.empty((0, 1, 1)),
        replicate_samples=0,
        first=Plan(method="direct", samples=0, coarse=size, fine=size),
        direct_samples=_DIRECT_SAMPLES,
        calibrations={
            statistic.name: calibration.replaced(
                correction=Multiplier(factors=(factors * _FOR_A_SQUARE ** (statistic.power - 1)).tolist())
            )
            for statistic in STATISTICS.values()
        },
    )
    return OutputBank(entries=list(model.by_label), bank=bank, sources=held.parameters[:0], source_entries=[])
