"""A posterior from a few real runs, which are picked from a pool of the emulator's draws as in `risk.guided`."""

import math

import numpy as np

from rbcv_core.estimation.diagnostics import few_contributors
from rbcv_core.estimation.estimates import Estimates
from rbcv_core.estimation.integrands import in_batches
from rbcv_core.estimation.intervals import quantile_terms, spread_along, tails_of
from rbcv_core.estimation.task import Goal
from rbcv_core.inference.integrand import mapped
from rbcv_core.inference.posterior import Posterior, Target, half_squares
from rbcv_core.inference.question import TargetName
from rbcv_core.inference.runs import Runs, Wanted
from rbcv_core.inference.transport import Transport, prior
from rbcv_core.models.base import Bounded
from rbcv_core.records import Floats
from rbcv_core.risk.guided import MOST_ERROR, OWN_SHARE, REMEDY, Layout, interest, pick, probes, reported, shares
from rbcv_core.risk.sample import Limits, Sample
from rbcv_core.risk.statistics import RiskStatistic, Support
from rbcv_core.sampling import streams
from rbcv_core.sampling.streams import Key

# Of the runs, these go to a posterior that is `_WIDER` times as wide, since the real one may lie beside the emulator's.
_WIDE_SHARE, _WIDER = 1 / 4, 2.0
_NEAR = 3.0  # standard deviations from the best fit. The wide draws reach a posterior that has moved by half of it.
_REACH = 4.5  # of the probes, in the prior's standard deviations
_FACTOR = 1.5  # on Student's interval, for the heavy tails of what a polynomial leaves
_LARGEST_LOG = 100.0  # of a weight over the emulator's largest. It fails the checks, and must not overflow first.
_TINY = 1e-300


def wanted_runs(posterior: Posterior, names: list[TargetName]) -> Runs:
    """The measured entries, then the targets that are outputs."""
    outputs = tuple(name.name for name in names if name.entry is None)
    return Runs(
        posterior.model, [*posterior.runs.wanted, *[Wanted(posterior.data.parameters, outputs)] * bool(outputs)]
    )


def _evaluated(posterior: Posterior, names: list[TargetName], draws: Floats) -> Bounded:
    """The log-likelihood and then each target, shape (1 + targets, draws). One run at each setting gives them all."""
    model, runs, size = posterior.model, wanted_runs(posterior, names), max(posterior.model.sizes)
    measured = sum(len(wanted.entries) for wanted in posterior.runs.wanted)

    def at(part: Floats) -> Floats:
        table = np.array(runs.bounded_table(part, size))
        density, outputs = posterior.given_bounded(part, Bounded(*table[..., :measured])), iter(table.T[measured:])
        rows = [np.array([density.values + half_squares(part), density.bounds])]
        for name in names:
            target = Target(model, posterior.data.parameters, name)
            rows.append(next(outputs).T if name.entry is None else np.array(target.evaluate(part, size)))
        return np.array(rows).T

    return Bounded(*np.concatenate([in_batches(at, part) for part in posterior.blocks(draws)]).transpose(1, 2, 0))


class GuidedPosterior:
    """All its statistics share one set of runs. Arrays have shape (replicates, picks), or one of those for each row."""

    def __init__(
        self,
        real: Posterior,
        emulated: Posterior,
        transports: list[Transport],
        names: list[TargetName],
        statistic: RiskStatistic | None,
        runs: int,
        key: Key,
    ) -> None:
        """`transports` reach the emulator's posterior."""
        price = wanted_runs(real, names).count
        (replicates, picks, size, count), self.real = Layout.of(runs, max(price, 1)), real
        wide = [each.replaced(scales=_WIDER * each.scales) for each in transports]
        transports, self.spent = [*transports, *wide, prior(real.dimension)], (replicates * picks + count) * price
        size = max(size // len(wide), size // 8)
        draws, proposal = mapped(emulated, transports, streams.replicated_sobol(key, replicates, size, real.dimension))

        def by_replicate(table: Floats) -> Floats:
            """From a first axis that runs over the transports, within each over the replicates, then over draws."""
            blocks = table.reshape(len(transports), replicates, size, -1).swapaxes(0, 1)
            return blocks.reshape(replicates, len(transports) * size, *table.shape[1:])

        base, pool = (
            by_replicate(-half_squares(draws) - proposal),
            by_replicate(_evaluated(emulated, names, draws)[0].T),
        )
        likelihood, targets, draws = pool[..., 0], np.moveaxis(pool[..., 1:], 2, 0), by_replicate(draws)
        top = float((base + likelihood).max())
        masses, tempered = np.exp(base + likelihood - top), base + likelihood / _WIDER**2
        own = shares(masses)
        if statistic:
            pools = (Sample(statistic.score(t), 0 * t, masses, 0 * t, False, 1.0, True) for t in targets)
            own = (own + 2 * np.mean([interest(each, statistic) for each in pools], axis=0)) / 3
        chances = OWN_SHARE * shares(np.exp(base)) + _WIDE_SHARE * shares(np.exp(tempered - tempered.max()))
        chances += (1 - OWN_SHARE - _WIDE_SHARE) * own
        order = statistic.score(targets[0]) if statistic else likelihood
        picked = pick(chances, order, picks, key._replace(stage=1))

        self.draws = draws[picked].reshape(-1, real.dimension)
        values, bounds = (part.reshape(-1, replicates, picks) for part in _evaluated(real, names, self.draws))
        factors = 1 / (size * chances[picked])
        self.weights, largest = (
            factors * np.exp(np.minimum(base[picked] + values[0] + more - top, _LARGEST_LOG)) for more in (0, bounds[0])
        )
        self.values, self.bounds, self.weight_bounds = values[1:], bounds[1:], largest - self.weights
        self._log_scale = top + real.data.log_constant
        self._emulated = factors * masses[picked], targets[:, *picked]
        self._pooled = masses.sum(axis=1) / size, (masses * targets).sum(axis=2) / size
        self._heaviest = max(float((masses / (size * chances)).max()), float(self.weights.max()))
        self._unseen = float((np.exp(base) / (size * chances)).max()) / self.weights.size

        # sqrt(2 misfit) is the distance from the best fit, in standard deviations of the noise.
        points = probes(count, real.dimension, _REACH, key._replace(stage=2))
        probed = (_evaluated(each, [], points).values[0] for each in (emulated, real))
        both = np.hstack([np.array([likelihood[picked], values[0]]).reshape(2, -1), np.array([*probed])])
        best = max(likelihood.max(), both.max())
        foreseen, found = np.sqrt(2 * (best - both.clip(min=best - 1e100)))
        near = np.maximum(foreseen, _NEAR) * MOST_ERROR
        self._checks = {
            f"the emulator is too poor for these data to guide the runs; {REMEDY}": (foreseen - found > near).any(),
            f"too few runs carry the posterior; {REMEDY}": few_contributors(
                tails_of(self.weights.reshape(1, -1))
            ).any(),
            f"the model's error has no bound at some runs, since {real.model.why_unbounded}": np.isinf(bounds).any(),
            "the model is undefined for some inputs, which so few runs cannot weigh; truncate the law": any(
                real.model.domain.part(entries, row).probability for row, entries in wanted_runs(real, names).settings
            ),
        }
        self.weight_bounds, self.bounds = (
            np.where(np.isinf(each), 0.0, each) for each in (self.weight_bounds, self.bounds)
        )

    @property
    def failed_checks(self) -> list[str]:
        return [check for check, failed in self._checks.items() if failed]

    @property
    def shares(self) -> Floats:
        """Each draw's share of the posterior."""
        return shares(self.weights.reshape(1, -1)).ravel()

    def std(self, case: int) -> float:
        deviations = self.values[case].ravel() - self.shares @ self.values[case].ravel()
        return math.hypot(*(np.sqrt(self.shares) * deviations).tolist())

    def mean(self, case: int, goal: Goal) -> Estimates:
        """E[w t] / E[w], each with the emulator's own terms as control."""
        (weights, targets), (pooled, products), values = self._emulated, self._pooled, self.values[case]
        centre = float(self.shares @ values.ravel())
        terms = (self.weights * (values - centre) - weights * (targets[case] - centre)).mean(axis=1)
        terms += products[case] - centre * pooled
        totals, total, relative = self._evidence(goal)
        shift = terms.mean() / total
        reach = (_half_width(terms - shift * totals, goal) / total + self._unmet(goal) * self.std(case)) / (
            1 - relative
        )
        moved = (self.weight_bounds * np.abs(values - centre) + self.weights * self.bounds[case]).mean() / total
        return self._symmetric(centre + shift, reach, moved / (1 - relative), goal)

    def log_evidence(self, goal: Goal) -> Estimates:
        _, total, relative = self._evidence(goal)
        moved = -math.log1p(-min(self.weight_bounds.mean() / total, 0.5))
        return self._symmetric(self._log_scale + math.log(total), -math.log1p(-relative), moved, goal)

    def risk(self, case: int, statistic: RiskStatistic, goal: Goal) -> Estimates:
        scores = statistic.score(self.values[case])
        sample = Sample(
            scores, self.bounds[case], self.weights + _TINY, self.weight_bounds, False, self._heaviest, True
        )
        found, failed = statistic.judge(sample, Support(), 1 - goal.confidence)
        return self._reported(found, [f"{failed}; {REMEDY}"] * bool(failed), goal)

    def _unmet(self, goal: Goal) -> float:
        """The share of the posterior on which the emulator may be wrong although no run has shown it."""
        return math.log(2 / (1 - goal.confidence)) * float(self.shares @ self.shares)

    def _evidence(self, goal: Goal) -> tuple[Floats, float, float]:
        """Each replicate's E[w], their mean, and its relative half-width."""
        totals = (self.weights - self._emulated[0]).mean(axis=1) + self._pooled[0]
        total = float(totals.mean() if totals.mean() > 0 else self.weights.mean() + _TINY)
        return totals, total, min(_half_width(totals, goal) / total + self._unmet(goal), 0.5)

    def _symmetric(self, value: float, reach: float, moved: float, goal: Goal) -> Estimates:
        reach += moved + 1e-13 * abs(value)
        found = Limits(*np.array([[value, value - reach, value + reach, moved, 1.0, 1.0, 0.0]]).T)
        unresolved = self._evidence(goal)[2] >= 0.5 and not self.failed_checks
        return self._reported(found, [f"the weights' mean is not resolved; {REMEDY}"] * unresolved, goal)

    def _reported(self, found: Limits, failed_checks: list[str], goal: Goal) -> Estimates:
        unseen = min(1.0, self._unseen * math.log(1 / (1 - goal.confidence)))
        numbers = {"basis_size": max(self.real.model.sizes), "unseen_probability": unseen, "left_out_probability": 0.0}
        return reported(found, self.failed_checks + failed_checks, goal, samples=self.spent, **numbers)


def _half_width(terms: Floats, goal: Goal) -> float:
    """Of the replicates' mean."""
    spread = spread_along(terms[:, None, None], np.ones((1, 1)))
    student, per_skewness = quantile_terms(1 - goal.confidence, len(terms))
    return float(_FACTOR * (student + per_skewness * spread.skewness[0]) * spread.std[0] / math.sqrt(len(terms)))
