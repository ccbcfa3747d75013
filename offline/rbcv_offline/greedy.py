"""The greedy loop that builds both the reduced basis and the bank."""

from collections.abc import Callable
from enum import Enum

import numpy as np

from rbcv_core.records import Floats


class Stop(Enum):
    TOLERANCE = "tolerance"
    LIMIT = "limit"
    DEPENDENT = "dependent"


def greedy(errors: Callable[[], Floats], extend: Callable[[int], bool], tolerance: float, steps: int) -> Stop:
    """Extend by the candidate with the largest error, at most `steps` times, until all are within tolerance.

    `extend` returns False if the candidate adds nothing.
    """
    while True:
        current = errors()
        worst = int(np.argmax(current))
        if current[worst] <= tolerance:
            return Stop.TOLERANCE
        if steps <= 0:
            return Stop.LIMIT
        if not extend(worst):
            return Stop.DEPENDENT
        steps -= 1
