"""Where the pages' files are."""

from importlib.resources import files
from pathlib import Path

STATIC = Path(__file__).parent / "static"


def plotly_script() -> Path:
    """plotly.js, from the installed package, so that no page needs the internet."""
    return Path(str(files("plotly") / "package_data" / "plotly.min.js"))
