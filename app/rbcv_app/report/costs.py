"""Measures what a bundle's answers cost, beside plain Monte Carlo."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar, cast

import numpy as np

from rbcv_core.answering import Answerer
from rbcv_core.contract.answers import Estimate
from rbcv_core.contract.posteriors import MmseAnswer, MmseRequest
from rbcv_core.contract.requests import ExpectationRequest
from rbcv_core.queries import expectation, mmse

Result = TypeVar("Result")

_Z = 1.959964  # at 95%
_TIMED_SAMPLES = 256


@dataclass(frozen=True)
class Point:
    samples: int
    half_width: float
    seconds: float


@dataclass(frozen=True)
class Payoff:
    half_width: float
    samples: float  # that plain Monte Carlo needs
    queries: list[int | None]  # for each entry of `sample_seconds`; None if the build never pays


@dataclass(frozen=True)
class Cost:
    label: str
    query: str
    points: list[Point]
    plain_half_width: float  # of one sample
    sample_seconds: dict[str, float]
    payoffs: list[Payoff]


def _timed(function: Callable[[], Result]) -> tuple[Result, float]:
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def posterior_cost(answerer: Answerer, request: MmseRequest) -> Cost:
    """Plain Monte Carlo is granted exact draws from the posterior, each for one evaluation."""

    def ask(tolerance: float | None) -> MmseAnswer:
        return cast(MmseAnswer, mmse.KIND.ask(answerer, request.model_copy(update={"abs_tol": tolerance})))

    prices = _sample_seconds(answerer, answerer.bundle.model.output_named(None))
    query = "For the model's example observations, beside exact draws from the posterior"
    return _cost(answerer, f"posterior mean of {request.target}", query, ask, ask(None).posterior_std, prices)


def _sample_seconds(answerer: Answerer, output: str) -> dict[str, float]:
    bundle, row = answerer.bundle, answerer.space.pack(answerer.space.typical_parameters)
    draws = np.random.default_rng(0).standard_normal((_TIMED_SAMPLES, answerer.space.dimension))
    size, repeats = bundle.bank_for(output).bank.first.fine, 5 if bundle.model.cheap else 1
    seconds = min(_timed(lambda: bundle.model.table((output,), row, draws, size))[1] for _ in range(repeats)) / len(
        draws
    )
    truth = bundle.build.truth_solve_seconds
    return {"full model": truth, "surrogate": seconds} if truth else {"model": seconds}


def output_cost(answerer: Answerer, output: str) -> Cost:
    request = ExpectationRequest(parameters=answerer.space.typical_parameters, output=output)
    std = expectation.KIND.ask(answerer, request.model_copy(update={"statistic": "std"})).estimate
    settings = ", ".join(f"{name} = {np.ravel(value)[0]:g}" for name, value in request.parameters.items())
    return _cost(
        answerer,
        f"mean of {output}",
        f"At {settings or 'no parameters'}",
        lambda tolerance: expectation.KIND.ask(answerer, request.model_copy(update={"abs_tol": tolerance})),
        std,
        _sample_seconds(answerer, output),
    )


def _cost(
    answerer: Answerer,
    label: str,
    query: str,
    ask: Callable[[float | None], Estimate],
    std: float,
    prices: dict[str, float],
) -> Cost:
    """`ask` answers with an absolute tolerance; `std` is that of one plain sample."""
    default = ask(None).interval.half_width
    points: dict[int, Point] = {}
    for tolerance in (None, *(default / factor for factor in (1.5, 4, 16) if default)):
        answer, seconds = _timed(lambda: ask(tolerance))  # noqa: B023
        points.setdefault(answer.samples, Point(answer.samples, answer.interval.half_width, seconds))
        if not answer.converged:
            break
    first, payoffs = next(iter(points.values())), []
    coarser = [10.0 ** (math.floor(math.log10(std)) - digits) for digits in (0, 1, 2, 3)] if std else []
    for width in [width for width in coarser if width > 2 * default] + [default] * bool(default):
        samples = (_Z * std / width) ** 2
        savings = [samples * price - first.seconds for price in prices.values()]
        queries = [math.ceil(answerer.bundle.build.seconds / saving) if saving > 0 else None for saving in savings]
        payoffs.append(Payoff(width, samples, queries))
    return Cost(label, query, list(points.values()), _Z * std, prices, payoffs)
