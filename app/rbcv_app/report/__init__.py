"""One self-contained HTML page about a bundle."""

import json
from dataclasses import asdict
from pathlib import Path
from string import Template
from typing import Any

from rbcv_app.assets import STATIC, plotly_script
from rbcv_app.report.costs import output_cost, posterior_cost
from rbcv_app.report.predictions import held_out_predictions
from rbcv_core.answering import Answerer
from rbcv_core.answering.emulated import Emulated
from rbcv_core.contract.catalogue import ModelInfo

_FOLDER = Path(__file__).parent
_MOST_OUTPUTS = 6  # Each takes several queries and a section of the page.


def _measured(answerer: Answerer) -> dict[str, list[Any]]:
    """Of the first few outputs. The middle entry stands for an array."""
    bundle = answerer.bundle
    entries = [labels[len(labels) // 2] for labels in bundle.model.output_entries.values()][:_MOST_OUTPUTS]
    if isinstance(answerer, Emulated):
        return {"costs": [], "predictions": [asdict(held_out_predictions(answerer, entry)) for entry in entries]}
    costs = [output_cost(answerer, entry) for entry in entries]
    if bundle.posterior and bundle.example_mmse:
        costs.append(posterior_cost(answerer, bundle.example_mmse))
    return {"costs": list(map(asdict, costs)), "predictions": []}


def report_page(answerer: Answerer, info: ModelInfo) -> str:
    data = {"info": info.model_dump(mode="json"), **_measured(answerer)}
    files = {
        "theme": STATIC / "theme.css",
        "plotly": plotly_script(),
        "plots": STATIC / "plots.js",
        "report": _FOLDER / "report.js",
    }
    return Template((_FOLDER / "page.html").read_text(encoding="utf-8")).substitute(
        {name: path.read_text(encoding="utf-8") for name, path in files.items()},
        # With no "<" in it, a user's text cannot close the script element.
        data=json.dumps(data).replace("<", "\\u003c"),
    )
