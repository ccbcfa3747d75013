"""The banks for probabilities and quantiles: one for each tail that the spec asks for."""

import functools

import numpy as np
from scipy import special

from rbcv_core.errors import BuildError, EvaluationError, QueryError, SpecError
from rbcv_core.estimation.integrands import OutputIntegrand
from rbcv_core.estimation.statistics import Mean
from rbcv_core.models.base import Model
from rbcv_core.records import Floats
from rbcv_core.risk.bank import RiskBank
from rbcv_core.risk.lines import LineIntegrand, find_frame, why_no_lines
from rbcv_core.risk.search import Meter, Side, Terrain
from rbcv_core.sampling.streams import Key, Stream
from rbcv_core.storage.bundle import OutputBank
from rbcv_offline.bank.family import Family
from rbcv_offline.bank.training import train_bank
from rbcv_offline.context import BuildContext
from rbcv_offline.designs import held_out_set, parameter_set
from rbcv_offline.spec.settings import RiskSettings

_SEARCH_RUNS = 1 << 20


def requested_tails(model: Model, settings: RiskSettings) -> list[tuple[str, int]]:
    """Each entry, with 1 for its upper tail or -1 for its lower."""
    try:
        named = (("above", settings.above, 1), ("below", settings.below, -1))
        tails = [(model.output_named(name, f"risk.{key}"), sign) for key, names, sign in named for name in names]
    except QueryError as error:
        raise SpecError(str(error)) from None
    return list(dict.fromkeys(tails))


def risk_banks(model: Model, means: list[OutputBank], settings: RiskSettings, context: BuildContext) -> list[RiskBank]:
    """For the entries that have a bank of `means`. A tail that lines cannot serve gets a note."""
    banks = []
    for entry, sign in requested_tails(model, settings):
        label = f"Bank for the {'upper' if sign > 0 else 'lower'} tail of {entry}"
        for size in (stored.bank.first.coarse for stored in means if entry in stored.positions):
            try:
                banks.append(_risk_bank(model, entry, sign, size, label, settings, context))
            except (BuildError, EvaluationError) as error:
                context.notes.append(f"{label}: there is none, so its queries search and sample directly: {error}")
    return banks


def _risk_bank(
    model: Model, entry: str, sign: int, size: int, label: str, settings: RiskSettings, context: BuildContext
) -> RiskBank:
    # A query with the bank makes no search, so nothing may appear between the parameters that the build tries.
    if reason := why_no_lines(model, entry):
        raise BuildError(reason)
    space, deepest = model.space, -float(special.ndtri(settings.rarest))
    typical = OutputIntegrand(model, (entry,), space.pack(space.typical_parameters))
    pivot = find_frame(typical, sign, size, tail=special.ndtr(-deepest / 2)).pivot

    def queries(rows: Floats, indices: Floats) -> list[LineIntegrand]:
        outputs = [OutputIntegrand(model, (entry,), row) for row in np.resize(rows, (len(indices), rows.shape[1]))]
        guesses = (find_frame(o, sign, size, tail=special.ndtr(-b)) for o, b in zip(outputs, indices, strict=True))
        frames = [find_frame(o, sign, size, guess.threshold) for o, guess in zip(outputs, guesses, strict=True)]
        if not all(np.isfinite(frame.distance) for frame in frames):
            raise BuildError("the output has no slope that leads to a design point")
        return [LineIntegrand(output, sign, frame, pivot) for output, frame in zip(outputs, frames, strict=True)]

    generator = context.key(Stream.TAILS).generator()
    training, held_out = (
        queries(design(space, context.key(Stream.TAILS, stage), count), deepest * generator.permutation(shares))
        for stage, design, count, shares in (
            (1, parameter_set, settings.training, np.linspace(-0.05, 1.05, settings.training).clip(0, 1)),
            (2, held_out_set, settings.held_out, np.linspace(0.01, 0.99, settings.held_out)),
        )
    )
    search = functools.partial(_one_region, context.key(Stream.TAILS, 3))
    jobs = [(query, True) for query in training] + [(query, False) for query in held_out]
    if not all(context.map(f"{label}: search", search, jobs)):
        raise BuildError("at some parameters the tail has several regions")
    trained = train_bank(Family(label, training, held_out, [Mean()]), settings, context)
    if not trained.bank.calibrations[Mean.name].all_use_controls:
        raise BuildError("on held-out queries the controls gave no trustworthy gain")
    sources = [training[source.query] for source in trained.sources]
    return RiskBank(
        entry=entry,
        sign=sign,
        farthest=max(query.frame.distance for query in training),
        pivot=pivot,
        frame_size=size,
        bank=trained.bank,
        sources=np.array([np.append(source.output.parameters, source.frame.threshold) for source in sources]),
    )


def _one_region(key: Key, job: tuple[LineIntegrand, bool]) -> bool:
    """Whether a search finds no part of the event that lies beside the lines."""
    (query, thrifty), size = job, max(job[0].model.sizes)
    terrain = Terrain(query.output, lambda values: values, size, key, Meter(_SEARCH_RUNS), thrifty)
    terrain.search(side := Side(query.sign, query.sign * query.frame.threshold, False))
    return query.frame.reaches(terrain.regions[side])
