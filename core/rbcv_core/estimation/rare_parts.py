"""Weighs the regions that a survey finds: those that matter are sampled, and the others are bounded.

The *influence* of a draw is gradient . (moments - means), the first-order change that it makes to the statistic. A
region's *stake* is its probability times the mean size of the influence at a few of its points, the *witnesses*. Stakes
are taken relative to each case's scale: the spread of its influence, plus all its stakes.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from rbcv_core.estimation.integrands import Integrand, OutputIntegrand, whole_spread
from rbcv_core.estimation.statistics import Statistic
from rbcv_core.models.domain import MAX_UNDEFINED, SAFETY
from rbcv_core.records import Flags, Floats
from rbcv_core.sampling.growth import CLIMBERS
from rbcv_core.sampling.landscape import POPULATION, Findings, Ladder, Landscape, standard_points
from rbcv_core.sampling.mixture import BASE_SHARE, Mixture, log_ratios
from rbcv_core.sampling.population import KEPT_SHARE, MOVES, RAREST
from rbcv_core.sampling.regions import COMPONENT_DRAWS, ENOUGH_DRAWS, Region, expected_draws
from rbcv_core.sampling.streams import Draws, Key
from rbcv_core.sampling.survey import survey, where_defined
from rbcv_core.variables.features import Features, Term

SCOUTING_POINTS = 2 * POPULATION
_CLIMB_POINTS = CLIMBERS * (MOVES + 1) * math.ceil(math.log(RAREST, KEPT_SHARE))  # with the fits that follow
_WITNESSES, _PILOT = 16, 64  # for each region, and for the means: both need only be right to a factor of 2
_MOST_WITNESSES = 4096  # Many regions share these, down to four each.
_NEGLIGIBLE = 1e-7  # A smaller stake is only bounded, which widens few intervals.
_ROUND_OFF = 1e-9  # A smaller one may be cancellation beside a removable pole, so it cannot show divergence.
_SAFETY = 4.0  # on a stake that is bounded, for the error of its probability
_EVENLY = 0.25  # Of the components' draws, this share is divided evenly, and the rest by their stakes, which are rough.
# The first round grows until only so much is left to bound: about its own error, on the rare or the smooth part.
_LEFT_OF_STAKES, _LEFT_OF_SCALE, _MOST_SAMPLES = 0.02, 1e-4, 1 << 18
# A moment may be infinite if the stakes at the second of these probabilities are still a fifth of those at the first.
_FAR_SHELLS, _SLOW_DECAY = ((1e-11, 1e-9), (1e-14, 1e-12)), 0.2
_CHECKED = 32  # of a region's points, to see whether it is reached
_SLAB_PRIORITY = 10.0  # A slab's Gaussian is sharper than a fitted one, so it goes first at a tenth of the probability.
_LINEAR_ROUND_OFF = 3e-4  # of a black box's spread: what a linear fit leaves below this is no tail


class Witnesses(NamedTuple):
    points: Floats
    values: Floats
    bounds: Floats
    probabilities: Floats  # of each one's region
    masses: Floats  # each one's share of that

    def stakes(self, statistic: Statistic, means: Floats, origin: Floats) -> Floats:
        """Shape (witnesses, cases), at most. As in a sample, a value without a proof is taken as it is."""
        gradient, shifted = statistic.gradient(means), self.values - origin
        errors = statistic.moment_bounds(shifted, np.where(np.isfinite(self.bounds), self.bounds, 0.0))
        sizes = np.abs(np.vecdot(statistic.moments(shifted) - means, gradient)) + np.vecdot(errors, np.abs(gradient))
        return np.asarray(self.masses[:, None] * sizes)

    def draws_to_reach(self, mixture: Mixture) -> Floats:
        """For each. Half of `ENOUGH_DRAWS` will do, so that one near the limit is not bounded by chance."""
        each = expected_draws(1.0, 1.0, np.log(self.probabilities) + mixture.log_ratio(self.points))
        return np.where(self.probabilities > RAREST, ENOUGH_DRAWS / 2 / np.maximum(each, 1e-100), np.inf)


@dataclass(frozen=True)
class RareParts:
    """What the estimator must know of a survey. The default is that of a model with nothing to find."""

    matter: bool = False  # If so, direct sampling must bound every draw, on the whole basis.
    regions: Sequence[Region] = ()  # whose Gaussians are to be sampled
    shares: Sequence[float] = ()
    least_samples: int = 0  # that reach them
    witnesses: Witnesses | None = None
    stakes: Floats | None = None  # the witnesses', in the case for which each is largest
    kept: Callable[[Floats], Flags] | None = None  # as `Findings.kept`
    left_out: float = 0.0  # the probability beyond far poles; after `with_undefined`, also where there is no value
    stand_in: tuple[float, Floats] | None = None  # with what probability the model gives which values instead
    complete: bool = True
    evaluations: int = 0
    failed_checks: list[tuple[Flags | bool, str]] = field(default_factory=list)  # each with its cases
    notes: list[str] = field(default_factory=list)

    @property
    def empty(self) -> bool:
        return self.complete and not (self.witnesses or self.left_out or self.failed_checks)

    def without_poles(self, draws: Draws) -> Draws:
        """A draw in a part that is left out moves to the origin, where the model is defined, and gets no weight."""
        if self.kept is None:
            return draws
        kept = self.kept(draws.points)
        return Draws(points=draws.points * kept[:, None], weights=draws.weights * kept)

    def stood_in(self, statistic: Statistic, means: Floats, origin: Floats) -> Floats | float:
        """How far the stand-in moves the statistic from that of the inputs at which the model is defined."""
        if self.stand_in is None:
            return 0.0
        probability, values = self.stand_in
        influence = np.vecdot(statistic.moments(values[..., None] - origin)[0] - means, statistic.gradient(means))
        return np.asarray(SAFETY * probability * np.abs(influence))

    def beyond(self, mixture: Mixture, draws: int) -> float:
        """What `unreached` would come to, relative to the integrand's scale."""
        if not self.witnesses or self.stakes is None:
            return 0.0
        return _SAFETY * float(self.stakes[self.witnesses.draws_to_reach(mixture) > draws].sum())

    def unexplained(self, mixture: Mixture, draws: int, residuals: Floats) -> Floats:
        """As `unreached`, for what controls leave: the `residuals` at the witnesses, (witnesses, cases)."""
        if not (seen := self.witnesses):
            return np.zeros(residuals.shape[1])
        return np.asarray(_SAFETY * (seen.masses * (seen.draws_to_reach(mixture) > draws)) @ np.abs(residuals))

    def unreached(self, mixture: Mixture, draws: int, statistic: Statistic, means: Floats, origin: Floats) -> Floats:
        """How far the parts that so many draws of the mixture do not reach may move the statistic."""
        if not (seen := self.witnesses):
            return np.zeros(len(means))
        return np.asarray(_SAFETY * seen.stakes(statistic, means, origin)[seen.draws_to_reach(mixture) > draws].sum(0))


NOTHING = RareParts()


def with_undefined(rare: RareParts, integrand: Integrand, statistic: Statistic) -> RareParts:
    """With the part on which the model is undefined, for the entries of one point."""
    if not isinstance(integrand, OutputIntegrand) or len(integrand.parameters) > 1:
        return rare
    if not (part := integrand.model.domain.part(integrand.entries, integrand.parameters)).probability:
        return rare
    # What lies beyond a far pole is counted already.
    kept = rare.kept or (lambda points: np.ones(len(points), dtype=bool))
    further = part.probability * float(kept(part.points[:, integrand.columns]).mean())
    cases = np.asarray(part.diverges(statistic.power)[kept(part.edges[:, integrand.columns])].any(axis=0))
    reason = "the model grows too fast towards the part on which it is undefined: this moment may be infinite"
    return replace(
        rare,
        left_out=rare.left_out + further,
        stand_in=(part.probability, part.stand_in),
        failed_checks=rare.failed_checks + [(cases, reason)] * bool(cases.any()),
    )


class _Weigher:
    """Evaluates an integrand at search points, within a budget. It starts with a pilot sample."""

    def __init__(self, integrand: Integrand, statistic: Statistic, key: Key, pilot: int, budget: int) -> None:
        self.integrand, self.statistic, self.size = integrand, statistic, max(integrand.model.sizes)
        self.points = standard_points(key, POPULATION, integrand.dimension)[:pilot]
        self.values = integrand.approximate(self.points, self.size)
        self.evaluations, self.budget = pilot * integrand.evaluations, budget
        self.origin = statistic.origin(self.values)
        self.means = statistic.moments(self.values - self.origin).mean(axis=0)

    def evaluate(self, points: Floats) -> tuple[Floats, Floats]:
        """Values and bounds; NaN where the model fails or the budget ends."""
        _, cases, components = self.values.shape

        def counted(points: Floats) -> Floats:
            if self.evaluations + (price := len(points) * self.integrand.evaluations) > self.budget:
                return np.full((len(points), 2 * cases * components), np.nan)
            self.evaluations += price
            return np.hstack(self.integrand.evaluate(points, self.size)).reshape(len(points), -1)

        table = where_defined(counted, points, 2 * cases * components).reshape(len(points), 2, cases, components)
        return table[:, 0], table[:, 1]

    def influence(self, values: Floats) -> Floats:
        deviations = self.statistic.moments(values - self.origin) - self.means
        return np.asarray(np.vecdot(deviations, self.statistic.gradient(self.means)))

    def black_box(self) -> Landscape:
        """What can be seen of a model that cannot be read: its influence less the linear part, in the worst case."""

        def influence(values: Floats) -> Floats:
            """A proposal checks its own weights, so the tail that is sought is the target's."""
            return self.influence(values) / (np.maximum(values[..., 0], 1.0) if self.integrand.weighted else 1.0)

        usual, points = influence(self.values), self.points
        slopes = np.zeros((points.shape[1], usual.shape[1]))
        if 4 * points.shape[1] <= len(points):  # Otherwise the fit would add more noise than it takes away.
            slopes[:] = np.linalg.lstsq(points, usual)[0]
        floor = np.maximum(_LINEAR_ROUND_OFF * whole_spread(self.integrand, usual.std(axis=0)), np.finfo(float).tiny)
        scale = np.maximum(np.abs(usual - points @ slopes).mean(axis=0), floor)

        def heights(at: Floats) -> dict[str, Floats]:
            rest = (usual if np.array_equal(at, points) else influence(self.evaluate(at)[0])) - at @ slopes
            return {"": (np.log(np.maximum(np.abs(rest), floor)) - np.log(scale)).max(axis=1, keepdims=True)}

        return Landscape(
            Features(frozenset(), terms=[Term("exponent", lambda values: values[""], "the output")]), heights
        )


def looks_steep(integrand: Integrand, statistic: Statistic, key: Key) -> bool:
    """Whether scouts find a black box steep. It takes `SCOUTING_POINTS`."""
    landscape = _Weigher(integrand, statistic, key, POPULATION, 2 * SCOUTING_POINTS * integrand.evaluations).black_box()
    return not survey([landscape], key, integrand.dimension, climbs=0, free=False).complete


class Search(NamedTuple):
    findings: Findings
    weigher: _Weigher | None = None  # a black box's, which has spent runs


def find_rare_parts(integrand: Integrand, statistic: Statistic, key: Key, budget: int) -> RareParts:
    """For the entries of one point, within `budget` runs."""
    if (found := search(integrand, statistic, key, budget)) is None:
        return RareParts(complete=False)
    return weigh(found, integrand, statistic, key, budget)


def search(integrand: Integrand, statistic: Statistic, key: Key, budget: int) -> Search | None:
    """Reading a model's features takes no runs. None if the budget allows no look at a black box."""
    points, dimension = budget // integrand.evaluations, integrand.dimension
    if integrand.readable:
        allowed, fails = integrand.model.max_undefined, None
        if isinstance(integrand, OutputIntegrand) and integrand.undefined_parts()[0].probability:
            fails = integrand.fails
        landscapes = integrand.landscapes()
        return Search(survey(landscapes, key, dimension, statistic.power, max_undefined=allowed, undefined=fails))
    if points < SCOUTING_POINTS:
        return None
    weigher = _Weigher(integrand, statistic, key, POPULATION, budget)
    climbs = (points - SCOUTING_POINTS) // _CLIMB_POINTS
    return Search(survey([weigher.black_box()], key, dimension, climbs=climbs, free=False), weigher)


def weigh(searched: Search, integrand: Integrand, statistic: Statistic, key: Key, budget: int) -> RareParts:
    """What the regions of a search mean for the statistic."""
    (findings, weigher), points = searched, budget // integrand.evaluations
    note = "the output is steep or jumps in a far tail, and max_samples does not allow a search there"
    found = RareParts(
        kept=findings.kept if findings.beyond_poles else None,
        left_out=findings.left_out,
        complete=findings.complete and integrand.readable,
        failed_checks=[(True, reason) for reason in findings.failed_checks],
        notes=[] if findings.complete or integrand.readable else [note],
    )
    if regions := findings.all_regions:
        if (each := min(_WITNESSES, max(_MOST_WITNESSES // len(regions), 4), (points - _PILOT) // len(regions))) < 1:
            found.failed_checks.append((True, "max_samples is too small to weigh the model's rare events"))
        else:
            weigher = weigher or _Weigher(integrand, statistic, key, _PILOT, budget)
            with np.errstate(all="ignore"):
                found = _weighed(found, findings, weigher, each)
    return replace(found, evaluations=weigher.evaluations if weigher else 0)


def _weighed(found: RareParts, findings: Findings, weigher: _Weigher, each: int) -> RareParts:
    """With `each` witnesses for each region."""
    regions, failed = findings.all_regions, list(found.failed_checks)
    counts = np.array([min(each, len(region.points)) for region in regions])
    points = np.concatenate([region.points[:each] for region in regions])
    probabilities = np.repeat([region.probability for region in regions], counts)
    seen = Witnesses(points, *weigher.evaluate(points), probabilities, probabilities / np.repeat(counts, counts))

    stakes, kept = seen.stakes(weigher.statistic, weigher.means, weigher.origin), findings.kept(points)
    finite = np.isfinite(stakes).all(axis=1)
    if (undefined := float(seen.masses[kept & ~finite].sum())) > MAX_UNDEFINED * _SAFETY:
        failed.append((True, f"the model is not finite on a part of probability about {undefined:.0e}"))
    usable = kept & finite
    stakes[~usable] = 0.0
    # What is left to bound need not be smaller than the least half-width.
    least_scale = weigher.statistic.round_off(weigher.means, np.zeros(len(weigher.means))) / _LEFT_OF_SCALE
    scale = weigher.influence(weigher.values).std(axis=0) + stakes.sum(axis=0)
    stakes /= np.maximum(scale, least_scale + np.finfo(float).tiny)
    by_region = dict(zip(regions, np.add.reduceat(stakes, np.cumsum(counts) - counts), strict=True))
    failed += _divergences(findings.ladders, by_region)

    # Near a pole that is within reach, the model may fail; and no sample could be certified there.
    largest = {region: float(stake.max()) for region, stake in by_region.items() if not failed}
    material = [region for region, stake in largest.items() if stake > _NEGLIGIBLE]
    sampled = _to_sample(material, findings.dimension)
    total = sum(largest[region] for region in sampled)
    shares = [(1 - _EVENLY) * largest[region] / total + _EVENLY / len(sampled) for region in sampled]
    seen = Witnesses._make(part[usable] for part in seen)
    mixture = Mixture(findings.dimension, False, [region.gaussian for region in sampled], shares)
    least = _samples_to_reach(seen.draws_to_reach(mixture), stakes[usable]) if material else 0
    parts = {"matter": bool(material), "regions": sampled, "shares": shares, "least_samples": least}
    parts["stakes"] = stakes[usable].max(axis=1)
    return replace(found, witnesses=seen, failed_checks=failed, **parts)  # type: ignore[arg-type]


def _samples_to_reach(needed: Floats, stakes: Floats) -> int:
    """The least power of two that leaves little to bound in any case, or at most twice what `_MOST_SAMPLES` leave."""
    counts = 1 << np.arange(_MOST_SAMPLES.bit_length())
    left = _SAFETY * ((needed > counts[:, None]) @ stakes)
    allowed = np.maximum(np.maximum(_LEFT_OF_STAKES * stakes.sum(axis=0), _LEFT_OF_SCALE), 2 * left[-1])
    return int(counts[np.argmax((left <= allowed).all(axis=1))])


def _divergences(ladders: list[Ladder], stakes: dict[Region, Floats]) -> list[tuple[Flags | bool, str]]:
    """The cases whose stakes do not fall along a ladder, each under the first such ladder."""
    failed: list[tuple[Flags | bool, str]] = []
    known: Flags | bool = False
    for ladder in ladders:
        near, far = ([stakes[s] for s in ladder.shells if low < s.probability <= high] for low, high in _FAR_SHELLS)
        if near and far:
            cases = np.median(far, axis=0) > np.maximum(_SLOW_DECAY * np.median(near, axis=0), _ROUND_OFF)
            if (cases := cases & np.logical_not(known)).any():
                reason = f"{ladder.text} has a pole or grows as fast as the probability falls"
                failed.append((cases, f"{reason}: this moment may be infinite"))
                known = cases | known
    return failed


def _to_sample(regions: list[Region], dimension: int) -> list[Region]:
    """Those that the base law and the Gaussians of the others do not reach, if each gets its least draws."""
    regions = sorted(regions, key=lambda r: -r.probability * (1 if r.nearest is None else _SLAB_PRIORITY))
    points = np.concatenate([np.empty((0, dimension)), *(region.points[:_CHECKED] for region in regions)])
    ends, chosen = np.cumsum([0, *(len(region.points[:_CHECKED]) for region in regions)]), list[Region]()
    log_ratio = np.full(len(points), math.log(1 / BASE_SHARE))
    for region, start, end in zip(regions, ends, ends[1:], strict=False):
        if (expected_draws(region.probability, COMPONENT_DRAWS, log_ratio[start:end]) < ENOUGH_DRAWS).any():
            chosen.append(region)
            log_ratio[end:] = np.logaddexp(log_ratio[end:], log_ratios([region.gaussian], points[end:])[:, 0])
    return chosen
