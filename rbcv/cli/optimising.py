"""rbcv optimum, and the way that its flags write a statistic."""

import re
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import rbcv
from rbcv.cli import inferring, options
from rbcv.cli.output import echo
from rbcv_core.errors import QueryError, shown
from rbcv_core.text import number_or_text

if TYPE_CHECKING:
    from rbcv_core.contract.optima import Optimum

_FORMS = "y (its mean), std(y), variance(y), P(y > 2), P(1 < y < 2), quantile(y, 0.99) or cvar(y, 0.01, lower)"

Least = Annotated[str | None, Option("--minimise", "--minimize", metavar="STATISTIC", help=f"Such as {_FORMS}.")]
Most = Annotated[str | None, Option("--maximise", "--maximize", metavar="STATISTIC", help="Likewise, or log_evidence.")]
Over = Annotated[
    list[str] | None,
    Option(metavar="NAME[=MIN:MAX]", help="A parameter to choose; repeat it. [default: all that are given no value]"),
]
SubjectTo = Annotated[
    list[str] | None, Option(metavar="LIMIT", help="Such as 'P(y > 2) <= 1e-4' or 'y >= 3', in quotes; repeat it.")
]


def read_statistic(text: str) -> dict[str, Any]:
    """The keys that one of `_FORMS` stands for. The request's own checks name a bad word or number."""
    if not (call := re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text)):
        return {"statistic" if text.strip() == "log_evidence" else "output": text.strip()}
    name, (output, *more) = call[1], (part.strip() for part in call[2].split(","))
    if name.lower() not in ("p", "probability") and len(more) <= 2:
        return {
            "statistic": name,
            "output": output,
            **dict(zip(("level", "tail"), map(number_or_text, more), strict=False)),
        }
    event = re.fullmatch(r"(?:([^<>=]+)<)?([^<>=]+)([<>])([^<>=]+)", output)
    if more or not event or (event[1] and event[3] == ">"):
        raise QueryError(f"write a statistic as {_FORMS}; got {shown(text)}")
    thresholds = {"above": event[1], "above" if event[3] == ">" else "below": event[4]}
    numbers = {key: number_or_text(value) for key, value in thresholds.items() if value}
    return {"statistic": "probability", "output": event[2].strip(), **numbers}


def read_constraint(text: str) -> dict[str, Any]:
    if not (found := re.fullmatch(r"(?:([^<>=()]+)<=)?(.+?)([<>])=([^<>=()]+)", text)) or (
        found[1] and found[3] == ">"
    ):
        raise QueryError(f"write a limit as STATISTIC <= NUMBER or STATISTIC >= NUMBER, in quotes; got {shown(text)}")
    limits = {"at_least": found[1], "at_least" if found[3] == ">" else "at_most": found[4]}
    return read_statistic(found[2]) | {key: number_or_text(value) for key, value in limits.items() if value}


def _table(found: "Optimum") -> list[str]:
    from rbcv_core.contract.display import caveats, model_error, quantity, with_error
    from rbcv_core.contract.optima import ConstraintAnswer, EvidenceAnswer

    rows, notes = [("", "statistic", "value", "limit", "status")], []
    for answer in (found.objective, *found.constraints):
        role, limit, status = str(found.sense), "", "certified" if answer.certified else "NOT CERTIFIED"
        if isinstance(answer, ConstraintAnswer):
            limits = ((">=", answer.at_least), ("<=", answer.at_most))
            role, status = "subject to", f"{status}, {'met' if answer.met else 'NOT MET'}"
            limit = ", ".join(f"{sign} {value:.15g}" for sign, value in limits if value is not None)
        evidence = isinstance(answer, EvidenceAnswer)
        label = "log evidence" if evidence else quantity(vars(answer)["output"], answer.statistic, vars(answer))
        reach = max(answer.interval.upper - answer.estimate, answer.estimate - answer.interval.lower)
        rows.append((role, label, with_error(answer.estimate, reach), limit, status))
        remarks = (*model_error(answer.estimated_model_error), *caveats(answer), *answer.warnings)
        notes += [f"{label}: {remark}" for remark in remarks]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    confidence = 100 * found.objective.interval.confidence
    return [
        *(f"{name} = {found.parameters[name]}" for name in found.over),  # Rounding could cross an active limit.
        "",
        *("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows),
        "",
        f"{confidence:g}% confidence; {found.evaluations} points tried; {found.samples} samples",
        *found.warnings,
        *notes,
        found.note,
    ]


def optimum(
    name: options.Name,
    settings: options.Settings = None,
    minimise: Least = None,
    maximise: Most = None,
    over: Over = None,
    subject_to: SubjectTo = None,
    starts: Annotated[int, Option(help="The number of local searches.")] = 4,
    max_evaluations: Annotated[int | None, Option(help="The most points to try.")] = None,
    observations: inferring.Files = None,
    values: inferring.Values = None,
    observed: inferring.Observed = None,
    noise_std: inferring.NoiseStd = None,
    noise: inferring.Noise = None,
    dof: inferring.Dof = None,
    at: inferring.At = None,
    column: inferring.Column = None,
    decimal: inferring.Decimal = None,
    sheet: inferring.Sheet = None,
    confidence: options.Confidence = 0.95,
    guarantee: options.Guarantee = "calibrated",
    rel_tol: options.RelTol = None,
    abs_tol: options.AbsTol = None,
    max_samples: options.MaxSamples = None,
    runs: options.Runs = None,
    seed: options.QuerySeed = None,
    version: options.Version = None,
    store: options.Store = None,
    as_json: options.Json = False,
) -> None:
    """Find the parameters that minimise or maximise a statistic, subject to limits on others."""
    model = rbcv.load(name, store, version=version)
    given = {"minimise": minimise, "maximise": maximise}
    asked: dict[str, Any] = {key: read_statistic(text) for key, text in given.items() if text is not None}
    for objective in asked.values():
        if observations or values or objective.get("statistic") == "log_evidence":
            how = {"output": observed, "noise_std": noise_std, "noise": noise, "dof": dof, "at": options.parameters(at)}
            layout = {"column": column, "decimal": decimal, "sheet": sheet}
            objective["observations"] = inferring.groups(model, observations, values, **how, **layout)
    chosen = [part.strip().partition("=") for text in over or () for part in text.split(",")]
    asked |= {"confidence": confidence, "guarantee": guarantee, "rel_tol": rel_tol, "abs_tol": abs_tol}
    asked["within"] = {name: [*map(number_or_text, ends.split(":"))] for name, _, ends in chosen if ends}
    found = model.optimum(
        options.parameters(settings),
        over=[name for name, _, _ in chosen] or None,
        subject_to=map(read_constraint, subject_to or ()),
        starts=starts,
        max_evaluations=max_evaluations,
        max_samples=max_samples,
        runs=runs,
        seed=seed,
        **asked,
    )
    echo(found.model_dump_json(indent=2) if as_json else "\n".join(_table(found)))
