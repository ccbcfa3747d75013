"""A query with the bank makes no survey of a black box, so the build decides whether its tails allow controls."""

from collections.abc import Sequence

import numpy as np

from rbcv_core.estimation.bank import Bank
from rbcv_core.estimation.estimator import run
from rbcv_core.estimation.integrands import Integrand
from rbcv_core.estimation.rare_parts import SCOUTING_POINTS, find_rare_parts, looks_steep
from rbcv_core.estimation.statistics import Statistic
from rbcv_core.estimation.task import Goal, Task
from rbcv_core.sampling.streams import Key

SCOUTED_QUERIES = 2  # The greedy's first picks are the extremes of the range.
_USUAL = Goal(confidence=0.95, rel_tol=None, abs_tol=None, max_samples=0)


def tails_allow_controls(
    bank: Bank,
    sources: Sequence[Integrand],
    queries: Sequence[Integrand],
    statistic: Statistic,
    key: Key,
    budget: int,
) -> tuple[bool, int]:
    """If scouts find none of the `queries` steep, or surveys within `budget` runs find that the bank reaches the tails.

    The last query is held out, since at a source the controls explain any tail. Also the most runs that it took.
    """
    calibration = bank.calibrations[statistic.name]
    usable = np.flatnonzero(calibration.use_controls)
    queries = [query.only(usable.tolist()) for query in queries]
    scouting = sum(query.evaluations for query in queries[:-1]) * SCOUTING_POINTS
    if not any(looks_steep(query, statistic, key) for query in queries[:-1]):
        return True, scouting

    def reached(query: Integrand) -> bool:
        rare = find_rare_parts(query, statistic, key, budget // len(queries))
        if rare.notes or not rare.evaluations:  # The budget did not allow the search.
            return False
        judged = run(Task(query, statistic, bank, calibration.of(usable), sources, rare=rare), bank.first, _USUAL)
        # A query cannot add what is unreached to its interval, so that must be the lesser part.
        widths = judged.round.widths
        fine = (judged.numbers.certified > 0) & (2 * widths.unreached <= widths.total)
        return bool((fine | (calibration.widest_range[usable] == 0)).all())

    return all(map(reached, queries)), scouting + budget
