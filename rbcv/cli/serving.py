"""rbcv serve, rbcv demo."""

import json
from typing import Annotated

from typer import Option

from rbcv.cli import building, options

Host = Annotated[str | None, Option(help="The address to listen on. [default: 127.0.0.1]")]
Port = Annotated[int | None, Option(help="[default: 8000]")]


def serve(
    store: options.Store = None,
    host: Host = None,
    port: Port = None,
    workers: Annotated[int | None, Option(help="Processes. [default: 1]")] = None,
    allow_code: Annotated[bool, Option("--allow-code", help="Also load python and umbridge models.")] = False,
) -> None:
    """Serve the store over HTTP. Each flag is also a variable: --port is RBCV_PORT."""
    from rbcv_app import server
    from rbcv_app.settings import read_settings

    server.serve(read_settings(store=store, host=host, port=port, workers=workers, allow_code=allow_code or None))


def demo(store: options.Store = None, host: Host = None, port: Port = None, jobs: options.Jobs = None) -> None:
    """Build the packaged examples that are missing, then serve."""
    from rbcv_app import server
    from rbcv_app.settings import read_settings
    from rbcv_core.answering import Answerer
    from rbcv_core.storage.store import Store
    from rbcv_offline.examples import example_names, example_path

    settings = read_settings(store=store, host=host, port=port)
    server.require_free_port(settings)
    opened = Store(settings.store)
    for name in example_names():
        if not opened.versions(name):
            print(f"Building {name}", flush=True)
            building.build(str(example_path(name)), settings.store, jobs=jobs)

    name = example_names()[0]
    version = opened.resolve(name)
    body = json.dumps({"parameters": Answerer(opened.read(name, version), version).space.typical_parameters})
    url = f"http://{settings.host}:{settings.port}"
    print(f"\nOpen {url}/docs, or try:\n\n  curl {url}/v1/models/{name}/expectation -d '{body}'\n", flush=True)
    server.serve(settings)
