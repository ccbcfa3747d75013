"""Where a model is undefined, at given parameters.

If that part's probability is at most `max_undefined`, the model gives a *stand-in* there: its value at the centre.
It is then one function of the draws wherever they fall, so a control and its stored mean agree. Answers state the
part's probability, and their intervals take in what the stand-in adds. A likelier part is an error.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from rbcv_core.errors import EvaluationError
from rbcv_core.records import Flags, Floats
from rbcv_core.sampling.events import find_events
from rbcv_core.sampling.landscape import Findings, Landscape
from rbcv_core.sampling.regions import Region
from rbcv_core.sampling.streams import Key, Stream
from rbcv_core.sampling.survey import MOST_CLIMBS
from rbcv_core.sampling.undefined import approach, centre, failures, half_space, nearest_failure
from rbcv_core.variables.expressions import Expression
from rbcv_core.variables.features import Features, Group
from rbcv_core.variables.laws import FARTHEST
from rbcv_core.variables.operations import Switch

if TYPE_CHECKING:
    from rbcv_core.models.base import Entries, Model

MAX_UNDEFINED = 1e-8
SAFETY = 2.0  # on what a stand-in adds, for the error of the part's probability
REMEDY = (
    "Narrow a range, or use a bounded law such as truncated_normal; "
    "to answer for the rest of the inputs instead, raise query.max_undefined"
)

_KEY = Key(0, Stream.SURVEY, stage=30)  # Fixed, so that a build and its queries judge a part alike.
_DRAWS, _DEAR_DRAWS = 4096, 512  # These measure a half-space's probability to about 1% and 5%.
_KEPT_POINTS, _KEPT_PARTS = 32, 1024
_APPROACHES = 4  # points of a part that was read, towards which the growth is measured
_MOST_SEARCHES = 16  # from failed draws, for one part
_MOST_JOINT = 4  # as the search for events
_PLAINLY_LIKELY = 2.5  # A failure nearer than so many standard deviations is an error without being measured.
_REACHED = 1.0  # A design point accounts for the failures that lie at most so far before its tangent plane.
_DIVERGENT = 0.95  # The mean of distance^-a is infinite from a = 1.
_NONE = np.empty((0, 0))


@dataclass(frozen=True, eq=False)
class Part:
    """The draws at which some entries are undefined. The default is that there are none."""

    probability: float = 0.0
    points: Floats = field(default_factory=_NONE.copy)  # an even sample of it
    stand_in: Floats = field(default_factory=_NONE.copy)  # (1, entries)
    edges: Floats = field(default_factory=_NONE.copy)  # a few points of its edge
    growth: Floats = field(default_factory=_NONE.copy)  # (edges, entries): a, if an entry grows as distance^-a
    nearest: tuple[Floats, ...] = ()  # the design points that failed draws led to
    searches: int = 0
    error: str = ""  # if it is too likely
    allowed: bool = True  # Otherwise no stand-in is given: the model fails there, or has no error bound.

    def diverges(self, power: int) -> Flags:
        """Shape (edges, entries): whether the mean of an entry's `power`-th power may be infinite there."""
        return np.asarray(~(power * self.growth < _DIVERGENT))


_NOWHERE = Part()


class Domain:
    """Finds and remembers a model's undefined parts. Any number of threads may use one."""

    def __init__(self, model: "Model") -> None:
        self.model, self.centre = model, centre(model.space.dimension)
        self._parts: dict[tuple[Entries, bytes], Part] = {}
        self.met = [np.array(point) for point in model.undefined_at]  # failing draws, from which searches start
        self.errors: list[str] = []  # the first part that was too likely

    def part(self, entries: "Entries", row: Floats) -> Part:
        """The part that answers leave out, at one row of parameters. Raises `EvaluationError` if it is too likely."""
        part = self._known(entries, row) if self.met or self.model.limits(entries) else _NOWHERE
        if part.error:
            raise EvaluationError(part.error)
        return part if part.allowed else _NOWHERE

    def excused(self, entries: "Entries", parameters: Floats, draws: Floats, failed: Flags) -> Flags:
        """Which of the `failed` samples lie in a part that is left out. Raises if one lies in a likelier part."""
        excused, rows = np.zeros(len(draws), dtype=bool), np.broadcast_to(parameters, (len(draws), parameters.shape[1]))
        while len(waiting := np.flatnonzero(failed & ~excused)):
            row = rows[waiting[:1]]
            same = waiting[(rows[waiting] == row).all(axis=1)]
            part = self._with(entries, row, self._known(entries, row), draws[same])
            if part.error:
                raise EvaluationError(part.error)
            if not (part.allowed and part.probability and self._explained(entries, row, part, draws[same]).all()):
                break
            excused[same] = True
        return excused

    def moved(self, entries: "Entries", parameters: Floats, draws: Floats, failed: Flags) -> Floats:
        """The draws, with the centre for those that are `excused`."""
        return np.where(self.excused(entries, parameters, draws, failed)[:, None], self.centre, draws)

    def at_a_limit(self, entries: "Entries", parameters: Floats, draws: Floats) -> Flags:
        """At which samples some function's argument is at the end of its domain, or beyond."""
        found, limits = np.zeros(len(draws), dtype=bool), self.model.limits(entries)
        with np.errstate(all="ignore"):
            values = self.model.space.values(parameters, draws, frozenset().union(*(limit.names for limit in limits)))
            for limit in limits:
                found |= (limit.evaluate(values) >= 0).any(axis=1)
        return found

    def _known(self, entries: "Entries", row: Floats) -> Part:
        if (part := self._parts.get((entries, row.tobytes()))) is None:
            part = self._measured(entries, row, _NOWHERE) if self.model.limits(entries) else _NOWHERE
            if met := self.met[:_MOST_SEARCHES]:  # At other parameters, the edge may lie farther out.
                starts = np.array([*met, *(FARTHEST * point / np.abs(point).max() for point in met)])
                part = self._with(entries, row, part, starts[self.model.fails(entries, row, starts)])
            self._remember(entries, row, part)
        return part

    def _remember(self, entries: "Entries", row: Floats, part: Part) -> None:
        if len(self._parts) >= _KEPT_PARTS:
            self._parts.clear()
        self._parts[entries, row.tobytes()] = part
        if part.error and not self.errors:
            self.errors.append(part.error)

    def _explained(self, entries: "Entries", row: Floats, part: Part, draws: Floats) -> Flags:
        found = _beyond(part.nearest, draws)
        return found | self.at_a_limit(entries, row, draws) if part.probability else found

    def _with(self, entries: "Entries", row: Floats, part: Part, failed: Floats) -> Part:
        """With the regions of these failed draws, if nothing that was read or found before accounts for them."""
        fails, before = partial(self.model.fails, entries, row), part
        while part.allowed and part.searches < _MOST_SEARCHES:
            if not len(failed := failed[~self._explained(entries, row, part, failed)]):
                break
            if np.linalg.norm(edge := failed[0]) >= _PLAINLY_LIKELY:
                edge = nearest_failure(fails, edge, _PLAINLY_LIKELY)
            if np.linalg.norm(edge) < _PLAINLY_LIKELY or not fails(edge[None])[0]:
                break
            part, failed = replace(part, nearest=(*part.nearest, edge), searches=part.searches + 1), failed[1:]
            if len(self.met) < _MOST_SEARCHES and not _beyond(tuple(self.met), edge[None])[0]:
                self.met.append(edge)
        if part is not before:
            self._remember(entries, row, part := self._measured(entries, row, part))
        return part

    def _regions(self, entries: "Entries", row: Floats, limits: list[Expression]) -> list[Region]:
        """Where the margins are positive. A condition may hide most of that, so its sides are searched with them."""
        space, features = self.model.space, self.model.features(entries)
        switches = [Switch(limit, True) for limit in limits]
        guards = [s for group in (features.groups if features else ()) for s in group.switches if s.jumps]
        groups = [Group((switch,)) for switch in switches]
        if guards and sum(switch.margin.width for switch in switches + guards) <= _MOST_JOINT:
            groups = [Group((*switches, *guards), joint=True)]
        names = frozenset().union(*(switch.margin.names for group in groups for switch in group.switches))
        findings = Findings(_KEY, space.dimension, MOST_CLIMBS)
        find_events(Landscape(Features(names, groups), lambda at: space.values(row, at, names)), findings)
        return findings.regions

    def _measured(self, entries: "Entries", row: Floats, known: Part) -> Part:
        model, fails = self.model, partial(self.model.fails, entries, row)
        with np.errstate(all="ignore"):
            limits = model.limits(entries) and model.limits(entries, row)
            if not limits and not known.nearest:
                return known
            regions = self._regions(entries, row, limits) if limits else []
            gaussians = [*(region.gaussian for region in regions), *map(half_space, known.nearest)]
            distances = np.array([np.linalg.norm(edge) for edge in known.nearest])
            chances = np.append([region.probability for region in regions], special.ndtr(-distances))
            count = _DRAWS if model.cheap else _DEAR_DRAWS
            points, masses = failures(fails, model.space.dimension, gaussians, chances, _KEY, count)
            if not (probability := float(masses.sum())):
                return known
            evenly = np.searchsorted(np.cumsum(masses), probability * (np.arange(_KEPT_POINTS) + 0.5) / _KEPT_POINTS)
            part = replace(known, probability=min(probability, 1.0), points=points[evenly])
            if probability > model.max_undefined:
                return replace(part, allowed=False, error=self._complaint(entries, row, part))
            attempt = partial(model.attempt, entries, row)
            starts = np.array([*part.nearest, *(part.points[:: _KEPT_POINTS // _APPROACHES] if limits else ())])
            edges, growth = approach(fails, attempt, starts)
            return replace(part, stand_in=attempt(self.centre), edges=edges, growth=growth)

    def _complaint(self, entries: "Entries", row: Floats, part: Part) -> str:
        """Empty if the model has values on nearly all of the part, and lacks only their bound."""
        model = self.model
        missing = ~np.isfinite(model.attempt(entries, row, part.points)).all(axis=1)
        if (probability := part.probability * missing.mean()) <= model.max_undefined:
            return ""
        return (
            f"{model.why_undefined(entries, row, part.points[missing][:1])}. The model is undefined with a probability "
            f"of about {probability:.2g}, and at most {model.max_undefined:g} may be left out. {REMEDY}"
        )


def _beyond(nearest: tuple[Floats, ...], draws: Floats) -> Flags:
    """Which draws one of these design points accounts for."""
    edges = np.reshape(nearest, (len(nearest), draws.shape[1]))
    distances = np.linalg.norm(edges, axis=1)
    return np.asarray((draws @ edges.T > distances * (distances - _REACHED)).any(axis=1))
