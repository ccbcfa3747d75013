"""Answers requests for posterior means."""

import dataclasses
import math
from functools import cached_property

import numpy as np

from rbcv_core.answering.estimates import estimate_fields, goal_of
from rbcv_core.contract.answers import CredibleRange, Density, EstimatedModelError, MmseAnswer, MmseAnswers
from rbcv_core.contract.requests import MmseRequest
from rbcv_core.errors import EvaluationError, QueryError, UpstreamError
from rbcv_core.estimation.bank import Bank
from rbcv_core.estimation.estimator import Goal, estimate
from rbcv_core.estimation.integrands import Integrand
from rbcv_core.estimation.statistics import PosteriorMean
from rbcv_core.estimation.task import Task
from rbcv_core.inference.integrand import ANCHORS
from rbcv_core.inference.mesh_error import mesh_error
from rbcv_core.inference.posterior import Posterior, Target
from rbcv_core.inference.proposal import Proposal, propose, run_pilot
from rbcv_core.inference.question import SURPRISE, TargetName, read_data, read_targets
from rbcv_core.inference.search import Linearised, Search
from rbcv_core.records import Floats
from rbcv_core.sampling import streams
from rbcv_core.sampling.streams import Draws, Key, Stream
from rbcv_core.storage.bundle import Bundle, PosteriorBank

_PILOT, _LEAST_PILOT, _DENSITY_DRAWS, _BINS = 256, 32, 4096, 60


def pilot_draws(seed: int, dimension: int, count: int = _PILOT) -> Draws:
    widen = dimension <= streams.WIDENED_SOBOL_DIMENSIONS
    return streams.sobol(Key(seed, Stream.SEARCH, stage=1), count, dimension, widen=widen)


class Posteriors:
    def __init__(self, bundle: Bundle, version: int) -> None:
        self.bundle, self.version = bundle, version
        self.model, self.table = bundle.model, bundle.likelihood

    @cached_property
    def stored(self) -> PosteriorBank:
        """Without a bank of their own, posteriors are sampled directly, on the surrogate sizes of the outputs."""
        if self.bundle.posterior:
            return self.bundle.posterior
        banks = [stored.bank for stored in self.bundle.banks.values()]
        bank = max(banks, key=lambda bank: bank.first.coarse).for_direct(PosteriorMean.name, self.model.space.dimension)
        return PosteriorBank(bank=bank, sources=[], targets=[], search_size=bank.first.coarse)

    @cached_property
    def _sources(self) -> list[Integrand]:
        return [source.integrand(self.model, self.table) for source in self.stored.sources]

    def answer(self, request: MmseRequest) -> MmseAnswer | MmseAnswers:
        space = self.model.space
        if not space.dimension:
            raise QueryError("the model has no random inputs, so there is nothing to infer")
        targets = read_targets(self.model, request.target)
        data, warnings = read_data(self.model, self.table, request)
        posterior = Posterior(self.model, self.table, data)
        goal = goal_of(request, self.bundle.inference_defaults)
        if request.max_samples is None and self.model.cheap:
            goal = dataclasses.replace(goal, max_samples=goal.max_samples * max(1, posterior.evaluations // 4))
        least = (2 * posterior.evaluations + 1) * (16 * _LEAST_PILOT + 4 * space.dimension)
        if goal.max_samples < least:
            message = f"max_samples: these observations need at least {least}, but the budget is {goal.max_samples}"
            raise QueryError(message, "max_samples", request.max_samples, f"at least {least}")

        search = Search(posterior, self.stored.search_size, goal.max_samples // 3)
        modes = search.modes(Key(self.stored.bank.seed, Stream.SEARCH, request.seed))
        surprise = _surprise(modes)
        try:
            answers = [
                self._entry(request, dataclasses.replace(search), modes, target, goal, warnings + surprise)
                for target in targets
            ]
        except EvaluationError as error:
            if not surprise or isinstance(error, UpstreamError):
                raise
            message = f"{surprise[0]}, where it cannot be evaluated; check each group's output, settings and units"
            raise QueryError(f"observations: {message}", "observations") from error
        return answers[0] if len(answers) == 1 else MmseAnswers(results=answers)

    def _entry(
        self, request: MmseRequest, search: Search, modes: Linearised, name: TargetName, goal: Goal, warnings: list[str]
    ) -> MmseAnswer:
        posterior, bank = search.posterior, self.stored.bank
        target = Target(self.model, posterior.data.parameters, name)
        affordable = goal.max_samples // (32 * (2 * posterior.evaluations + 1))
        points = pilot_draws(bank.seed, posterior.dimension, _power_of_two(affordable, _PILOT))
        proposal = propose(search, modes, target, points)
        values, shares, spent = proposal.values, proposal.shares, search.spent
        if request.density:
            values, shares, price = _larger_sample(proposal, bank, search.size, (goal.max_samples - spent) // 4)
            spent += price

        integrand = proposal.integrand
        statistic = PosteriorMean(integrand.scaling.centre, integrand.scaling.scale)
        # Controls and anchors can explain all that a sample sees, and so hide a kink that it does not.
        shapes = posterior.shapes | ({self.model.shape(name.name)} if target.evaluations else set())
        smooth = shapes <= {"smooth"}
        trusted = smooth or (shapes <= {"smooth", "unknown"} and name.name in self.stored.targets)
        task = Task(
            integrand,
            statistic,
            bank,
            lambda: self._sources,
            request.seed,
            use_controls=proposal.single and trusted,
            two_levels="jumping" not in shapes,
            anchors=ANCHORS * smooth,
        )
        if spent + _LEAST_PILOT * integrand.evaluations > goal.max_samples:
            message = f"max_samples: finding this posterior took {spent} of {goal.max_samples}, which leaves too few"
            raise QueryError(message, "max_samples", request.max_samples, f"about {4 * spent}")
        outcome = estimate(task, goal, spent)
        doubts = search.doubts + proposal.doubts
        fields = estimate_fields(task, outcome, request.confidence)
        fields["certified"] &= not doubts
        fields["warnings"] = [*(f"not certified: {doubt}" for doubt in doubts), *outcome.warnings, *warnings]
        errors, model_error = self.bundle.discretisation, None
        if errors and not posterior.data.kernels:
            model_error = EstimatedModelError(mesh=mesh_error(errors, posterior, modes, target, search.size))
        tail = (1 - request.credible_probability) / 2
        low, high = _quantiles(values, shares, [tail, 1 - tail])
        return MmseAnswer(
            model=self.bundle.name,
            version=self.version,
            target=name.label(self.model.space),
            parameters=self.model.space.unpack(posterior.data.parameters),
            likelihood="kernel" if posterior.data.kernels else "gaussian",
            estimated_model_error=model_error,
            posterior_std=statistic.std(outcome.round.means),
            effective_sample_size=min(proposal.efficiency, 1.0) * outcome.round.plan.samples,
            estimated_credible_range=CredibleRange(low=low, high=high, probability=request.credible_probability),
            estimated_density=_density(values, shares) if request.density else None,
            **fields,
        )


def _power_of_two(affordable: int, most: int) -> int:
    return min(most, max(_LEAST_PILOT, 1 << (max(affordable, 1).bit_length() - 1)))


def _larger_sample(proposal: Proposal, bank: Bank, size: int, budget: int) -> tuple[Floats, Floats, int]:
    """The target's values, their shares of the posterior, and the evaluations that they took."""
    integrand = proposal.integrand
    count = _power_of_two(budget // integrand.evaluations, _DENSITY_DRAWS)
    pilot = run_pilot(
        integrand.posterior, integrand.transports, pilot_draws(bank.seed, integrand.dimension, count), size
    )
    return integrand.target.approximate(pilot.draws, size), pilot.shares, count * integrand.evaluations


def _surprise(modes: Linearised) -> list[str]:
    if modes.chance() >= SURPRISE:
        return []
    distance = math.sqrt(2 * modes.misfit.min())
    return [f"the data contradict the model: they lie {distance:.3g} standard deviations from what it predicts"]


def _quantiles(values: Floats, shares: Floats, levels: list[float]) -> list[float]:
    order = np.flatnonzero(shares > 0)
    order = order[np.argsort(values[order])]
    return list(np.interp(levels, np.cumsum(shares[order]) - shares[order] / 2, values[order]).tolist())


def _density(values: Floats, shares: Floats) -> Density:
    """A histogram, lightly smoothed, of all but the outermost 0.1% on each side."""
    low, high = _quantiles(values, shares, [1e-3, 1 - 1e-3])
    width = (high - low) / _BINS
    if not width > 1e-14 * max(abs(low), abs(high), 1e-280):
        return Density(values=[], density=[])
    masses, edges = np.histogram(values, _BINS, (low, high), weights=shares)
    smooth = np.convolve(np.pad(masses, 2, mode="symmetric"), np.array([1, 4, 6, 4, 1]) / 16, mode="valid")
    return Density(values=(edges[:-1] + width / 2).tolist(), density=(smooth / width).tolist())
