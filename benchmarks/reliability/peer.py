"""OpenTURNS on a reliability problem, with a symbolic function and one thread."""

import ast
import contextlib
import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
import openturns as ot

from benchmarks.generated.reference import evaluate
from benchmarks.reliability.problems import Problem, frozen

CONFIDENCE, TOLERANCE = 0.95, 0.01
BLOCK = 1000  # evaluations a call; larger blocks are no quicker
MOST_DRAWS, MOST_NUMBERS = 500_000, 5_000_000  # of importance sampling; its cost beyond them is extrapolated
LEVEL_DRAWS = 20_000  # at each level of subset sampling, which would need millions for 1%
_SOLVERS = (ot.AbdoRackwitz, ot.Cobyla, functools.partial(ot.NLopt, "LD_SLSQP"), functools.partial(ot.NLopt, "AUGLAG"))
_SOLVER_TOLERANCES = (1e-5, 1e-2)  # its default, and one that a design point on a kink can meet
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^", ast.LtE: "<=", ast.Gt: ">"}

ot.Log.Show(ot.Log.NONE)
ot.TBB.SetThreadsNumber(1)


class Run(NamedTuple):
    lower: float
    upper: float
    evaluations: int


def _symbolic(node: ast.expr, size: int, entry: int | None = None) -> str:
    """In OpenTURNS's syntax. A sum over the vector x, which has this size, is written out entry by entry."""
    text = functools.partial(_symbolic, size=size, entry=entry)
    match node:
        case ast.BinOp(left, operator, right) | ast.Compare(left, [operator], [right]):
            return f"({text(left)} {_OPERATORS[type(operator)]} {text(right)})"
        case ast.UnaryOp(ast.USub(), operand):
            return f"(-{text(operand)})"
        case ast.Call(ast.Name("sum"), [term]):
            return f"({' + '.join(_symbolic(term, size, i) for i in range(size))})"
        case ast.Call(ast.Name(name), arguments):
            return f"{'if' if name == 'where' else name}({', '.join(map(text, arguments))})"
        case ast.Name(name):
            return {"x": f"x_{entry}", "pi": "pi_"}.get(name, name)
    return ast.unparse(node)


def _marginal(law: dict[str, Any]) -> Any:
    mean, std = frozen(law).mean(), frozen(law).std()
    return {
        "normal": lambda: ot.Normal(mean, std),
        "lognormal": lambda: ot.LogNormalMuSigma(mean, std).getDistribution(),
        "gumbel": lambda: ot.GumbelMuSigma(mean, std).getDistribution(),
        "uniform": lambda: ot.Uniform(law["min"], law["max"]),
        "exponential": lambda: ot.Exponential(law["rate"]),
    }[law["law"]]()


class Peer:
    """Setting up, and finding a solver and a start with which FORM works, are not timed."""

    def __init__(self, problem: Problem) -> None:
        size = problem.random.get("x", {}).get("size", 0)
        laws = {name: law for name, law in problem.random.items() if name != "x"}
        laws |= {f"x_{i}": problem.random["x"] for i in range(size)}
        self.function = ot.SymbolicFunction([*laws], [_symbolic(ast.parse(problem.formula, mode="eval").body, size)])
        if all(law["law"] == "normal" for law in laws.values()):  # Its own class is transformed more quickly.
            self.law = ot.Normal([law["mean"] for law in laws.values()], [law["std"] for law in laws.values()])
        else:
            self.law = ot.JointDistribution([_marginal(law) for law in laws.values()])
        self.event = ot.ThresholdEvent(ot.CompositeRandomVector(self.function, ot.RandomVector(self.law)), ot.Less(), 0)

        ot.RandomGenerator.SetSeed(0)
        sample = self.law.getSample(20)
        columns = np.array(sample).T
        expected = evaluate(problem.formula, dict(zip(laws, columns, strict=True)) | {"x": columns[len(laws) - size :]})
        np.testing.assert_allclose(np.ravel(self.function(sample)), expected, rtol=1e-9)
        self.search = self._working_search([self.law.getMean(), *sample[:3]])

    def _working_search(self, starts: list[Any]) -> tuple[Any, ...] | None:
        for search in itertools.product(_SOLVER_TOLERANCES, _SOLVERS, starts):
            with contextlib.suppress(RuntimeError, TypeError, ValueError):  # as which its own errors arrive
                self._form(*search)
                return search
        return None

    def _form(self, tolerance: float, solver: Any, start: Any) -> Any:
        optimiser = solver()
        optimiser.setStartingPoint(start)
        optimiser.setMaximumCallsNumber(10_000)
        optimiser.setMaximumConstraintError(tolerance)
        optimiser.setMaximumAbsoluteError(tolerance)
        form = ot.FORM(optimiser, self.event)
        form.run()
        return form.getResult()

    def _run(self, algorithm: Any, draws: int, seed: int, calls_before: int) -> Run:
        ot.RandomGenerator.SetSeed(seed)
        algorithm.setBlockSize(BLOCK)
        algorithm.setMaximumOuterSampling(draws // BLOCK)
        algorithm.run()
        result = algorithm.getResult()
        estimate, half_width = result.getProbabilityEstimate(), result.getConfidenceLength(CONFIDENCE) / 2
        return Run(
            estimate - half_width, estimate + half_width, self.function.getEvaluationCallsNumber() - calls_before
        )

    def importance_sampling(self, seed: int) -> Run | None:
        """Around FORM's design point, until the tolerance is met. None if FORM finds no such point."""
        if self.search is None:
            return None
        before = self.function.getEvaluationCallsNumber()
        algorithm = ot.PostAnalyticalImportanceSampling(self._form(*self.search))
        algorithm.setMaximumCoefficientOfVariation(TOLERANCE / ot.Normal().computeQuantile((1 + CONFIDENCE) / 2)[0])
        return self._run(algorithm, min(MOST_DRAWS, MOST_NUMBERS // self.law.getDimension()), seed, before)

    def subset_sampling(self, seed: int) -> Run | None:
        """None if it gives up."""
        algorithm = ot.SubsetSampling(self.event)
        try:
            return self._run(algorithm, LEVEL_DRAWS, seed, self.function.getEvaluationCallsNumber())
        except (RuntimeError, TypeError, ValueError):
            return None
