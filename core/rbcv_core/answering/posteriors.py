"""Answers requests about posteriors."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, Literal, NamedTuple, cast

import numpy as np

from rbcv_core.answering.estimates import goal_of, probability_goal
from rbcv_core.answering.evidence import log_evidence, without_data
from rbcv_core.answering.posterior_risks import posterior_risk
from rbcv_core.answering.risks import reliability, risk_goal
from rbcv_core.answering.undefined import leave_out_undefined, undefined_share
from rbcv_core.contract.answers import Estimate, EstimatedModelError
from rbcv_core.contract.posteriors import (
    CredibleRange,
    Density,
    MmseAnswer,
    MmseAnswers,
    MmseRequest,
    NoiseLaw,
    ObservationGroup,
    PosteriorRequest,
)
from rbcv_core.contract.requests import Options, Parameters
from rbcv_core.errors import EvaluationError, QueryError, UpstreamError
from rbcv_core.estimation.estimator import estimate
from rbcv_core.estimation.integrands import Integrand
from rbcv_core.estimation.statistics import PosteriorMean
from rbcv_core.estimation.task import Goal, Task
from rbcv_core.inference.evidence import NoTarget
from rbcv_core.inference.heavy_tails import infinite_mean
from rbcv_core.inference.mesh_error import mesh_error
from rbcv_core.inference.posterior import Posterior, Target
from rbcv_core.inference.proposal import Proposal, propose, run_pilot
from rbcv_core.inference.question import SURPRISE, Data, TargetName, read_data, read_targets
from rbcv_core.inference.resolution import RoundedPosteriorMean, blur
from rbcv_core.inference.search import Linearised, Search
from rbcv_core.records import Floats
from rbcv_core.risk.statistics import RiskStatistic, risk_statistic
from rbcv_core.sampling import streams
from rbcv_core.sampling.streams import Draws, Key, Stream
from rbcv_core.storage.bundle import Bundle, PosteriorBank

_PILOT, _LEAST_PILOT, _DENSITY_DRAWS = 256, 32, 4096  # draws
# Each takes at most one in so many of the budget's evaluations; the density, of those that are left.
_SEARCH_SHARE, _PILOT_SHARE, _DENSITY_SHARE = 2, 32, 4
_SETTINGS_PER_BUDGET = 4  # A cheap model's default budget is given again for each so many distinct settings.
_LEAST_DRAWS, _LEAST_JACOBIANS = 512, 4  # A budget that cannot pay for these is refused.
_LEFT_OUT = 0.05  # of the half-width: what unsampled modes may add to the error
_BINS, _OUTERMOST = 60, 1e-3  # of the density, and the probability that it leaves out on each side
_SMOOTHING = np.array([1, 4, 6, 4, 1]) / 16  # binomial, of one bin's standard deviation
_NARROWEST_BIN, _SMALLEST = 1e-14, 1e-280  # relative to the values; and the value below which 1 / width may overflow


def pilot_draws(seed: int, dimension: int, count: int = _PILOT) -> Draws:
    widen = dimension <= streams.WIDENED_SOBOL_DIMENSIONS
    return streams.sobol(Key(seed, Stream.SEARCH, stage=1), count, dimension, widen=widen)


class Searched(NamedTuple):
    """A posterior whose modes have been found."""

    search: Search
    modes: Linearised
    goal: Goal
    warnings: list[str]


class Posteriors:
    def __init__(self, bundle: Bundle, version: int) -> None:
        self.bundle, self.version = bundle, version
        self.model, self.table = bundle.model, bundle.likelihood

    @cached_property
    def stored(self) -> PosteriorBank:
        """Without a bank of their own, posteriors are sampled directly, on the surrogate sizes of the outputs."""
        if self.bundle.posterior:
            return self.bundle.posterior
        banks = [stored.bank for stored in self.bundle.banks]
        bank = max(banks, key=lambda bank: bank.first.coarse).for_direct(PosteriorMean.name, self.model.space.dimension)
        return PosteriorBank(bank=bank, sources=[], targets=[], search_size=bank.first.coarse)

    @cached_property
    def _sources(self) -> list[Integrand]:
        return [source.integrand(self.model, self.table) for source in self.stored.sources]

    def answer(self, request: MmseRequest) -> MmseAnswer | MmseAnswers:
        targets = read_targets(self.model, request.target)
        with self.searched(request) as found:
            evidence = self._evidence(request, found) if request.evidence else None
            answers = [self._entry(request, found, target, evidence) for target in targets]
        return answers[0] if len(answers) == 1 else MmseAnswers(results=answers)

    def log_evidence(self, observations: list[ObservationGroup], parameters: Parameters, options: Options) -> Estimate:
        """log p(observations | parameters). The tolerances apply to that logarithm."""
        if options.guarantee == "proved":
            raise QueryError("guarantee: the evidence has no proved interval", "guarantee", "proved", "calibrated")
        return self.evidence(as_mmse(options, observations, parameters).model_copy(update={"evidence": True}))

    def evidence(self, request: MmseRequest) -> Estimate:
        with self.searched(request) as found:
            return self._evidence(request, found)

    def draws(self, request: PosteriorRequest) -> dict[str, Any]:
        """The fields of a `Posterior`, but for its source."""
        from rbcv_core.answering.posterior_draws import posterior_fields

        return posterior_fields(self, request)

    @contextmanager
    def searched(self, request: MmseRequest) -> Iterator[Searched]:
        """Within it, a model that fails near data that contradict it is blamed on the data."""
        if not self.model.space.dimension:
            raise QueryError("the model has no random inputs, so there is nothing to infer")
        data, warnings = read_data(self.model, self.table, request)
        if request.evidence and data.kernels:
            message = "a simulated likelihood gives none, since its own error has no bound. Give each group a noise_std"
            raise QueryError(f"evidence: {message}", "evidence", True, "false")
        posterior = Posterior(self.model, self.table, data)
        goal = self._goal(request, posterior)
        search = Search(posterior, self.stored.search_size, goal.max_samples // _SEARCH_SHARE)
        modes = search.modes(Key(self.stored.bank.seed, Stream.SEARCH, request.seed))
        surprise = _surprise(modes)
        try:
            yield Searched(search, modes, goal, warnings + surprise)
        except EvaluationError as error:
            if not surprise or isinstance(error, UpstreamError):
                raise
            message = f"{surprise[0]}, where it cannot be evaluated; check each group's output, settings and units"
            raise QueryError(f"observations: {message}", "observations") from error

    def proposed(self, found: Searched, target: Target) -> tuple[Search, Proposal]:
        """Each target has the whole budget, of which the returned search keeps the account."""
        search = dataclasses.replace(found.search, budget=found.goal.max_samples)
        count = _power_of_two(search.budget // (_PILOT_SHARE * _price(search.posterior)), _PILOT)
        points = pilot_draws(self.stored.bank.seed, search.posterior.dimension, count)
        return search, propose(search, found.modes, target, points)

    def _goal(self, request: MmseRequest, posterior: Posterior) -> Goal:
        goal = goal_of(request, self.bundle.inference_defaults)
        if request.max_samples is None and self.model.cheap:
            growth = max(1, posterior.evaluations // _SETTINGS_PER_BUDGET)
            goal = goal._replace(max_samples=goal.max_samples * growth)
        least = _price(posterior) * (_LEAST_DRAWS + _LEAST_JACOBIANS * posterior.dimension)
        if goal.max_samples < least:
            message = f"max_samples: these observations need at least {least}, but the budget is {goal.max_samples}"
            raise QueryError(message, "max_samples", request.max_samples, f"at least {least}")
        return goal

    def _task(self, proposal: Proposal, modes: Linearised, seed: int | None) -> Task:
        integrand = proposal.integrand
        posterior, target, scaling = integrand.posterior, integrand.target, integrand.scaling
        # Controls can explain all that a sample sees, and so hide a kink that it does not.
        shapes = posterior.shapes | ({self.model.shape((target.name.name,))} if target.evaluations else set())
        if self.model.space.discrete:
            shapes.add("jumping")
        trusted = shapes <= {"smooth"} or (shapes <= {"smooth", "unknown"} and target.name.name in self.stored.targets)
        return Task(
            integrand,
            RoundedPosteriorMean(
                scaling.centre, scaling.scale, blur(posterior, modes, proposal.spread), target.discrete_range
            ),
            self.stored.bank,
            self.stored.bank.calibrations[PosteriorMean.name],
            self._sources,
            seed,
            use_controls=proposal.single and trusted and not posterior.noises,  # A bank trains on known Gaussian noise.
            two_levels="jumping" not in shapes,
        )

    def _evidence(self, request: MmseRequest, found: Searched) -> Estimate:
        error = EstimatedModelError() if self.bundle.discretisation else None
        if not request.observations:
            return Estimate(**without_data(request.confidence), estimated_model_error=error)
        search, proposal = self.proposed(found, NoTarget(self.model, found.search.posterior.data.parameters))
        search.require(_LEAST_PILOT * proposal.integrand.evaluations)
        task = self._task(proposal, found.modes, request.seed)
        goal = probability_goal(request, self.bundle.inference_defaults)._replace(max_samples=search.budget)
        count = sum(len(group.values) for group in request.observations)
        fields, failed_checks = log_evidence(task, proposal, found.modes, goal, search.spent, count)
        missing = proposal.unsampled > _LEFT_OUT * fields["interval"].half_width
        failed_checks += _failed_checks(cast(RoundedPosteriorMean, task.statistic), missing)
        qualify(fields, search.failed_checks + failed_checks, found.warnings)
        return Estimate(**fields, estimated_model_error=error)

    def _entry(self, request: MmseRequest, found: Searched, name: TargetName, evidence: Estimate | None) -> MmseAnswer:
        posterior, modes, goal, seed = found.search.posterior, found.modes, found.goal, self.stored.bank.seed
        search, proposal = self.proposed(found, Target(self.model, posterior.data.parameters, name))
        values, shares = (
            _larger_sample(search, proposal, seed) if request.density else (proposal.values, proposal.shares)
        )
        search.require(_LEAST_PILOT * proposal.integrand.evaluations)

        task = self._task(proposal, modes, request.seed)
        if risk := risk_statistic(request):
            fields, failed_checks = self._risk(request, risk, search, modes, proposal, task, goal)
        else:
            fields, failed_checks = self._mean(request, search, modes, proposal, task, goal)
        qualify(fields, search.failed_checks + failed_checks, found.warnings)
        return self.described(request, posterior.data, name, values, shares, evidence, fields)

    def described(
        self,
        request: MmseRequest,
        data: Data,
        name: TargetName,
        values: Floats,
        shares: Floats,
        evidence: Estimate | None,
        fields: dict[str, Any],
    ) -> MmseAnswer:
        """An estimate's `fields`, with what the target's values and their shares of the posterior show."""
        tail = (1 - request.credible_probability) / 2
        low, high = _quantiles(values, shares, [tail, 1 - tail])
        return MmseAnswer(
            model=self.bundle.name,
            version=self.version,
            target=name.label(self.model.space),
            parameters=self.model.space.unpack(data.parameters),
            likelihood=likelihood_of(data),
            statistic=request.statistic,
            estimated_credible_range=CredibleRange(low=low, high=high, probability=request.credible_probability),
            estimated_density=_density(values, shares) if request.density else None,
            log_evidence=evidence,
            **fields,
        )

    def _mean(
        self, request: MmseRequest, search: Search, modes: Linearised, proposal: Proposal, task: Task, goal: Goal
    ) -> tuple[dict[str, Any], list[str]]:
        """Fields of the answer, and the checks that failed."""
        outcome, statistic = estimate(task, goal, search.spent), cast(RoundedPosteriorMean, task.statistic)
        posterior, target, errors = search.posterior, proposal.integrand.target, self.bundle.discretisation
        fields = outcome.estimates.fields(0, 0, request.confidence)
        failed_checks = _failed_checks(statistic, proposal.left_out > _LEFT_OUT * fields["interval"].half_width)
        failed_checks += leave_out_undefined(fields, proposal.integrand, modes.points, goal)
        failed_checks += infinite_mean(posterior, target, modes.points[:1])
        fields["estimated_model_error"] = None
        if errors and not posterior.data.kernels:
            mesh = None if posterior.noises else mesh_error(errors, posterior, modes, target, search.size)
            fields["estimated_model_error"] = EstimatedModelError(mesh=mesh)
        fields["posterior_std"] = statistic.std(outcome.round.means).item()
        fields["effective_sample_size"] = min(proposal.efficiency, 1.0) * outcome.round.plan.samples
        return fields, failed_checks

    def _risk(
        self,
        request: MmseRequest,
        statistic: RiskStatistic,
        search: Search,
        modes: Linearised,
        proposal: Proposal,
        task: Task,
        goal: Goal,
    ) -> tuple[dict[str, Any], list[str]]:
        """As `_mean`. What the proposal leaves out is a probability, which the interval takes in."""
        goal = risk_goal(statistic, request, self.bundle.inference_defaults)._replace(max_samples=goal.max_samples)
        (left_out, undefined), target = undefined_share(proposal.integrand), proposal.integrand.target
        found, sample = posterior_risk(task, statistic, goal, search.spent, proposal.unsampled + undefined)
        fields = found.fields(0, 0, request.confidence)
        fields |= reliability(self.model.space, target.parameters, request, found, 0)
        fields["left_out_probability"] = left_out + (fields["left_out_probability"] or 0) or None
        fields["estimated_model_error"] = EstimatedModelError() if self.bundle.discretisation else None
        fields["posterior_std"], fields["effective_sample_size"] = proposal.integrand.scaling.scale, sample.effective
        far = (
            statistic.averages
            and proposal.left_out > _LEFT_OUT * statistic.cuts[0].rarer * fields["interval"].half_width
        )
        failed_checks = _failed_checks(cast(RoundedPosteriorMean, task.statistic), far)
        return fields, failed_checks + (
            infinite_mean(search.posterior, target, modes.points[:1]) if statistic.averages else []
        )


def as_mmse(options: Options, observations: list[ObservationGroup], parameters: Parameters) -> MmseRequest:
    """For another kind of query, whose parts have been validated."""
    shared = {name: getattr(options, name) for name in Options.model_fields}
    return MmseRequest.model_construct(**shared, observations=observations, parameters=parameters)


def likelihood_of(data: Data) -> Literal[NoiseLaw, "kernel"]:
    if data.kernels:
        return "kernel"
    return "student_t" if any(readings.dof for readings in data.readings) else "gaussian"


def qualify(fields: dict[str, Any], failed_checks: list[str], warnings: list[str]) -> None:
    fields["certified"] &= not failed_checks
    warnings = [*(f"not certified: {check}" for check in failed_checks), *warnings, *fields["warnings"]]
    fields["warnings"] = sorted(warnings, key=lambda warning: not warning.startswith("not certified"))


def _power_of_two(affordable: int, most: int) -> int:
    return min(most, max(_LEAST_PILOT, 1 << (max(affordable, 1).bit_length() - 1)))


def _price(posterior: Posterior) -> int:
    """The most model evaluations for one draw of one transport: its shift, its likelihood and the target."""
    return 2 * posterior.evaluations + 1


def _larger_sample(search: Search, proposal: Proposal, seed: int) -> tuple[Floats, Floats]:
    """The target's values, and their shares of the posterior."""
    integrand = proposal.integrand
    count = _power_of_two(search.affordable(_DENSITY_SHARE * integrand.evaluations), _DENSITY_DRAWS)
    search.pay(count * integrand.evaluations)
    points = pilot_draws(seed, integrand.dimension, count)
    pilot = run_pilot(integrand.posterior, integrand.transports, points, search.size, integrand.joint)
    return cast(Floats, pilot.target), pilot.shares


def _failed_checks(statistic: RoundedPosteriorMean, modes_are_missing: bool) -> list[str]:
    checks = {
        "the posterior is narrower than floating point can resolve; narrow the prior, or take an offset out of it": (
            statistic.blur > 1
        ),
        "the posterior has more modes than the budget can sample; raise max_samples": modes_are_missing,
    }
    return [check for check, failed in checks.items() if failed]


def _surprise(modes: Linearised) -> list[str]:
    if modes.chance() >= SURPRISE:
        return []
    distance = modes.distance()
    return [f"the data contradict the model: they lie {distance:.3g} standard deviations from what it predicts"]


def _quantiles(values: Floats, shares: Floats, levels: list[float]) -> list[float]:
    order = np.flatnonzero(shares > 0)
    order = order[np.argsort(values[order])]
    return list(np.interp(levels, np.cumsum(shares[order]) - shares[order] / 2, values[order]).tolist())


def _density(values: Floats, shares: Floats) -> Density:
    """A histogram, lightly smoothed, of all but the outermost values."""
    low, high = _quantiles(values, shares, [_OUTERMOST, 1 - _OUTERMOST])
    width = (high - low) / _BINS
    if not width > _NARROWEST_BIN * max(abs(low), abs(high), _SMALLEST):
        return Density(values=[], density=[])
    masses, edges = np.histogram(values, _BINS, (low, high), weights=shares)
    smooth = np.convolve(np.pad(masses, len(_SMOOTHING) // 2, mode="symmetric"), _SMOOTHING, mode="valid")
    return Density(values=(edges[:-1] + width / 2).tolist(), density=(smooth / width).tolist())
