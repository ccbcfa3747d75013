"""Makes the model that a spec describes, whatever its kind."""

from dataclasses import replace

from rbcv_offline.bank.undefined import with_threshold
from rbcv_offline.context import BuildContext
from rbcv_offline.inference.likelihood import tabulate
from rbcv_offline.inference.synthetic import check_inference
from rbcv_offline.prepared import PreparedModel
from rbcv_offline.spec.reading import LoadedSpec


def make_model(loaded: LoadedSpec, context: BuildContext, *, estimate_error: bool = True) -> PreparedModel:
    spec = loaded.spec
    prepared = with_threshold(spec.model.prepare(loaded, context, estimate_error=estimate_error))
    if spec.inference is None:
        return prepared
    check_inference(prepared.model, spec.inference)
    if spec.inference.likelihood is None:
        return prepared
    sampled, context = prepared.sampling(context)
    return replace(prepared, likelihood=tabulate(sampled, spec.inference.likelihood, context))
