"""Estimates statistics of a bundle's outputs."""

import numpy as np

from rbcv_core.answering.estimates import goal_of
from rbcv_core.contract.requests import OutputOptions
from rbcv_core.estimation.estimates import Estimates
from rbcv_core.estimation.estimator import estimate
from rbcv_core.estimation.integrands import OutputIntegrand
from rbcv_core.estimation.statistics import STATISTICS
from rbcv_core.estimation.task import Task
from rbcv_core.models.base import Entries
from rbcv_core.records import Floats
from rbcv_core.storage.bundle import Bundle


class Outputs:
    def __init__(self, bundle: Bundle) -> None:
        self.bundle = bundle

    def estimates(self, rows: Floats, entries: Entries, options: OutputOptions) -> Estimates:
        """The calibrated estimates of entries of one output, at each row of parameters."""
        model, goal = self.bundle.model, goal_of(options, self.bundle.defaults)
        found = Estimates(np.empty((14, len(rows), len(entries))), {})
        for i, j in np.ndindex(len(rows), len(entries)):
            stored = self.bundle.bank_for(entries[j])
            sources = [OutputIntegrand(model, entries[j], source) for source in stored.sources]
            integrand = OutputIntegrand(model, entries[j], rows[i])
            o = estimate(Task(integrand, STATISTICS[options.statistic], stored.bank, sources.copy, options.seed), goal)
            r, w = o.round, o.round.widths
            found.table[:, i, j] = (
                *(o.estimate, o.lower, o.upper, not r.doubts, o.converged),
                *(o.scale * np.array([np.hypot(w.sampling, w.correction), w.bank, w.surrogate])),
                *(r.variance_reduction, len(stored.bank.controls) * (r.plan.method == "bank"), r.plan.fine, o.samples),
                *(o.unseen_probability or 0, o.left_out_probability or 0),
            )
            if o.warnings:
                found.warnings[i, j] = o.warnings
        return found
