"""A probability at the nodes of a stencil, as a mean: of an indicator, or along lines."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from rbcv_core.estimation.integrands import OutputIntegrand
from rbcv_core.estimation.quotients import Quotients
from rbcv_core.models.base import Bounded
from rbcv_core.records import Floats
from rbcv_core.risk.lines import LineIntegrand, find_frame
from rbcv_core.risk.statistics import Probability


class IndicatorQuotients(Quotients):
    """The event's indicator, less 1 if the event is `likely`: a rare complement then keeps its digits."""

    def __init__(self, output: OutputIntegrand, event: Probability, *, likely: bool) -> None:
        super().__init__(output, output)
        self.event, self.likely = event, likely

    def approximate(self, points: Floats, size: int) -> Floats:
        return self.evaluate(points, size).values

    def _nodes(self, points: Floats, size: int) -> Bounded:
        values, bounds = super()._nodes(points, size)
        scores = self.event.score(values)
        return Bounded(
            np.where(scores > 0, 1.0, 0.0) - self.likely, np.where(np.isinf(bounds), np.inf, np.abs(scores) < bounds)
        )


class LineQuotients(Quotients):
    """Each node has the lines of its own frame. That is smooth in the parameters, and so is each line's term."""

    def __init__(self, lines: LineIntegrand, frame_size: int, *, complement: bool) -> None:
        super().__init__(lines, lines.output)
        self.lines, self.frame_size, self.sign = lines, frame_size, -1 if complement else 1

    @cached_property
    def _lines(self) -> list[LineIntegrand]:
        lines, outputs = self.lines, map(self._at, np.concatenate(list(self.stencils.rows)))
        return [
            replace(lines, output=output, frame=find_frame(output, lines.sign, self.frame_size, lines.frame.threshold))
            for output in outputs
        ]

    def _nodes(self, points: Floats, size: int) -> Bounded:
        values, bounds = np.concatenate(
            [np.multiply(each.scale, each.evaluate(points, size)) for each in self._lines], 2
        )
        return Bounded(self.sign * values, bounds)
