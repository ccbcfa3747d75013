"""Weighs the regions that a survey finds: those that matter are sampled, and the others are bounded.

The *influence* of a draw is gradient . (moments - means), the first-order change that it makes to the statistic. A
region's *stake* is its probability times the mean size of the influence at a few of its points, the *witnesses*.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rbcv_core.estimation.integrands import Integrand
from rbcv_core.estimation.statistics import Statistic
from rbcv_core.records import Flags, Floats
from rbcv_core.sampling.growth import CLIMBERS, FAR_POLE
from rbcv_core.sampling.landscape import POPULATION, Findings, Ladder, Landscape, standard_points
from rbcv_core.sampling.mixture import BASE_SHARE, Mixture
from rbcv_core.sampling.population import KEPT_SHARE, MOVES, RAREST
from rbcv_core.sampling.regions import COMPONENT_DRAWS, ENOUGH_DRAWS, Region, expected_draws
from rbcv_core.sampling.streams import Draws, Key
from rbcv_core.sampling.survey import survey, where_defined
from rbcv_core.variables.features import Features, Term

SCOUTING_POINTS = 2 * POPULATION
_CLIMB_POINTS = CLIMBERS * (MOVES + 1) * math.ceil(math.log(RAREST, KEPT_SHARE))  # with the fits that follow
_WITNESSES, _PILOT = 16, 64
_NEGLIGIBLE = 1e-7  # A smaller stake, against the integrand's spread, is bounded. That widens few intervals.
_ROUND_OFF = 1e-9  # A smaller one may be cancellation beside a removable pole, so it cannot show divergence.
_SAFETY = 4.0  # on a stake that is bounded, for the error of its probability
_EVENLY = 0.25  # Of the components' draws, this share is divided evenly, and the rest by their stakes, which are rough.
# The first round grows until only so much is left to bound: about its own error, on the rare or the smooth part.
_LEFT_OF_STAKES, _LEFT_OF_SPREAD, _MOST_SAMPLES = 0.02, 1e-4, 1 << 18
# A moment may be infinite if the stakes at the second of these probabilities are still a fifth of those at the first.
_FAR_SHELLS, _SLOW_DECAY = ((1e-11, 1e-9), (1e-14, 1e-12)), 0.2


class Witnesses(NamedTuple):
    points: Floats
    values: Floats
    bounds: Floats
    probabilities: Floats  # of each one's region
    masses: Floats  # each one's share of that


@dataclass(frozen=True)
class RareParts:
    """What the estimator must know of a survey. The default is that of a model with nothing to find."""

    matter: bool = False  # If so, a small sample with controls would miss them.
    regions: Sequence[Region] = ()  # whose Gaussians are to be sampled
    shares: Sequence[float] = ()
    least_samples: int = 0  # that reach them
    witnesses: Witnesses | None = None
    kept: Callable[[Floats], Flags] | None = None  # as `Findings.kept`
    left_out: float = 0.0
    complete: bool = True
    evaluations: int = 0
    failed_checks: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def without_poles(self, draws: Draws) -> Draws:
        """A draw in a part that is left out moves to the origin, where the model is defined, and gets no weight."""
        if self.kept is None:
            return draws
        kept = self.kept(draws.points)
        return Draws(points=draws.points * kept[:, None], weights=draws.weights * kept)

    def unreached(self, mixture: Mixture, draws: int, statistic: Statistic, means: Floats, origin: float) -> float:
        """How far the parts that so many draws of the mixture do not reach may move the statistic."""
        if not (seen := self.witnesses):
            return 0.0
        missed = _draws_to_reach(mixture, seen) > draws
        return _SAFETY * float(seen.masses[missed] @ _sizes(statistic, seen.values, seen.bounds, means, origin)[missed])


NONE = RareParts()


def _sizes(statistic: Statistic, values: Floats, bounds: Floats, means: Floats, origin: float) -> Floats:
    """The most that the influence can be. As in a sample, a value without a proof is taken as it is."""
    gradient, shifted = statistic.gradient(means), values - origin
    errors = statistic.moment_bounds(shifted, np.where(np.isfinite(bounds), bounds, 0.0))
    return np.asarray(np.abs((statistic.moments(shifted) - means) @ gradient) + errors @ np.abs(gradient))


class _Weigher:
    """Evaluates an integrand at search points, and counts them."""

    def __init__(self, integrand: Integrand, statistic: Statistic, key: Key, pilot: int) -> None:
        self.integrand, self.statistic, self.size = integrand, statistic, max(integrand.sizes)
        self.points = standard_points(key, POPULATION, integrand.dimension)[:pilot]
        self.values = integrand.approximate(self.points, self.size)
        self.evaluations = pilot * integrand.evaluations
        self.origin = statistic.origin(self.values)
        self.means = statistic.moments(self.values - self.origin).mean(axis=0)

    def evaluate(self, points: Floats) -> tuple[Floats, Floats]:
        def counted(points: Floats) -> Floats:
            self.evaluations += len(points) * self.integrand.evaluations
            return np.hstack(self.integrand.evaluate(points, self.size))

        values, bounds = np.hsplit(where_defined(counted, points, 2 * self.values.shape[1]), 2)
        return values, bounds

    def influence(self, values: Floats) -> Floats:
        deviations = self.statistic.moments(values - self.origin) - self.means
        return np.asarray(deviations @ self.statistic.gradient(self.means))

    def black_box(self) -> Landscape:
        """All that can be seen of a model that cannot be read: its influence, less the linear part."""
        usual, points = self.influence(self.values), self.points
        slopes = np.linalg.lstsq(points, usual)[0] if 4 * points.shape[1] <= len(points) else np.zeros(points.shape[1])
        floor = max(_NEGLIGIBLE**0.5 * float(usual.std()), 1e-300)  # What a linear model leaves is no tail.

        def heights(at: Floats) -> dict[str, Floats]:
            rest = self.influence(self.values if np.array_equal(at, points) else self.evaluate(at)[0]) - at @ slopes
            return {"": np.log(np.maximum(np.abs(rest), floor))[:, None]}

        return Landscape(Features(frozenset(), terms=[Term(lambda values: values[""], "the output")]), heights)


def looks_steep(integrand: Integrand, statistic: Statistic, key: Key) -> bool:
    """Whether scouts find a black box steep. It takes `SCOUTING_POINTS`."""
    landscape = _Weigher(integrand, statistic, key, POPULATION).black_box()
    return not survey([landscape], key, integrand.dimension, climbs=0).complete


def find_rare_parts(integrand: Integrand, statistic: Statistic, key: Key, budget: int) -> RareParts:
    """Within about `budget` evaluations. Reading a model's features takes none."""
    points, weigher, notes = budget // integrand.evaluations, None, []
    if integrand.readable:
        findings = survey(integrand.landscapes(), key, integrand.dimension, statistic.power)
    elif points < SCOUTING_POINTS:
        return RareParts(complete=False)
    else:
        weigher = _Weigher(integrand, statistic, key, POPULATION)
        climbs = (points - SCOUTING_POINTS) // _CLIMB_POINTS
        findings = survey([weigher.black_box()], key, integrand.dimension, climbs=climbs)
        if not findings.complete:
            notes.append("the output is steep or jumps in a far tail, and max_samples does not allow a search there")
        findings.complete = False
    regions = findings.all_regions
    parts: dict[str, object] = {}
    if regions and (each := min(_WITNESSES, (points - _PILOT) // len(regions))) < 1:
        findings.failed_checks.append("max_samples is too small to weigh the model's rare events")
    elif regions:
        weigher = weigher or _Weigher(integrand, statistic, key, _PILOT)
        with np.errstate(all="ignore"):
            parts = _weigh(regions, each, weigher, findings)
    return RareParts(
        kept=findings.kept if findings.beyond_poles else None,
        left_out=findings.left_out,
        complete=findings.complete,
        evaluations=weigher.evaluations if weigher else 0,
        failed_checks=findings.failed_checks,
        notes=notes,
        **parts,  # type: ignore[arg-type]
    )


def _weigh(regions: list[Region], each: int, weigher: _Weigher, findings: Findings) -> dict[str, object]:
    counts = np.array([min(each, len(region.points)) for region in regions])
    owners, points = np.repeat(np.arange(len(regions)), counts), np.concatenate([r.points[:each] for r in regions])
    probabilities = np.array([region.probability for region in regions])[owners]
    values, bounds = weigher.evaluate(points)
    seen = Witnesses(points, values, bounds, probabilities, probabilities / counts[owners])
    sizes = _sizes(weigher.statistic, values, bounds, weigher.means, weigher.origin)
    usable = np.isfinite(sizes) & findings.kept(points)
    stakes = np.bincount(owners, np.where(usable, sizes * seen.masses, 0.0))
    scale = float(weigher.influence(weigher.values).std() + stakes.sum())

    if (undefined := float(seen.masses[~np.isfinite(sizes)].sum())) > FAR_POLE * _SAFETY:
        findings.failed_checks.append(f"the model is not finite on a part of probability about {undefined:.0e}")
    by_region = dict(zip(regions, stakes.tolist(), strict=True))
    for ladder in findings.ladders:
        if _diverges(ladder, by_region, scale):
            reason = f"{ladder.text} has a pole or grows as fast as the probability falls: this moment may be infinite"
            findings.failed_checks.append(reason)
            break
    material = [] if findings.failed_checks else [r for r in regions if by_region[r] > _NEGLIGIBLE * scale]
    sampled = _to_sample(material, findings.dimension)
    total = sum(by_region[region] for region in sampled)
    shares = [(1 - _EVENLY) * by_region[region] / total + _EVENLY / len(sampled) for region in sampled]
    seen, parts = Witnesses._make(part[usable] for part in seen), (sizes * seen.masses)[usable]
    mixture = Mixture(findings.dimension, False, [region.gaussian for region in sampled], shares)
    least = _samples_to_reach(mixture, seen, parts, max(_LEFT_OF_STAKES * stakes.sum(), _LEFT_OF_SPREAD * scale))
    return {"matter": bool(material), "regions": sampled, "shares": shares, "least_samples": least, "witnesses": seen}


def _draws_to_reach(mixture: Mixture, seen: Witnesses) -> Floats:
    """For each witness. Half of `ENOUGH_DRAWS` will do, so that one near the limit is not bounded by chance."""
    each = expected_draws(1.0, 1.0, np.log(seen.probabilities) + mixture.log_ratio(seen.points))
    return np.where(seen.probabilities > RAREST, ENOUGH_DRAWS / 2 / np.maximum(each, 1e-100), np.inf)


def _samples_to_reach(mixture: Mixture, seen: Witnesses, stakes: Floats, allowed: float) -> int:
    """The least power of two at which no more than `allowed` is left to bound, of what `_MOST_SAMPLES` would reach."""
    needed, counts = _draws_to_reach(mixture, seen), 1 << np.arange(_MOST_SAMPLES.bit_length())
    left = _SAFETY * ((needed > counts[:, None]) @ stakes)
    return int(counts[np.argmax(left <= max(allowed, 2 * left[-1]))])


def _diverges(ladder: Ladder, stakes: dict[Region, float], scale: float) -> bool:
    near, far = ([stakes[s] for s in ladder.shells if low < s.probability <= high] for low, high in _FAR_SHELLS)
    return bool(near and far and np.median(far) > max(_SLOW_DECAY * np.median(near), _ROUND_OFF * scale))


def _to_sample(regions: list[Region], dimension: int) -> list[Region]:
    """Those that neither the base law nor the Gaussian of another reaches. A design point's is the sharpest."""
    chosen: list[Region] = []
    for region in sorted(regions, key=lambda region: -region.probability * (10 if region.is_slab else 1)):
        # Each component gets its least draws, and the base law as many as all of them.
        count = max(len(chosen), 1)
        mixture = Mixture(dimension, False, [known.gaussian for known in chosen], [1 / count] * len(chosen))
        draws = COMPONENT_DRAWS * count / (1 - BASE_SHARE)
        if (expected_draws(region.probability, draws, mixture.log_ratio(region.points)) < ENOUGH_DRAWS).any():
            chosen.append(region)
    return chosen
