"""rbcv serve, rbcv demo."""

import json
from typing import Annotated

from typer import Option

from rbcv.cli import building, options
from rbcv.cli.output import echo

Host = Annotated[str | None, Option(help="The address to listen on. [default: 127.0.0.1]")]
Port = Annotated[int | None, Option(help="[default: 8000]")]


def serve(
    store: options.Store = None,
    host: Host = None,
    port: Port = None,
    workers: Annotated[int | None, Option(help="Processes. [default: 1]")] = None,
    allow_code: Annotated[
        bool | None, Option("--allow-code", help="Also load models that run code or call out.")
    ] = None,
    api_keys: Annotated[str | None, Option(help="Keys that callers must show, separated by commas.")] = None,
    cors_origins: Annotated[str | None, Option(help="Origins that browsers may call from, or *.")] = None,
    deadline: Annotated[float | None, Option(help="Seconds that one request may take. [default: 60]")] = None,
    queue: Annotated[int | None, Option(help="Requests of each kind that may wait. [default: 128]")] = None,
    max_body_bytes: Annotated[int | None, Option(help="[default: 8388608]")] = None,
    cache_bytes: Annotated[int | None, Option(help="For the answers to GET. [default: 33554432]")] = None,
    poll_seconds: Annotated[float | None, Option(help="Between looks at the store. [default: 1]")] = None,
    access_log: Annotated[bool | None, Option("--access-log/--no-access-log", help="Log each request.")] = None,
) -> None:
    """Serve the store over HTTP. Each flag is also a variable: --api-keys is RBCV_API_KEYS."""
    flags = dict(locals())
    from rbcv_app import server
    from rbcv_app.settings import read_settings

    server.serve(read_settings(**flags))


def demo(
    store: options.Store = None,
    host: Host = None,
    port: Port = None,
    jobs: options.Jobs = None,
    no_serve: Annotated[bool, Option("--no-serve", help="Only build.")] = False,
) -> None:
    """Build the packaged examples that are missing, then serve."""
    from rbcv_app import server
    from rbcv_app.settings import read_settings
    from rbcv_core.answering import Answerer
    from rbcv_core.storage.store import Store
    from rbcv_offline.examples import INTRODUCTORY, example_names, example_path

    settings = read_settings(store=store, host=host, port=port)
    if not no_serve:
        server.require_free_port(settings)
    opened = Store(settings.store)
    for name in example_names():
        if not opened.versions(name):
            echo(f"Building {name}")
            building.build(str(example_path(name)), settings.store, jobs=jobs)
    if no_serve:
        return

    name = INTRODUCTORY
    version = opened.resolve(name)
    body = json.dumps({"parameters": Answerer(opened.read(name, version), version).space.typical_parameters})
    url = f"http://{settings.host}:{settings.port}"
    echo(f"\nOpen the dashboard at {url}/ or the API's page at {url}/docs, or try:\n")
    echo(f"  curl {url}/v1/models/{name}/expectation -d '{body}'\n")
    server.serve(settings)
