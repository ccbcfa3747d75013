"""Finds a posterior's modes: a first look, and a cross-check if that shows any sign of more than one."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import special

from rbcv_core.errors import QueryError
from rbcv_core.inference import nested, scan
from rbcv_core.inference.explorer import NEGLIGIBLE, SLIGHT, UNAFFORDABLE, Explorer
from rbcv_core.inference.funnel import follow
from rbcv_core.inference.gauss_newton import Linearised, Optima, descend, jacobian_price, linearise, merged, slid
from rbcv_core.inference.posterior import Posterior, half_squares
from rbcv_core.inference.question import SURPRISE
from rbcv_core.inference.scan import Scan
from rbcv_core.inference.transport import Transport
from rbcv_core.records import Floats
from rbcv_core.sampling.landscape import Landscape
from rbcv_core.sampling.streams import Key
from rbcv_core.sampling.survey import survey

__all__ = ["Linearised", "Search"]

_ALONG = np.array([0.0, 3, -3, 6, -6])  # The first starts, along the direction that the data inform most.
_FIRST_POINTS = 96  # in the first look's stencils. A smaller batch takes hardly less time.
_FARTHER = 1.5  # The other starts lie so many standard deviations farther out than the prior's draws.
_STEPS = 8  # of a typical descent
_UNUSUAL = 0.01  # A best fit with a smaller chance is cross-checked. So is that share of ordinary data.
_FEW = 3  # In up to so many dimensions, the scans cover the whole prior.
_LEAST_SCANS, _MOST_SCANS = 2, 24  # of a cross-check, after the first look's
# A mode as easy to find as one with h hits is missed with probability exp(-h). The lighter modes only show whether
# some are much harder to find: while any has so few hits, others like it have none (Good 1953).
_HITS_OF_HEAVIEST, _HITS_OF_EACH = 8, 3
_CLIMBS = 4  # of the survey for starts, whose design points do most of the work
_MOST_MODES = 128  # No budget samples more.


@dataclass
class Search(Explorer):
    log_evidence: float = -np.inf  # from nested sampling, if that ran: rough, and rather too low than too high
    funnel: Transport | None = None  # follows an unknown noise scale, where no Gaussian can

    def modes(self, key: Key) -> Linearised:
        """The modes that matter, the heaviest first. If there may be others, `failed_checks` says why."""
        found, seen = self.first_look(key)
        # A noise that can explain any reading away makes modes even in a linear model.
        suspect = len(found.hits) > 1 or self.posterior.rough or self.posterior.noises
        if self.posterior.groups and (suspect or found.at.chance() < _UNUSUAL):
            found = self._cross_checked(found, seen, key)
        if self.posterior.noises and (followed := follow(self, found.at.points[0], key)):
            self.funnel = followed.transport
            found = merged([found, Optima(followed.heaviest, np.zeros(1, dtype=np.int64))])
        return found.within(NEGLIGIBLE).at

    def first_look(self, key: Key) -> tuple[Optima, Scan]:
        """Descents from a few scattered starts, and from the points of one scan that their optima do not explain."""
        dimension = self.posterior.dimension
        origin = linearise(self, np.zeros((1, dimension)))
        self.remember(origin.points, origin.misfit)
        if not self.posterior.groups:
            return Optima(origin, np.ones(1, dtype=np.int64)), Scan(origin.points, origin.misfit)
        affordable = self.affordable(_STEPS * jacobian_price(self))
        if affordable < len(_ALONG):
            self.fail(UNAFFORDABLE)
        # Most of a small budget is kept for the scans, whose starts are better.
        count = max(min(_FIRST_POINTS // (dimension + 1), affordable // _STEPS), len(_ALONG) + 1)
        along = _ALONG[:, None] * origin.directions[0, 0]
        starts = np.concatenate([along, _scattered(key.generator(), count - len(along), dimension)])
        found = descend(self, starts[: max(affordable, 1)])
        seen = scan.first(self, key, whole=dimension <= _FEW)
        if len(hints := seen.unexplained(found.at)[: self.affordable(_STEPS * jacobian_price(self))]):
            found = merged([found, descend(self, hints)])
        if not len(found.hits):  # Then the model fails nearly everywhere.
            raise self.failure or QueryError(f"max_samples: {UNAFFORDABLE}", "max_samples")
        return found, seen

    def _cross_checked(self, found: Optima, seen: Scan, key: Key) -> Optima:
        """Scans go on until each mode recurs. Where they cannot cover the prior, nested sampling goes first."""
        several, few = len(found.hits) > 1, self.posterior.dimension <= _FEW
        found = found.within(NEGLIGIBLE)
        if not few and (sampled := nested.sample(self, found.at, key)):
            self.log_evidence = sampled.log_evidence
            found = self._extended(found, sampled.starts, hits=0)
        if self.posterior.rough:  # What was read from the model needs no second finding.
            found = self._extended(found, _in_rare_events(self.posterior, key), hits=_HITS_OF_EACH)
        found = self._scanned(self._extended(found, seen.fittest()), key)
        if not _settled(found):
            count = len(found.within(SLIGHT).hits)
            self.fail(f"the search cannot rule out other modes than the {count} that it found; raise max_samples")
        elif _unexplained(found.at, several=several, hidden=not (few or self.posterior.shapes <= {"smooth"})):
            self.fail("no mode fits the data, and the search cannot rule out a narrow or rare one that does")
        return found

    def _scanned(self, found: Optima, key: Key) -> Optima:
        for index in range(_MOST_SCANS):
            seen = scan.wide(self, key, index)
            if not len(seen.points) or not self.affordable(_STEPS * jacobian_price(self)):
                if not index:
                    self.fail(UNAFFORDABLE)
                break
            starts = np.concatenate([seen.unexplained(found.at), seen.fittest()])
            if self.posterior.noises and len(found.hits) > 1:
                # Their modes have wide basins, and the fittest points all lie in the best one's.
                starts = np.concatenate([starts, seen.points[: len(starts)]])
            before, found = found, self._extended(found, starts)
            unchanged = len(found.hits) == len(before.hits) and found.hits[0] > before.hits[0]
            if len(found.hits) > _MOST_MODES or (index + 1 >= _LEAST_SCANS and unchanged and _settled(found)):
                break
        return found

    def _extended(self, found: Optima, starts: Floats, hits: int = 1) -> Optima:
        """With the optima to which the first of `starts` lead. Each counts as `hits` independent starts."""
        starts = starts[: self.affordable(_STEPS * jacobian_price(self))]
        new = descend(self, starts, float(found.at.log_masses()[0]))
        return slid(self, merged([found, Optima(new.at, new.hits * hits)])).within(NEGLIGIBLE)


def _in_rare_events(posterior: Posterior, key: Key) -> Floats:
    """A point of each rare region of the prior in which a measured output switches, the likeliest region first."""
    landscapes = [
        Landscape(features, functools.partial(posterior.model.space.values, parameters, names=features.names))
        for features, parameters in posterior.features()
    ]
    regions = survey(landscapes, key._replace(replicate=1), posterior.dimension, climbs=_CLIMBS).regions
    likeliest = sorted(regions, key=lambda region: -region.probability)[:_MOST_MODES]
    return np.array([region.points[0] for region in likeliest]).reshape(-1, posterior.dimension)


def _settled(found: Optima) -> bool:
    weighty = found.within(SLIGHT)
    # Descents halt at scattered points beside a mode. In many dimensions, such a point may hide a heavy mode's mass.
    excused = weighty.at.halted() & (found.at.points.shape[1] <= _FEW)
    return bool(found.hits[0] >= _HITS_OF_HEAVIEST and ((weighty.hits >= _HITS_OF_EACH) | excused).all())


def _unexplained(modes: Linearised, *, several: bool, hidden: bool) -> bool:
    """Whether the best fit is so poor that even a tiny region that fits would outweigh it, and there may be one.

    There may be, if the residuals stay large in a landscape of `several` optima; or if the data are surprising, no
    jump was found to explain them, and one may lie `hidden` in more dimensions than a scan covers.
    """
    fits = special.chdtrc(modes.residuals.shape[1], 2 * half_squares(modes.residuals)) >= SURPRISE
    at_jump = fits[0] and modes.halted()[0]
    return bool((several and not fits.any()) or (hidden and modes.chance() < SURPRISE and not at_jump))


def _scattered(generator: np.random.Generator, count: int, dimension: int) -> Floats:
    """Starts that are stratified in each coordinate."""
    strata = np.argsort(generator.random((count, dimension)), axis=0) + generator.random((count, dimension))
    return np.asarray((1 + _FARTHER / np.sqrt(dimension)) * special.ndtri(strata / count)).clip(
        -_ALONG.max(), _ALONG.max()
    )
