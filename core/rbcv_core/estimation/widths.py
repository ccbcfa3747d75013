"""The parts of a half-width."""

from typing import Generic, NamedTuple, TypeVar

import numpy as np

from rbcv_core.records import Floats

Size = TypeVar("Size", float, Floats)


class Widths(NamedTuple, Generic[Size]):
    """For one case, or an array for all. The first three are independent random errors; the others are bounds."""

    sampling: Size  # of the round's main term
    correction: Size  # of the difference between two sizes of the surrogate
    bank: Size  # of the controls' means
    surrogate: Size
    round_off: Size
    unreached: Size  # from the rare regions that the draws do not reach

    @property
    def random(self) -> Size:
        return np.hypot(self.sampling, np.hypot(self.correction, self.bank))  # type: ignore[no-any-return]

    @property
    def total(self) -> Size:
        return self.random + self.surrogate + self.round_off + self.unreached
