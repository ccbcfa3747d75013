"""rbcv build, rbcv example."""

from typing import Annotated

from typer import Argument, Option

import rbcv
from rbcv.cli import options
from rbcv.cli.output import echo


def build(
    spec: options.Spec,
    store: options.Store = None,
    seed: options.BuildSeed = 0,
    jobs: options.Jobs = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler to build on.")] = None,
    forecast: Annotated[bool, Option("--forecast", help="Only say what the build would cost.")] = False,
) -> None:
    """Build a model and store it as a new version. An interrupted build resumes when it is run again."""
    if forecast:
        from rbcv_offline.spec.reading import load_spec

        loaded = load_spec(spec)
        echo(loaded.spec.model.forecast(loaded))
        return
    info = rbcv.build(spec, store, seed=seed, jobs=jobs, scheduler=scheduler, progress=True).info
    record = info.build
    lines = [f"The reduced basis {record.basis.stopped}."] if record.basis else []
    sharing: dict[str, list[str]] = {}  # Outputs that share a bank have equal histories.
    for output, bank in record.banks.items():
        sharing.setdefault(bank.model_dump_json(), []).append(output)
    for outputs in sharing.values():
        named = ", ".join(outputs) if len(outputs) <= 3 else f"{outputs[0]} and {len(outputs) - 1} more"
        lines.append(f"The bank for {named} {record.banks[outputs[0]].stopped}.")
    echo(*dict.fromkeys([*record.notes, *lines]), sep="\n")
    echo(f"Built {info.name} version {info.version} in {record.seconds:.1f} s.")


def example(name: Annotated[str | None, Argument(help="Without it, list the examples.")] = None) -> None:
    """Print a packaged example's spec, to start your own from."""
    from rbcv_offline.examples import example_descriptions, example_path

    if name is not None:
        echo(example_path(name).read_text(encoding="utf-8"), end="")
        return
    for known, description in example_descriptions().items():
        echo(f"{known:18}{description}")
