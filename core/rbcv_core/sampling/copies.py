"""Carries a survey over to a larger space, in which the model is run at several selections of each point's columns."""

import numpy as np

from rbcv_core.records import Floats, Integers
from rbcv_core.sampling.landscape import Findings, Ladder
from rbcv_core.sampling.mixture import Gaussian
from rbcv_core.sampling.regions import Region

# Two selections share a region if exchanging the columns in which they differ moves a point by less than this, in the
# squared standard deviations of the region's Gaussian.
_ALIKE = 0.1


def copied(findings: Findings, selections: Integers, dimension: int) -> Findings:
    """`selections` has shape (copies, the survey's dimension), and holds columns of the larger space."""
    whole = Findings(findings.key, dimension, 0, complete=findings.complete, failed_checks=findings.failed_checks)

    def copies(regions: list[Region]) -> list[Region]:
        return [_copy(region, columns, whole) for region in regions for columns in _distinct(region, selections)]

    whole.regions = copies(findings.regions)
    whole.ladders = [Ladder(ladder.text, copies(ladder.shells)) for ladder in findings.ladders]
    return whole


def _distinct(region: Region, selections: Integers) -> list[Integers]:
    gaussian, kept = region.gaussian, list[Integers]()
    moves = gaussian.centre**2 + 2 * ((gaussian.axes / gaussian.scales[:, None]) ** 2).sum(axis=0)
    for columns in selections:
        if all(moves[columns != other].sum() > _ALIKE for other in kept):
            kept.append(columns)
    return kept


def _copy(region: Region, columns: Integers, whole: Findings) -> Region:
    def placed(part: Floats, rest: Floats | None = None) -> Floats:
        found = np.zeros((len(part), whole.dimension)) if rest is None else rest
        found[:, columns] = part
        return found

    own = region.gaussian
    gaussian = Gaussian(placed(own.centre[None])[0], placed(own.axes), own.scales, own.rest)
    nearest = None if region.nearest is None else placed(region.nearest)
    return Region(placed(region.points, whole.fresh(len(region.points))), region.probability, lambda: gaussian, nearest)
