"""The choices that a request offers. The command line's help lists them, so this imports no pydantic."""

from typing import Literal

StatisticName = Literal["mean", "variance", "std"]
Guarantee = Literal["calibrated", "proved"]
