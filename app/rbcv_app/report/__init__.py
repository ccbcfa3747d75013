"""One self-contained HTML page about a bundle."""

import json
from dataclasses import asdict
from pathlib import Path
from string import Template

from rbcv_app.assets import STATIC, plotly_script
from rbcv_app.report.costs import measure_costs
from rbcv_core.answering import Answerer
from rbcv_core.contract.catalogue import ModelInfo

_FOLDER = Path(__file__).parent


def report_page(answerer: Answerer, info: ModelInfo) -> str:
    data = {"info": info.model_dump(mode="json"), "costs": [asdict(cost) for cost in measure_costs(answerer)]}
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
