"""Finds an optimum, and answers at it from draws that the search never saw.

A search favours the points at which its estimates err in its favour, so their intervals do not hold there. It therefore
has the stored draws and half of each bank's replicates. The final answers have fresh draws and the other half.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from rbcv_core import deadline
from rbcv_core.answering.answerer import Answerer
from rbcv_core.answering.designs import Criterion, Design
from rbcv_core.answering.optimiser import Optimiser, OutOfEvaluationsError
from rbcv_core.contract.answers import Estimate
from rbcv_core.contract.optima import MAX_EVALUATIONS, Constraint, ConstraintAnswer, Optimum, OptimumRequest
from rbcv_core.errors import DeadlineError, EvaluationError, UpstreamError
from rbcv_core.records import Floats
from rbcv_core.sampling.streams import Key, Stream, unit_sobol

# For each final check: its share of the risk; the half-widths that its point keeps from each limit; and the share of
# a range that is avoided afterwards if it is undefined or uncertified. A check can fail in two ways, so check k is made
# at one of 2^k points that the search alone fixes. The shares, counted so often, add up to 1.
# Each estimate errs by about 0.45 half-widths, so the first margin fails about once in 50.
_CHECKS = ((0.8, 2.5, 0.01), (0.06, 5.0, 0.05), (0.02, 12.0, 0.0))
# For each variable, of a cheap model and of a dear one: the points that screen the box, and all points by default.
_SCREENED, _EVALUATIONS = {True: 16, False: 4}, {True: 500, False: 40}
_EMULATED = "a search favours points where the emulator errs, which its guarantee does not cover: give `runs` to check"
_EXPLORING, _BACKING_OFF = 0.8, 0.5  # of the evaluations or the time that is left


def _confidence(model: Answerer, request: OptimumRequest, share: float, *, final: bool = True) -> float:
    """With this share of the risk. An emulator's error is the same at every check, so those need not share it."""
    emulated = model.bundle.emulator and not (final and request.runs)
    return request.confidence if emulated else 1 - (1 - request.confidence) * share


class _Search:
    def __init__(self, model: Answerer, request: OptimumRequest) -> None:
        self.design = design = Design(model, request, _confidence(model, request, _CHECKS[0][0], final=False))
        variables, cheap = len(design.box.columns), model.bundle.model.cheap
        self.budget = request.max_evaluations or min(_EVALUATIONS[cheap] * (variables + 1), MAX_EVALUATIONS)
        self.cut_short = ""
        generator = Key(model.bundle.build.seed, Stream.SEARCH, request.seed).generator()
        count = min(_SCREENED[cheap] * max(variables + 1, request.starts // 2), self.budget // 3)
        optimiser, self._discarded = Optimiser(design.measure, screen := unit_sobol(generator, count, variables)), 0
        if design.restate(optimiser.seen):
            optimiser, self._discarded = Optimiser(design.measure, screen), count
        self.optimiser = optimiser
        if not optimiser.usable().any():
            raise EvaluationError(f"the model fails at all {count} points that were tried. First: {design.failure}")
        with self._limited(_EXPLORING):
            for start in optimiser.starts(request.starts):
                optimiser.descend(start, 0 * optimiser.noise(start), merge=True)

    @property
    def evaluations(self) -> int:
        return len(self.optimiser.points) + self._discarded

    @contextmanager
    def _limited(self, share: float) -> Iterator[None]:
        """Ends a part of the search in time for the final answers."""
        self.optimiser.budget = len(self.optimiser.points) + int(share * (self.budget - self.evaluations))
        try:
            with deadline.until(time.monotonic() + share * deadline.remaining()):
                yield
        except OutOfEvaluationsError:
            self.cut_short = f"max_evaluations ({self.budget})"
        except DeadlineError:
            self.cut_short = "the deadline"

    def candidate(self, margin: float) -> int | None:
        """The best point that keeps so many half-widths from each limit, or else the nearest to that."""
        optimiser = self.optimiser
        # A descent may end just outside a limit, and its basin still be the best.
        if not (order := optimiser.ranked(-optimiser.noise())):
            return None
        margins = margin * optimiser.noise(order[0])
        with self._limited(_BACKING_OFF):
            optimiser.descend(order[0], margins)
        return optimiser.ranked(margins)[0]

    def warnings(self) -> list[str]:
        optimiser, found = self.optimiser, []
        undefined = np.isnan(optimiser.seen.values).any(axis=1)
        of = f"of the {undefined.size} points that were tried"
        if self.cut_short:
            found.append(f"not converged: {self.cut_short} ended the search, so a better point may lie nearby")
        if undefined.any():
            found.append(f"the model fails at {undefined.sum()} {of}. First: {self.design.failure}")
        if doubted := np.count_nonzero(~optimiser.seen.certified & ~undefined):
            found.append(f"an answer is not certified at {doubted} {of}; a better point may be among them")
        return found


def _within(answer: Estimate, asked: Constraint) -> bool:
    ends = answer.interval.lower, answer.interval.upper
    return all(sign * (end - limit) <= 0 for sign, limit in asked.limits for end in ends)


def _checked(
    design: Design, fresh: Answerer, row: Floats, criterion: Criterion, asked: Constraint, **options: Any
) -> ConstraintAnswer:
    """If the search's interval there leaves too little room, it asks for a narrower one."""
    seen = criterion.answer(design.model, row, **({} if options["runs"] else {"confidence": options["confidence"]}))
    design.samples += seen.samples
    room = min(sign * (limit - seen.estimate) for sign, limit in asked.limits)
    if 0 < room / 2 < seen.interval.half_width:
        options |= {"rel_tol": None, "abs_tol": room / 2}
    answer = criterion.answer(fresh, row, **options)
    met = answer.certified and _within(answer, asked)
    return ConstraintAnswer(**dict(answer), at_most=asked.at_most, at_least=asked.at_least, met=met)


Final = TypeVar("Final", bound=Estimate)


def _at_confidence(answer: Final, confidence: float) -> Final:
    """Each check's interval is wider than asked, so that the one that is reported holds as asked."""
    return answer.model_copy(update={"interval": answer.interval.model_copy(update={"confidence": confidence})})


def find_optimum(model: Answerer, request: OptimumRequest) -> Optimum:
    search, fresh = _Search(model.half(0), request), model.half(1)
    design, optimiser, samples = search.design, search.optimiser, 0
    answers, tried, failure = list[Any](), list[int](), None
    for check, (share, margin, radius) in enumerate(_CHECKS):
        if (place := search.candidate(margin)) is None or place in tried:
            break
        tried.append(place)
        point, seed = optimiser.points[place], len(_CHECKS) * (0 if request.seed is None else request.seed + 1) + check
        row, confidence = design.box.rows(point[None]), _confidence(model, request, share)
        options: dict[str, Any] = {"confidence": confidence, "seed": seed, "runs": request.runs}
        each = zip(design.constraints, request.subject_to, strict=True)
        try:
            limited = [_checked(design, fresh, row, criterion, asked, **options) for criterion, asked in each]
            answers, failure = [design.objective.answer(fresh, row, **options), *limited], None
            samples += sum(answer.samples for answer in answers)
        except UpstreamError:
            raise
        except (EvaluationError, DeadlineError) as error:  # An earlier check's answers stand, if there are any.
            failure = error
        if isinstance(failure, DeadlineError):
            search.cut_short = "the deadline"
            break
        # An emulator's own tails are certified nowhere, so another point would do no better.
        doubted = any(not answer.certified and answer.guarantee != "emulated" for answer in answers)
        if failure or (optimiser.wary and doubted):
            optimiser.avoided.append((point, radius))
        elif all(map(_within, answers[1:], request.subject_to)) or (optimiser.seen.values[place, 1:] > 0).any():
            break
    if failure and not answers:
        raise failure
    objective, *constraints = (_at_confidence(answer, request.confidence) for answer in answers)
    unmet = ", ".join(f"subject_to[{i}]" for i, answer in enumerate(constraints) if not answer.met)
    return Optimum(
        **model.source,
        sense="minimise" if design.columns[0].sign > 0 else "maximise",
        over=design.box.names,
        parameters=objective.parameters,
        objective=objective,
        constraints=constraints,
        feasible=not unmet,
        certified=all(answer.certified for answer in answers),
        converged=not search.cut_short,
        evaluations=search.evaluations,
        samples=design.samples + samples,
        warnings=[f"not feasible: the nearest point found is not certified to meet {unmet}"] * bool(unmet)
        + [_EMULATED] * (objective.guarantee == "emulated")
        + search.warnings(),
    )
