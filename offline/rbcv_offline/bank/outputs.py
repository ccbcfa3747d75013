"""The banks for the outputs' means and variances."""

from typing import NamedTuple

from rbcv_core.contract.catalogue import BankHistory
from rbcv_core.estimation.integrands import OutputIntegrand
from rbcv_core.estimation.statistics import STATISTICS
from rbcv_core.models.base import Entries, Model
from rbcv_core.records import Flags, Floats
from rbcv_core.sampling.streams import Stream
from rbcv_core.storage.bundle import OutputBank
from rbcv_core.variables.space import Space
from rbcv_offline.bank.family import Family
from rbcv_offline.bank.training import TrainedBank, train_bank
from rbcv_offline.context import BuildContext
from rbcv_offline.designs import held_out_set, parameter_grid, parameter_set
from rbcv_offline.spec.settings import BankSettings

_FEW_OUTPUTS = 4  # So many outputs of a cheap model each get a bank, which is smaller and so quicker to query.


def families(model: Model) -> list[Entries]:
    """The entries that share a bank: all, if runs are dear; else those with the same inputs, if they are many."""
    if not model.cheap:
        return [tuple(model.by_label)]
    alike: dict[tuple[bytes, bool], list[Entries]] = {}
    for entries in model.output_entries.values():
        alike.setdefault((model.columns(entries).tobytes(), model.shape(entries) == "jumping"), []).append(entries)
    return [
        family
        for outputs in alike.values()
        for family in (outputs if len(outputs) <= _FEW_OUTPUTS else [sum(outputs, ())])
    ]


class PlainBank(NamedTuple):
    stored: OutputBank
    history: BankHistory
    flat: Flags  # as `TrainedBank.flat`
    most_runs: int


def parameter_sets(space: Space, settings: BankSettings, context: BuildContext) -> tuple[Floats, Floats]:
    """The training values, and the held-out ones."""
    if settings.grid:
        training = parameter_grid(space, settings.grid)
    else:
        training = parameter_set(space, context.key(Stream.TRAINING), settings.training)
    return training, held_out_set(space, context.key(Stream.HELD_OUT), settings.held_out)


def stored_bank(entries: Entries, training: Floats, trained: TrainedBank) -> OutputBank:
    return OutputBank(
        entries=list(entries),
        bank=trained.bank,
        sources=training[[source.query for source in trained.sources]],
        source_entries=[[entries[case] for case in source.cases] for source in trained.sources],
    )


def output_bank(model: Model, entries: Entries, settings: BankSettings, context: BuildContext) -> PlainBank:
    first, *others = dict.fromkeys(model.by_label[entry].output for entry in entries)
    if model.shape(entries) == "jumping":
        # Between two controls' jumps lies a sliver that a small sample misses, and then it sees no residual at all.
        settings = settings.model_copy(update={"max_controls": 0})
    (training, held_out), columns = parameter_sets(model.space, settings, context), model.columns(entries)
    family = Family(
        f"Bank for {first}{f' and {len(others)} more' * bool(others)}",
        [OutputIntegrand(model, entries, row, columns) for row in training],
        [OutputIntegrand(model, entries, row, columns) for row in held_out],
        [statistic for name, statistic in STATISTICS.items() if name == statistic.name],
    )
    trained = train_bank(family, settings, context)
    return PlainBank(stored_bank(entries, training, trained), trained.history, trained.flat, trained.most_runs)
