"""Checks reduced bounds against full solves."""

import numpy as np

from rbcv_core.contract.verification import BoundCheck
from rbcv_core.models.base import Model
from rbcv_core.sampling.streams import Stream
from rbcv_offline.basis.system import AffineSystem
from rbcv_offline.context import BuildContext
from rbcv_offline.designs import sample_set


def check_bounds(model: Model, system: AffineSystem, count: int, context: BuildContext) -> list[BoundCheck]:
    """With the whole basis, and with it cut to 3 and 8 vectors."""
    samples = sample_set(model.space, context.key(Stream.VERIFY), count)
    truths = context.map("Full solves", lambda i: system.truth(*samples.take([i])), range(count))
    checks = []
    for output in system.entries:
        for size in sorted({min(size, max(model.sizes)) for size in (3, 8, max(model.sizes))}):
            values, bounds = model.evaluate(output, *samples, size)
            errors = np.abs(values - [truth[output] for truth in truths])
            checks.append(
                BoundCheck(
                    output=output,
                    basis_size=size,
                    samples=count,
                    violations=int(np.count_nonzero(~(errors <= bounds))),
                    largest_share=float((errors / np.maximum(bounds, 1e-300)).max()),
                )
            )
    return checks
