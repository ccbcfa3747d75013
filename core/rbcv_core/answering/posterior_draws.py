"""A posterior to take away: weighted draws, their moments, and the most probable point."""

import dataclasses
from typing import Any

import numpy as np

from rbcv_core.answering.posteriors import Posteriors, as_mmse, likelihood_of
from rbcv_core.contract.posteriors import PosteriorRequest
from rbcv_core.contract.variables import entry_labels
from rbcv_core.errors import QueryError
from rbcv_core.estimation.integrands import in_batches
from rbcv_core.inference.evidence import NoTarget
from rbcv_core.inference.explorer import Explorer
from rbcv_core.inference.most_probable import most_probable
from rbcv_core.inference.pilot import Pilot, run_pilot
from rbcv_core.inference.proposal import Proposal
from rbcv_core.inference.question import MOST_ENTRIES, Data, TargetName, read_targets
from rbcv_core.inference.search import Linearised, Search
from rbcv_core.models.base import Model
from rbcv_core.records import Floats
from rbcv_core.sampling import streams
from rbcv_core.sampling.streams import Key, Stream
from rbcv_core.variables.space import Space

_DRAWS, _LEAST_DRAWS = 4096, 64  # by default; and the fewest, which give each component of a mixture one
_MOST_NUMBERS = 1 << 21  # in the table of draws: some 40 MB of text
_CANDIDATES = 256  # of the draws, for the most probable point
_LEAST_EFFECTIVE = 100  # With fewer effective draws, a variance may be off by 30%.
_UNSAMPLED = 1e-3  # Modes that have no component may hold this share of the posterior unremarked.
_STAGE = 1 << 8  # of the direct stream, beyond any round's


def columns_of(model: Model, request: PosteriorRequest) -> tuple[list[TargetName], list[str]]:
    """The target's entries, and the labels of all the inputs' entries."""
    inputs = [label for name, variable in model.space.inputs.items() for label in entry_labels(name, variable.size)]
    if request.target is None and len(inputs) > MOST_ENTRIES:
        raise QueryError(f"target: is required, because the inputs have over {MOST_ENTRIES} entries", "target")
    return [] if request.target is None else read_targets(model, request.target), inputs


def posterior_fields(posteriors: Posteriors, request: PosteriorRequest) -> dict[str, Any]:
    """Those of the answer, but for its source."""
    model = posteriors.model
    names, inputs = columns_of(model, request)
    outputs = tuple(name.name for name in names if name.entry is None)
    most = _MOST_NUMBERS // max(len(inputs) + len(outputs), 1)
    if (request.draws or 0) > most:
        message = f"should be at most {most}, for a table of at most {_MOST_NUMBERS} numbers; got {request.draws}"
        raise QueryError(f"draws: {message}", "draws", request.draws, f"at most {most}")

    with posteriors.searched(as_mmse(request, request.observations, request.parameters)) as found:
        data, size = found.search.posterior.data, max(model.sizes)
        search, proposal = posteriors.proposed(found, NoTarget(model, data.parameters))
        price = search.posterior.evaluations + bool(outputs)
        price += proposal.integrand.transports[0].evaluations(search.posterior)
        # Half of the budget is kept for the most probable point.
        count = request.draws or max(min(_DRAWS, most, search.affordable(2 * price)), _LEAST_DRAWS)
        search.pay(count * price)
        sample = _sample(search, proposal, Key(posteriors.stored.bank.seed, Stream.DIRECT, request.seed, _STAGE), count)
        draws, weights = sample.draws[sample.shares > 0], sample.shares[sample.shares > 0]
        table = draws[:, :0]
        if outputs:
            table = in_batches(lambda at: model.table(outputs, data.parameters, at, size), draws)
        climber = dataclasses.replace(search, size=size, failed_checks=[])
        point, notes = most_probable_inputs(climber, found.modes, draws[np.argsort(-weights)])

    fields = draw_fields(model, request, data, draws, weights, table)
    effective = fields["effective_sample_size"]
    checks = {
        f"they are worth only {effective:.0f} equally weighted ones; raise draws": effective < _LEAST_EFFECTIVE,
        "the posterior has more modes than the budget can sample; raise max_samples": proposal.unsampled > _UNSAMPLED,
    }
    failed_checks = search.failed_checks + [check for check, failed in checks.items() if failed]
    warnings = [*(f"the draws are unreliable: {check}" for check in failed_checks), *found.warnings, *notes]
    return fields | {"most_probable": point, "samples": climber.spent, "warnings": warnings}


def draw_fields(
    model: Model, request: PosteriorRequest, data: Data, draws: Floats, weights: Floats, outputs: Floats
) -> dict[str, Any]:
    """Those that weighted draws give. `outputs` holds the target there if it is an output, and else has no columns."""
    space, (names, inputs) = model.space, columns_of(model, request)
    targets, table = [name.label(space) for name in names] or inputs, _inputs(space, data.parameters, draws)
    labels = [name.name for name in names if name.entry is None]
    values = outputs if labels else table[:, [inputs.index(label) for label in targets]]
    mean = values[0] + weights @ (values - values[0])
    spread = np.sqrt(weights)[:, None] * (values - mean)
    return {
        "parameters": space.unpack(data.parameters),
        "likelihood": likelihood_of(data),
        "targets": targets,
        "estimated_mean": mean.tolist(),
        "estimated_covariance": (spread.T @ spread).tolist(),
        "columns": inputs + [f"outputs.{label}" if label in inputs else label for label in labels],
        "draws": np.hstack([table, outputs]).tolist(),
        "weights": weights.tolist(),
        "effective_sample_size": 1 / float(weights @ weights),
    }


def _sample(search: Search, proposal: Proposal, key: Key, count: int) -> Pilot:
    """At most `count` draws, as many from each transport, weighted on the whole basis."""
    posterior, transports = search.posterior, proposal.integrand.transports
    points = streams.sobol(key, count // len(transports), posterior.dimension)
    sample = run_pilot(posterior, transports, points, max(posterior.model.sizes))
    if not sample.efficiency:
        raise QueryError(f"draws: none of {count} draws is possible under these data; ask for more", "draws", count)
    return sample


def _inputs(space: Space, parameters: Floats, draws: Floats) -> Floats:
    values = space.values(parameters, draws)
    return np.hstack([np.broadcast_to(values[name], (len(draws), space.widths[name])) for name in space.inputs])


def most_probable_inputs(
    explorer: Explorer, modes: Linearised, sample: Floats
) -> tuple[dict[str, float | list[float]] | None, list[str]]:
    """The inputs by name, and warnings. `sample` has its heaviest draws first."""
    space, parameters = explorer.posterior.model.space, explorer.posterior.data.parameters
    if space.discrete:
        return None, [f"there is no most probable point: the discrete input {space.discrete[0]} has no density"]
    row = _inputs(space, parameters, most_probable(explorer, modes, sample[:_CANDIDATES]))[0].tolist()
    point = {
        name: row[span] if space.widths[name] > 1 else row[span.start] for name, span in space.input_columns.items()
    }
    return point, ["the search for the most probable point ran out of budget; raise max_samples"] * bool(
        explorer.failed_checks
    )
