"""A query with the bank makes no survey of a black box, so the build decides whether its tails allow controls."""

import math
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


def factor_for_tails(
    bank: Bank,
    sources: Sequence[Integrand],
    queries: Sequence[Integrand],
    statistic: Statistic,
    key: Key,
    budget: int,
) -> tuple[float, int]:
    """The factor on the bank's error that covers the tails which its draws do not reach; and the most runs taken.

    It is 1 if scouts find none of the `queries` steep. Otherwise surveys within `budget` runs weigh the tails. The last
    query is held out, since at a source the controls explain any tail.
    """
    calibration = bank.calibrations[statistic.name]
    usable = np.flatnonzero(calibration.use_controls)
    queries = [query.only(usable.tolist()) for query in queries]
    scouting = sum(query.evaluations for query in queries[:-1]) * SCOUTING_POINTS
    if not any(looks_steep(query, statistic, key) for query in queries[:-1]):
        return 1.0, scouting

    def needed(query: Integrand) -> float:
        rare = find_rare_parts(query, statistic, key, budget // len(queries))
        if rare.notes or not rare.evaluations:  # The budget did not allow the search.
            return math.inf
        judged = run(Task(query, statistic, bank, calibration.of(usable), sources, rare=rare), bank.first, _USUAL)
        # A query cannot add what is unreached to its interval, so that must be the lesser part.
        widths, varies = judged.round.widths, calibration.widest_range[usable] > 0
        if (varies & (judged.numbers.certified == 0)).any():
            return math.inf
        short = varies & (2 * widths.unreached > widths.total)
        with np.errstate(divide="ignore"):
            return float((widths.unreached[short] / widths.bank[short]).max(initial=1.0))

    factor = 1.0
    for query in queries:
        if (factor := max(factor, needed(query))) > bank.sharpening:
            break
    return factor, scouting + budget
