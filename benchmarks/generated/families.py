"""Which case an index stands for."""

from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.generated import moments, parts, posteriors
from benchmarks.generated.drafts import Case, Draft

# A family's weight, and what writes its cases. A mean's family is named after one of its parts.
FAMILIES: dict[str, tuple[int, Callable[[Draft], Case]]] = {
    "smooth": (2, partial(moments.mean, parts.smooth)),
    "jump": (8, partial(moments.mean, parts.jump)),
    "kink": (7, partial(moments.mean, parts.kink)),
    "exponential": (4, partial(moments.mean, parts.exponential)),
    **{kind.__name__: (1, partial(moments.mean, kind)) for kind in parts.SHAPES},
    "variance": (3, moments.variance),
    **{f"posterior {kind.__name__}": (1, partial(posteriors.posterior, kind)) for kind in posteriors.KINDS},
}


def generate(index: int) -> tuple[str, Case]:
    """A case and its family's name, which depend on `index` alone."""
    draft = Draft(np.random.default_rng(index))
    family = draft.pick(*(name for name, (weight, _) in FAMILIES.items() for _ in range(weight)))
    return family, FAMILIES[family][1](draft)
