"""The bank for posterior means, trained on synthetic queries."""

from rbcv_core.answering.posteriors import pilot_draws
from rbcv_core.contract.catalogue import BankHistory
from rbcv_core.contract.requests import MAX_SAMPLES
from rbcv_core.errors import BuildError
from rbcv_core.estimation.statistics import PosteriorMean
from rbcv_core.inference.explorer import NEGLIGIBLE
from rbcv_core.inference.integrand import LINEAR_COORDINATES, PosteriorSource
from rbcv_core.inference.kernel_table import KernelTable
from rbcv_core.inference.posterior import Posterior, Target
from rbcv_core.inference.proposal import fit_single
from rbcv_core.inference.question import read_data, read_targets
from rbcv_core.inference.search import Search
from rbcv_core.models.base import Model
from rbcv_core.sampling.streams import Stream
from rbcv_core.storage.bundle import PosteriorBank
from rbcv_offline.bank.family import Family
from rbcv_offline.bank.training import train_bank
from rbcv_offline.context import BuildContext
from rbcv_offline.designs import held_out_set, parameter_set
from rbcv_offline.inference.synthetic import synthetic_request
from rbcv_offline.spec.inference import InferenceSettings

# The weight's error matters only through the small scaled mean, and the second moment carries no interval.
_IMPORTANCE = (0.1, 1.0, 0.05)
_LEAST_QUERIES = 4
# The greedy favours the wildest queries, and one rare huge weight would spoil a control's mean. Capped, it is as valid.
_LARGEST_CONTROL_LOG, _LARGEST_CONTROL = 1.0, 16.0


def posterior_bank(
    model: Model, table: KernelTable | None, settings: InferenceSettings, sizes: tuple[int, int], context: BuildContext
) -> tuple[PosteriorBank, BankHistory]:
    """Only queries that one transport serves are used: the others never use the bank either.

    `sizes` are the outputs' own coarse and fine sizes, which any output may need as a target.
    """
    size = sizes[0]
    space, points = model.space, pilot_draws(context.seed, model.space.dimension)

    def sources(label: str, stream: Stream, count: int) -> list[PosteriorSource]:
        rows = (parameter_set if stream is Stream.TRAINING else held_out_set)(space, context.key(stream, 1), count)

        def source(index: int) -> PosteriorSource | None:
            generator = context.key(stream, 2, index).generator()
            request = synthetic_request(model, settings, rows[[index % len(rows)]], size, generator, index + 1)
            data, name = read_data(model, table, request)[0], read_targets(model, request.target)[0]
            search = Search(Posterior(model, table, data), size, MAX_SAMPLES)
            # A control is valid whether or not it covers its posterior, so no cross-check is paid for.
            modes = search.first_look(context.key(Stream.SEARCH))[0].within(NEGLIGIBLE).at
            found = fit_single(search, modes, Target(model, data.parameters, name), points)
            if found is None:
                return None
            integrand = found.integrand
            return PosteriorSource(data=data, target=name, transport=integrand.transports[0], scaling=integrand.scaling)

        found = [source for source in context.map(f"Posteriors: {label}", source, range(count)) if source]
        if len(found) < min(_LEAST_QUERIES, count):
            raise BuildError(f"only {len(found)} of {count} synthetic posteriors are near enough to a Gaussian")
        return found

    training = [
        source.replaced(scaling=source.scaling.replaced(largest_log=_LARGEST_CONTROL_LOG))
        for source in sources("training queries", Stream.TRAINING, settings.bank.training)
    ]
    held_out = sources("held-out queries", Stream.HELD_OUT, settings.bank.held_out)
    family = Family(
        "Bank for posteriors",
        [source.integrand(model, table) for source in training],
        [source.integrand(model, table) for source in held_out],
        [PosteriorMean()],
        _IMPORTANCE,
        min(LINEAR_COORDINATES, space.dimension),
        sizes,
        _LARGEST_CONTROL,
    )
    trained = train_bank(family, settings.bank, context)
    picked = [training[source.query] for source in trained.sources]
    targets = sorted({source.target.name for source in held_out})
    return PosteriorBank(bank=trained.bank, sources=picked, targets=targets, search_size=size), trained.history
