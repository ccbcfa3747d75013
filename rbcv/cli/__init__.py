"""The command line. Commands import what they need when they run, so that `rbcv --help` is quick."""

import io
import sys
from typing import Annotated

import typer

import rbcv
from rbcv.cli import building, checking, inferring, optimising, querying, sensitivities, serving, specs, surfaces
from rbcv.cli.output import echo, reserve
from rbcv_core.errors import RbcvError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)

app.command()(serving.demo)
app.command()(specs.check)
app.command()(building.build)
app.command()(serving.serve)
app.command("list")(querying.list_models)
app.command()(querying.query)
app.command()(surfaces.surface)
app.command()(surfaces.field)
app.command()(surfaces.distribution)
app.command()(sensitivities.sensitivity)
app.command()(inferring.mmse)
app.command()(inferring.posterior)
app.command()(optimising.optimum)
app.command()(checking.verify)
app.command()(checking.report)
app.command()(building.example)
app.command()(specs.schema)


def _print_version(asked: bool) -> None:
    if asked:
        echo(rbcv.__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print rbcv's version.")] = False,
) -> None:
    """Certified expectations and Bayesian estimates of simulation outputs, in real time."""


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # A terminal's encoding may lack a letter of a name.
        sys.stdout.reconfigure(errors="backslashreplace")
    # Typer prints the help itself, and a service keeps standard error for its log.
    if sys.argv[1:] and "--help" not in sys.argv and sys.argv[1] not in ("serve", "demo"):
        reserve()
    try:
        app(prog_name="rbcv")
    except (RbcvError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(1)
