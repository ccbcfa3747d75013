"""What a survey looks at, what it looks with, and what it finds."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rbcv_core.records import Flags, Floats
from rbcv_core.sampling.regions import Region
from rbcv_core.sampling.streams import Key
from rbcv_core.variables.expressions import Values
from rbcv_core.variables.features import Features
from rbcv_core.variables.laws import FARTHEST

POPULATION = 256
# Scouts from a normal law this wide cross any plane 6 standard deviations out one time in 44, in any dimension.
SCOUT_SCALE = 3.0
_CACHED_NUMBERS = 1 << 18


class Landscape(NamedTuple):
    """A model's features, as functions of an integrand's standard normal points."""

    features: Features
    variables: Callable[[Floats], Values]
    sketch: Callable[[Floats], Values] | None = None  # nearly the same and quicker, for a first look


def _standard(key: Key, count: int, dimension: int) -> Floats:
    return key.generator().standard_normal((count, dimension))


_cached_standard = functools.lru_cache(maxsize=32)(_standard)


def standard_points(key: Key, count: int, dimension: int) -> Floats:
    """The result may be shared: do not change it."""
    return (_cached_standard if count * dimension <= _CACHED_NUMBERS else _standard)(key, count, dimension)


def scouts(key: Key, count: int, dimension: int, scale: float | Floats = SCOUT_SCALE) -> Floats:
    return np.asarray(scale * standard_points(key, count, dimension)).clip(-FARTHEST, FARTHEST)


class Ladder(NamedTuple):
    """The ever rarer shells of standard space on which a term is ever larger."""

    text: str
    shells: list[Region]


@dataclass
class Findings:
    """The state of one survey. Its searches add to it."""

    key: Key
    dimension: int
    climbs: int  # how many more populations may be sent out
    free: bool = True  # Looking costs no runs of the model.
    max_undefined: float = 0.0  # A pole with less probability beyond it is left out.
    undefined: Callable[[Floats], Flags] | None = None  # which points the model leaves out by itself
    regions: list[Region] = field(default_factory=list)
    ladders: list[Ladder] = field(default_factory=list)
    beyond_poles: list[Callable[[Floats], Flags]] = field(default_factory=list)  # each says which points to leave out
    left_out: float = 0.0  # the probability of those points
    complete: bool = True  # No search was skipped.
    failed_checks: list[str] = field(default_factory=list)

    @functools.cached_property
    def generator(self) -> np.random.Generator:
        return self.key._replace(stage=1).generator()

    @property
    def usual(self) -> Floats:
        """A sample of the standard normal law, from which populations start."""
        return standard_points(self.key, POPULATION, self.dimension)

    @property
    def all_regions(self) -> list[Region]:
        return self.regions + [shell for ladder in self.ladders for shell in ladder.shells]

    def fresh(self, count: int = POPULATION) -> Floats:
        """Another such sample."""
        return self.generator.standard_normal((count, self.dimension))

    def may_climb(self) -> bool:
        """Takes one climb from the allowance. If there is none left, the survey is incomplete."""
        self.climbs -= 1
        self.complete &= self.climbs >= 0
        return self.climbs >= 0

    def kept(self, points: Floats) -> Flags:
        """Which points do not lie beyond a far pole."""
        with np.errstate(all="ignore"):
            beyond = [np.zeros(len(points), dtype=bool), *(test(points) for test in self.beyond_poles)]
        return np.asarray(~np.any(beyond, axis=0))
