"""rbcv list, rbcv query."""

from typing import Annotated

from typer import Option

import rbcv
from rbcv.cli import options
from rbcv.cli.output import echo

Gradient = Annotated[bool, Option("--gradient", help="Also give the derivatives in the parameters.")]


def list_models(store: options.Store = None, as_json: options.Json = False) -> None:
    """List the stored models."""
    from rbcv_core.answering import Answerer
    from rbcv_core.contract.catalogue import Catalogue, Unavailable
    from rbcv_core.storage.store import Store

    opened, found = Store(store), Catalogue(models=[], unavailable=[])
    for name in opened.names():
        versions = opened.versions(name)
        try:
            found.models.append(Answerer.of(opened.read(name, versions[-1]), versions[-1]).summary(versions))
        except rbcv.BundleError as error:
            found.unavailable.append(Unavailable(name=name, version=versions[-1], reason=str(error)))
    if as_json:
        echo(found.model_dump_json(indent=2))
        return
    if not opened.names():
        echo(f"No models in {opened.path}. Try: rbcv build fin")
    for model in found.models:
        ranges = [f"{key} in [{p.min:g}, {p.max:g}]" for key, p in model.parameters.items()]
        outputs = [key + f" ({output.size} entries)" * (output.size > 1) for key, output in model.outputs.items()]
        echo(f"{model.name} (version {model.version}, {model.kind}) {model.description}".strip())
        echo(f"  parameters: {', '.join(ranges) or 'none'}\n  outputs: {', '.join(outputs)}")
    for entry in found.unavailable:
        echo(f"UNREADABLE {entry.reason}")


def query(
    name: options.Name,
    settings: options.Settings = None,
    output: options.Output = None,
    statistic: options.Statistic = "mean",
    above: options.Above = None,
    below: options.Below = None,
    level: options.Level = None,
    tail: options.Tail = None,
    gradient: Gradient = False,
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
    """Estimate an output's mean, variance or standard deviation, or a probability, quantile or CVaR."""
    from rbcv_core.contract.display import describe

    asked = options.statistic(statistic, above, below, level, tail)
    asked |= {"output": output, "confidence": confidence, "guarantee": guarantee, "gradient": gradient, "runs": runs}
    answer = rbcv.load(name, store, version=version).expectation(
        options.parameters(settings), rel_tol=rel_tol, abs_tol=abs_tol, max_samples=max_samples, seed=seed, **asked
    )
    if as_json:
        echo(answer.model_dump_json(indent=2))
        return
    echo(*describe(answer), sep="\n")
