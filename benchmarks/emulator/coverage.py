"""How often an emulator's 95% intervals hold, over rebuilds: at fresh random parameters, and at corners."""

import itertools
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

import rbcv
from benchmarks.emulator.cases import CASES, Case, Point
from benchmarks.timing import heading, row

_QUERIES, _CORNERS = 16, 4  # for each build
_WITH_RUNS = 4  # of either. They take most of the time.
_COLUMNS = ("Mean", "Std", "Sobol indices", "Gradient", "Mean, 32 runs", "Std, 32 runs")


def _answers(case: Case, model: "rbcv.LoadedModel", point: Point, seed: int | None) -> list[list[tuple[Any, float]]]:
    """For each column: its estimates, each with the exact value. The real model is run only with a seed."""
    mean, (std, indices) = case.mean(point), case.spread(point)
    found, shares = model.expectation(point, gradient=True), model.sensitivity(point).indices.values()
    return [
        [(found, mean)],
        [(model.expectation(point, statistic="std"), std)],
        list(zip([index for both in shares for index in (both.first, both.total)], indices, strict=True)),
        list(zip((found.gradient or {}).values(), case.gradient(point), strict=True)),
        [] if seed is None else [(model.expectation(point, runs=32, seed=seed), mean)],
        [] if seed is None else [(model.expectation(point, statistic="std", runs=32, seed=seed), std)],
    ]


def _cell(outcomes: list[tuple[bool, bool]]) -> str:
    certified, held = np.transpose(outcomes)
    if not certified.any():
        return "none certified"
    return f"{held[certified].mean():.1%}" + f" of {certified.mean():.0%}" * bool(certified.mean() < 0.995)


def study(names: Iterable[str], budgets: Iterable[int], rebuilds: int) -> None:
    heading("Model", "Runs", "Queries", *_COLUMNS)
    for name, runs in itertools.product(names, budgets):
        case, outcomes = CASES[name], defaultdict(list)
        corners = np.array(list(itertools.product((0.0, 1.0), repeat=len(case.parameters))))
        for seed in range(rebuilds):
            generator = np.random.default_rng([seed, runs])
            places = {"random": generator.random((_QUERIES, corners.shape[1]))}
            places["corners"] = generator.permutation(corners)[:_CORNERS]
            with case.built(runs, seed) as model:
                for place, (i, unit) in ((key, pair) for key, units in places.items() for pair in enumerate(units)):
                    fresh = int(generator.integers(2**31)) if i < _WITH_RUNS else None
                    answers = _answers(case, model, case.point(unit), fresh)
                    for column, pairs in zip(_COLUMNS, answers, strict=True):
                        outcomes[place, column] += [(one.certified, exact in one.interval) for one, exact in pairs]
        for place in ("random", "corners"):
            row(name, f"{runs:,}", place, *(_cell(outcomes[place, column]) for column in _COLUMNS))
