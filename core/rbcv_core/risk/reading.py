"""Regions of an event that a search of the whole model can miss, found from what is read of it."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rbcv_core.estimation.integrands import Integrand, OutputIntegrand
from rbcv_core.models.formula import FormulaModel
from rbcv_core.records import Floats
from rbcv_core.sampling.event_search import SCALES, SCOUTS, EventSearch, Scouted
from rbcv_core.sampling.landscape import SCOUT_SCALE, Findings, scouts
from rbcv_core.sampling.population import Score
from rbcv_core.sampling.regions import Region, slabs, within_reach
from rbcv_core.variables.branches import branches
from rbcv_core.variables.graph import Expression
from rbcv_core.variables.laws import FARTHEST

_MOST_BRANCHES, _ENOUGH_HITS = 48, 6  # So many scouts in a branch have led to it already.
_TYPICAL = 4  # One in so many of a feature's scouts keeps the standard law across it.


def add_branches(
    regions: list[Region], output: Integrand, margin_of: Callable[[Floats], Floats], sent: Scouted, findings: Findings
) -> None:
    """Searches each branch of a formula that implies the event, and in which few of the scouts that were `sent` land.

    `margin_of` takes the formula's values. Parts of a formula cost no runs.
    """
    if not isinstance(output, OutputIntegrand) or not isinstance(output.model, FormulaModel):
        return
    space, (formula,) = output.model.space, output.model.formulas(output.entries)

    def margin(branch: Expression, points: Floats) -> Floats:
        values = space.values(output.parameters, space.scatter(points, output.columns), formula.names)
        return margin_of(np.broadcast_to(branch.evaluate(values)[:, 0], len(points)))

    def scouted(branch: Expression, batch: int) -> Scouted:
        points = scouts(findings.key._replace(stage=2 + batch), SCOUTS, findings.dimension, SCALES)
        return Scouted(points, margin(branch, points))

    for count, branch in enumerate(branches(formula)):
        if count == _MOST_BRANCHES:
            findings.complete = False
            return
        own, score = margin(branch, sent.points), functools.partial(margin, branch)
        if (own > sent.scores).any() or np.count_nonzero(own > 0) >= _ENOUGH_HITS:
            continue
        for region in EventSearch(score, score(findings.usual), functools.partial(scouted, branch), findings).run():
            if len(inside := region.points[margin(formula, region.points) > 0]):
                _add(regions, replace(region, points=inside))


def add_feature(regions: list[Region], feature: Region, margin: Score, standard: Floats, *, climbing: bool) -> Floats:
    """Sends scouts into a rare region of the model's features, and gives those that land in the event unexplained.

    The event's design point within the feature is sought if any does; if `climbing`, also unless it lies in the event.
    """
    gaussian, starts, few = feature.gaussian, standard.copy(), len(standard) // _TYPICAL
    starts[few:, len(gaussian.scales) :] *= SCOUT_SCALE
    own = feature.points[:few]
    points = np.concatenate([gaussian.place(starts), own]).clip(-FARTHEST, FARTHEST)
    margins, explained = np.fmax(margin(points), -np.inf), within_reach(regions, points)
    landed = points[(margins > 0) & ~explained]
    if len(landed) or (climbing and not (explained & (margins > 0))[len(starts) :].all()):
        if len(inside := own[margins[len(starts) :] > 0]):
            _add(regions, replace(feature, points=inside, probability=feature.probability * len(inside) / len(own)))
        # A far scout may be high whether it lies in the feature or not, so a typical one starts too.
        best = {margins[:few].argmax(), np.where(explained, -np.inf, margins)[: len(starts)].argmax()}
        for start in starts[sorted(best)]:
            if region := _narrowed(feature, margin, start, standard):
                _add(regions, region)
    return landed


def _add(regions: list[Region], region: Region) -> None:
    if not within_reach(regions, region.points, region.probability).all():
        regions.append(region)


def _narrowed(feature: Region, margin: Score, start: Floats, across: Floats) -> Region | None:
    """The feature's Gaussian, moved to the event's design point within it. `start` is a point that it `place`s."""
    gaussian = feature.gaussian
    held = np.arange(len(start)) < np.count_nonzero(gaussian.scales < 1)  # Moving along these would leave the feature.

    def placed(points: Floats) -> Floats:
        return gaussian.place(np.where(held, start, points)).clip(-FARTHEST, FARTHEST)

    if not (found := slabs(lambda points: margin(placed(points)), start[None], across)):
        return None
    moved = replace(gaussian, centre=gaussian.place(found[0].gaussian.centre[None])[0])
    points, probability = placed(found[0].points), feature.probability * found[0].probability
    return Region(points, probability, lambda: moved, moved.centre[None])
