"""Builds one bank for a family of integrands, from four independent streams: greedy, fit, test and means."""

import bisect
import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rbcv_core.contract.catalogue import BankHistory
from rbcv_core.errors import BuildError
from rbcv_core.estimation import rounds
from rbcv_core.estimation.bank import Bank, Calibration, Controls, Plan
from rbcv_core.estimation.integrands import Integrand, in_batches
from rbcv_core.estimation.rare_parts import looks_steep
from rbcv_core.estimation.statistics import Statistic
from rbcv_core.estimation.summary import Widths
from rbcv_core.estimation.task import Task
from rbcv_core.records import Floats
from rbcv_core.sampling import streams
from rbcv_core.sampling.streams import Draws, Key, Stream
from rbcv_offline.bank.calibration import HeldOut, calibrate
from rbcv_offline.bank.selection import choose_fit, nested_variances, select, summarise
from rbcv_offline.context import BuildContext
from rbcv_offline.spec.settings import BankSettings

_CORRECTIONS = 32
_LARGEST_VALUE = 1e140
SCOUTED_QUERIES = 2  # The greedy's first picks are the extremes of the range.
_STORED_NUMBERS = 1 << 20  # of spare test draws
_SIZING_QUERIES, _SIZING_DRAWS = 16, 64
_FAR, _FAR_EXCESS = 2.5, 5.0  # A bounded smooth output stays below this excess; a normal one reaches 8.


@dataclass(frozen=True)
class Family:
    """Integrands of one dimension. `importance` weighs their components."""

    label: str
    training: Sequence[Integrand]
    held_out: Sequence[Integrand]
    statistics: Sequence[Statistic]
    importance: tuple[float, ...] = (1.0,)
    anchors: int = 0
    least_sizes: tuple[int, int] = (0, 0)  # coarse and fine
    limit: float | None = None  # as `Controls.limit`


@dataclass(frozen=True)
class TrainedBank:
    bank: Bank
    sources: list[int]  # positions in the family's training set
    history: BankHistory


def train_bank(family: Family, settings: BankSettings, context: BuildContext) -> TrainedBank:
    example = family.training[0]
    top, importance = max(example.sizes), np.array(family.importance)

    def draw(stream: Stream, count: int) -> Draws:
        return streams.independent(context.key(stream), count, example.dimension, widen=settings.widen)

    greedy_draws = draw(Stream.GREEDY, settings.greedy_samples)
    coarse = max(_coarse_size(family, greedy_draws, settings), family.least_sizes[0]) if settings.two_level else top
    values = np.stack(
        context.map(f"{family.label}: training", lambda f: f.approximate(greedy_draws.points, coarse), family.training),
        axis=1,
    )
    if np.abs(values).max() > _LARGEST_VALUE:
        raise BuildError(
            f"{family.label}: values reach {np.abs(values).max():.0e}, whose square overflows; rescale them"
        )
    selection = select(values, greedy_draws, importance, family.anchors, coarse, settings)
    controls, sources = selection.controls.replaced(limit=family.limit), [family.training[i] for i in selection.sources]

    fit_count = settings.fit_count(len(controls))
    fit_pool = draw(Stream.FIT, settings.fit_pool(fit_count))
    rows, solver = choose_fit(
        controls.at(sources, fit_pool.points),
        fit_pool.weights,
        fit_count,
        context.key(Stream.FIT, 1).generator(),
    )
    fit_points = fit_pool.points[rows]

    pool = draw(Stream.CALIBRATION, settings.calibration_samples)
    pool_controls = controls.at(sources, pool.points)
    held_out = context.map(
        f"{family.label}: calibration",
        functools.partial(_held_out, fit_points, pool.points, coarse, top),
        family.held_out,
    )
    counts, generator = (settings.test_samples, _CORRECTIONS), context.key(Stream.CALIBRATION, 1).generator()
    # What each source has that the other controls lack. The greedy finds hard queries that held-out ones miss.
    own_parts = pool_controls[:, 1:] @ controls.whitening[controls.anchors :].T if family.limit is None else None
    calibrations = {
        statistic.name: calibrate(
            statistic, held_out, pool_controls, own_parts, solver, pool.weights, counts, generator
        )
        for statistic in family.statistics
    }

    widen_sobol = settings.widen and _tails_matter(values[:, :, np.argmax(importance)], greedy_draws)
    # A bank that no statistic would use is not worth its means.
    useful = any(calibration.use_controls for calibration in calibrations.values())
    replicates = range(settings.replicates if useful else 0)
    keys = [context.key(Stream.BANK, replicate=replicate) for replicate in replicates]
    products = context.map(
        f"{family.label}: means", functools.partial(_products, controls, sources, settings, widen_sobol), keys
    )
    spare = min(settings.calibration_samples, _STORED_NUMBERS // max(example.dimension, 1))
    test = draw(Stream.TEST, max(settings.test_samples, spare) if useful else 0)

    bank = Bank(
        seed=context.seed,
        widen=settings.widen,
        widen_sobol=widen_sobol,
        controls=controls,
        fit_points=fit_points,
        solver=solver,
        test=test,
        test_controls=controls.at(sources if useful else [], test.points) if useful else np.empty((0, 1)),
        products=np.array(products).reshape(len(keys), len(solver), len(solver)),
        replicate_samples=settings.replicate_samples,
        first=Plan(
            method="bank",
            samples=settings.test_samples,
            coarse=coarse,
            fine=top,
            corrections=_CORRECTIONS if coarse < top else 0,
        ),
        direct_samples=settings.direct_samples,
        reach=float(np.ptp(values[:, :, 0], axis=0).max()),
        calibrations=calibrations,
    )
    if coarse < top and useful:
        bank = bank.replaced(first=_balanced(family, bank, sources))
    if useful and not family.anchors and not example.readable:
        bank = bank.replaced(calibrations={s.name: _vetted(s, bank, sources) for s in family.statistics})
        useful = any(calibration.use_controls for calibration in bank.calibrations.values())

    main = int(np.argmax(importance))
    fresh = nested_variances(pool_controls, np.column_stack([q.values[:, main] for q in held_out]), pool.weights)
    shared = len(fit_pool.points) + len(pool.points) + len(test.points) + len(keys) * settings.replicate_samples
    evaluations = (
        sum(f.evaluations for f in family.training) * len(greedy_draws.points)
        + sum(f.evaluations for f in sources) * shared
        + sum(f.evaluations for f in family.held_out) * (fit_count + len(pool.points) * (1 + (coarse < top)))
    )
    stopped = selection.stopped
    if not useful:
        stopped += "; on held-out queries the controls gave no trustworthy gain, so queries sample directly"
    history = BankHistory(
        training=selection.history,
        fresh=summarise(fresh),
        controls=len(controls),
        evaluations=evaluations,
        stopped=stopped,
    )
    return TrainedBank(bank, selection.sources, history)


def _coarse_size(family: Family, draws: Draws, settings: BankSettings) -> int:
    """The least size whose error varies no more than the controls are meant to leave."""
    sizes, points = list(family.training[0].sizes), draws.points[:_SIZING_DRAWS]
    if len(sizes) == 1:
        return sizes[0]
    queries, importance = family.training[:_SIZING_QUERIES], np.array(family.importance)

    @functools.cache
    def values(index: int, size: int) -> Floats:
        return queries[index].approximate(points, size)

    def close(index: int, size: int) -> bool:
        best = values(index, sizes[-1])
        left, whole = ((part.var(axis=0) * importance**2).max() for part in (values(index, size) - best, best))
        return bool(left * settings.variance_reduction <= whole)

    def enough(size: int) -> bool:
        return all(close(index, size) for index in range(len(queries)))

    return sizes[bisect.bisect_left(sizes, True, hi=len(sizes) - 1, key=enough)]


def _tails_matter(values: Floats, draws: Draws) -> bool:
    """Whether Sobol draws should be widened: if far draws carry much of some query's variance, or none is seen."""
    far = (np.abs(draws.points) > _FAR).any(axis=1)
    if draws.points.shape[1] > streams.WIDENED_SOBOL_DIMENSIONS or not far.any():
        return False
    shares = draws.weights / draws.weights.sum()
    squares = (values - values[0] - shares @ (values - values[0])) ** 2
    return bool((shares[far] @ squares[far] >= _FAR_EXCESS * shares[far].sum() * (shares @ squares)).any())


def _held_out(fit_points: Floats, pool: Floats, coarse: int, top: int, query: Integrand) -> HeldOut:
    fine = query.approximate(pool, top) if coarse < top else None
    return HeldOut(query.approximate(fit_points, coarse), query.approximate(pool, coarse), fine)


def _products(
    controls: Controls, sources: Sequence[Integrand], settings: BankSettings, widen: bool, key: Key
) -> Floats:
    """One replicate's means of the controls and of their products."""
    sample = streams.sobol if settings.sampling == "sobol" else streams.independent
    dimension = sources[0].dimension if sources else controls.anchors
    draws = sample(key, settings.replicate_samples, dimension, widen=widen)
    table = in_batches(functools.partial(controls.at, sources), draws.points)
    products: Floats = table.T @ (draws.weights[:, None] * table) / len(table)
    # What is known exactly is not estimated: the mean of 1, and of each anchor's coordinate, which is 0.
    known = 1 + controls.anchors
    exact = np.concatenate([[1.0], (-controls.centre @ controls.whitening)[: controls.anchors]])
    products[0, :known] = products[:known, 0] = exact
    return products


def _balanced(family: Family, bank: Bank, sources: Sequence[Integrand]) -> Plan:
    """The first plan with the least fine size whose bound is below the random error on every held-out query."""
    tasks = [Task(query, family.statistics[0], bank, lambda: sources) for query in family.held_out]
    sizes = [size for size in family.training[0].sizes if size >= max(bank.first.coarse, family.least_sizes[1])]

    def plan(size: int) -> Plan:
        return bank.first.replaced(fine=size)

    def widths(size: int) -> list[Widths]:
        return [rounds.run(task, plan(size), 0.05, 0).widths for task in tasks]

    allowed = [max(0.5 * best._replace(surrogate=0.0).total, 1.5 * best.surrogate) for best in widths(sizes[-1])]

    def enough(size: int) -> bool:
        return all(found.surrogate <= limit for found, limit in zip(widths(size), allowed, strict=True))

    return plan(sizes[bisect.bisect_left(sizes, True, hi=len(sizes) - 1, key=enough)])


def _vetted(statistic: Statistic, bank: Bank, sources: Sequence[Integrand]) -> Calibration:
    """A black box gets no controls if scouts find it steep, since a query with the bank makes no survey of it."""
    calibration, key = bank.calibrations[statistic.name], Key(bank.seed, Stream.SURVEY)
    scouted = sources[:SCOUTED_QUERIES] if calibration.use_controls else []
    steep = any(looks_steep(source, statistic, key) for source in scouted)
    return calibration.replaced(use_controls=False) if steep else calibration
