"""Tails and posteriors of the real model, for which an emulator searches. `max_samples` counts the real runs."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from rbcv_core.answering.answerer import Answerer
from rbcv_core.answering.estimates import goal_of, probability_goal
from rbcv_core.answering.evidence import without_data
from rbcv_core.answering.gradients import Gradients
from rbcv_core.answering.guided_posteriors import GuidedPosterior, wanted_runs
from rbcv_core.answering.posterior_draws import columns_of, draw_fields, most_probable_inputs
from rbcv_core.answering.posteriors import Posteriors, Searched, as_mmse, qualify
from rbcv_core.answering.risks import Risks, reliability
from rbcv_core.contract.answers import Estimate
from rbcv_core.contract.posteriors import MmseAnswer, MmseAnswers, MmseRequest, PosteriorRequest
from rbcv_core.contract.requests import Options
from rbcv_core.errors import QueryError
from rbcv_core.estimation.estimates import Estimates
from rbcv_core.estimation.integrands import OutputIntegrand
from rbcv_core.estimation.task import Goal
from rbcv_core.inference.evidence import NoTarget
from rbcv_core.inference.posterior import Posterior, Target
from rbcv_core.inference.question import TargetName, read_targets
from rbcv_core.models.base import Entries
from rbcv_core.records import Floats
from rbcv_core.risk.guided import LEAST_DRAWS, GuidedEstimator, Layout
from rbcv_core.risk.preparation import Preparation
from rbcv_core.risk.question import Question
from rbcv_core.risk.statistics import Probability, RiskStatistic, Support, risk_statistic
from rbcv_core.sampling.streams import Key, Stream
from rbcv_core.storage.bundle import Bundle

_LEFT_OUT = 1e-3  # Modes that have no component may hold this share of the posterior unremarked.


class Guided(Answerer):
    def __init__(self, stored: Bundle, version: int, emulated: Bundle) -> None:
        super().__init__(stored, version)
        self.risks = GuidedRisks(stored, emulated)
        self.gradients = Gradients(stored, self.risks)
        self.posteriors = GuidedPosteriors(stored, version, Posteriors(emulated, version))


class GuidedRisks(Risks):
    runs_per_tail = 512

    def __init__(self, bundle: Bundle, emulated: Bundle) -> None:
        super().__init__(bundle)
        self.emulated = emulated

    def prepared(self, question: Question, goal: Goal) -> Preparation:
        """On the emulator, in full and at no cost. Its points have the real question's columns."""
        (real,) = question.parts
        assert isinstance(real, OutputIntegrand)
        part = OutputIntegrand(self.emulated.model, real.entries, real.parameters, real.columns)
        free = Goal(goal.confidence, None, None, self.emulated.defaults.max_samples)
        key = question.key._replace(query_seed=None)
        found = super().prepared(question._replace(parts=[part], supports=[Support()], basis=0, key=key), free)
        found.spent = 0
        return found

    def estimator(self, question: Question, goal: Goal) -> GuidedEstimator:
        Layout.of(goal.max_samples)  # A refusal need not wait for the search.
        return GuidedEstimator(question, goal, self.prepared(question, goal))

    def line_quotients(
        self, row: Floats, entry: str, event: Probability, options: Options, search: Callable[[], Preparation]
    ) -> None:
        """Lines take more runs than a slow model has."""

    def _groups(
        self, row: Floats, entries: Entries, cases: list[int], statistic: RiskStatistic, budget: int, seed: int | None
    ) -> tuple[list[list[int]], int]:
        return ([[case] for case in cases] if budget >= LEAST_DRAWS * len(cases) else [cases]), 0

    def _sampled(
        self, row: Floats, entries: Entries, statistic: RiskStatistic, options: Options, goal: Goal, budget: int
    ) -> Estimates:
        """Entries that cannot each have runs of their own share plain draws."""
        if options.rel_tol is None and options.abs_tol is None:  # `runs` says how good the answer is to be.
            goal = goal._replace(rel_tol=None, abs_tol=None)
        if len(entries) > 1:
            return super()._sampled(row, entries, statistic, options, goal, budget)
        estimator = self.estimator(
            self.question(row, entries, statistic, options.seed), goal._replace(max_samples=budget)
        )
        found = estimator.estimate().estimates
        if design := estimator.prepared.design_point():
            found.design_draws[0, 0] = self.model.space.scatter(design[1], self.model.columns(entries))
        return found


class GuidedPosteriors(Posteriors):
    def __init__(self, bundle: Bundle, version: int, emulated: Posteriors) -> None:
        super().__init__(bundle, version)
        self.emulated = emulated

    def _sample(self, request: MmseRequest, names: list[TargetName]) -> tuple[GuidedPosterior, Searched, list[str]]:
        """With the emulator's search, and the checks that it failed."""
        runs, statistic = goal_of(request, self.bundle.defaults).max_samples, risk_statistic(request)
        with self.emulated.searched(request.model_copy(update={"max_samples": None})) as found:
            emulated = found.search.posterior
            real, row = Posterior(self.model, self.table, emulated.data), emulated.data.parameters
            Layout.of(runs, max(wanted_runs(real, names).count, 1))
            target = Target(emulated.model, row, names[0]) if names else NoTarget(emulated.model, row)
            search, proposal = self.emulated.proposed(found, target)
            key, transports = Key(self.stored.bank.seed, Stream.DIRECT, request.seed), proposal.integrand.transports
            sample = GuidedPosterior(real, emulated, transports, names, statistic, runs, key)
        failed = [check.removesuffix("; raise max_samples") for check in search.failed_checks]
        failed += ["the posterior has more modes than can be sampled"] * (proposal.unsampled > _LEFT_OUT)
        return sample, found, failed

    def _fields(self, found: Estimates, request: MmseRequest, failed: list[str], searched: Searched) -> dict[str, Any]:
        fields = found.fields(0, 0, request.confidence) | {"estimated_model_error": None}
        qualify(fields, failed, searched.warnings)
        return fields

    def _log_evidence(self, request: MmseRequest, sample: GuidedPosterior, *search: Any) -> Estimate:
        if not request.observations:
            return Estimate(**without_data(request.confidence), estimated_model_error=None)
        found = sample.log_evidence(probability_goal(request, self.bundle.defaults))
        return Estimate(**self._fields(found, request, *search))

    def evidence(self, request: MmseRequest) -> Estimate:
        sample, searched, failed = self._sample(request, [])
        return self._log_evidence(request, sample, failed, searched)

    def answer(self, request: MmseRequest) -> MmseAnswer | MmseAnswers:
        names, statistic = read_targets(self.model, request.target), risk_statistic(request)
        (sample, searched, failed), goal = self._sample(request, names), probability_goal(request, self.bundle.defaults)
        evidence, answers = self._log_evidence(request, sample, failed, searched) if request.evidence else None, []
        data, shares = sample.real.data, sample.shares
        for case, name in enumerate(names):
            found = sample.risk(case, statistic, goal) if statistic else sample.mean(case, goal)
            fields = self._fields(found, request, failed, searched)
            fields |= reliability(self.model.space, data.parameters, request, found, 0)
            fields |= {"posterior_std": sample.std(case), "effective_sample_size": 1 / float(shares @ shares)}
            answers.append(self.described(request, data, name, sample.values[case].ravel(), shares, evidence, fields))
        return answers[0] if len(answers) == 1 else MmseAnswers(results=answers)

    def draws(self, request: PosteriorRequest) -> dict[str, Any]:
        """The fields of a `Posterior`. Its most probable point is the emulator's."""
        if request.draws:
            raise QueryError("draws: cannot be combined with runs, which sets their number", "draws", request.draws)
        names = [name for name in columns_of(self.model, request)[0] if name.entry is None]
        sample, found, failed = self._sample(as_mmse(request, request.observations, request.parameters), names)
        outputs, shares = sample.values.reshape(len(names), len(sample.draws)).T, sample.shares
        fields = draw_fields(self.model, request, sample.real.data, sample.draws, shares, outputs)
        point, notes = most_probable_inputs(
            replace(found.search, failed_checks=[]), found.modes, sample.draws[np.argsort(-shares)]
        )
        warnings = [f"the draws are unreliable: {check}" for check in failed + sample.failed_checks]
        return fields | {"most_probable": point, "samples": sample.spent, "warnings": warnings + found.warnings + notes}
