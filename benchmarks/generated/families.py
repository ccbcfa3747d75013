"""Which case an index stands for."""

from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.generated import calibration, moments, parts, posteriors, risks
from benchmarks.generated.drafts import Case, Draft

Families = dict[str, tuple[int, Callable[[Draft], Case]]]  # a family's weight, and what writes its cases

# A mean's family is named after one of its parts.
FAMILIES: Families = {
    "smooth": (2, partial(moments.mean, parts.smooth)),
    "jump": (8, partial(moments.mean, parts.jump)),
    "kink": (7, partial(moments.mean, parts.kink)),
    "exponential": (4, partial(moments.mean, parts.exponential)),
    **{kind.__name__: (1, partial(moments.mean, kind)) for kind in parts.SHAPES},
    "variance": (3, moments.variance),
    **{f"posterior {kind.__name__}": (1, partial(posteriors.posterior, kind)) for kind in posteriors.KINDS},
}
RISK_FAMILIES: Families = {
    **{kind.__name__: (1, partial(risks.risk, kind)) for kind in risks.KINDS},
    "posterior": (2, posteriors.risk),
}
CALIBRATION_FAMILIES: Families = {
    **{f"evidence {kind.__name__}": (1, partial(posteriors.evidence, kind)) for kind in posteriors.KINDS},
    **{kind.__name__: (2, partial(calibration.case, kind)) for kind in calibration.KINDS},
    "funnel": (2, calibration.funnel),
}


def generate(index: int, families: Families = FAMILIES) -> tuple[str, Case]:
    """A case and its family's name, which depend on the arguments alone."""
    draft = Draft(np.random.default_rng(index))
    family = draft.pick(*(name for name, (weight, _) in families.items() for _ in range(weight)))
    return family, families[family][1](draft)
