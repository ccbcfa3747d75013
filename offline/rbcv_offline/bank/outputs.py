"""The bank for one output's mean and variance."""

from rbcv_core.contract.catalogue import BankHistory
from rbcv_core.estimation.integrands import OutputIntegrand
from rbcv_core.estimation.statistics import Mean, Variance
from rbcv_core.models.base import Model
from rbcv_core.sampling.streams import Stream
from rbcv_core.storage.bundle import OutputBank
from rbcv_offline.bank.training import Family, train_bank
from rbcv_offline.context import BuildContext
from rbcv_offline.designs import held_out_set, parameter_grid, parameter_set
from rbcv_offline.spec.settings import BankSettings


def output_bank(
    model: Model, output: str, settings: BankSettings, context: BuildContext
) -> tuple[OutputBank, BankHistory]:
    space = model.space
    if model.shape((output,)) == "jumping":
        # Between two controls' jumps lies a sliver that a small sample misses, and then it sees no residual at all.
        settings = settings.model_copy(update={"max_controls": 0})
    if settings.grid:
        training = parameter_grid(space, settings.grid)
    else:
        training = parameter_set(space, context.key(Stream.TRAINING), settings.training)
    held_out = held_out_set(space, context.key(Stream.HELD_OUT), settings.held_out)
    family = Family(
        f"Bank for {output}",
        [OutputIntegrand(model, output, row) for row in training],
        [OutputIntegrand(model, output, row) for row in held_out],
        [Mean(), Variance()],
    )
    trained = train_bank(family, settings, context)
    return OutputBank(bank=trained.bank, sources=training[trained.sources]), trained.history
