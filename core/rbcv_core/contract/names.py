"""The choices that a request offers. The command line's help lists them, so this imports no pydantic."""

from typing import Literal

MomentName = Literal["mean", "variance", "std"]
RiskName = Literal["probability", "quantile", "cvar"]
StatisticName = Literal[MomentName, RiskName]
Tail = Literal["upper", "lower"]
Guarantee = Literal["calibrated", "proved"]  # that a request asks for
Promise = Literal[Guarantee, "emulated"]  # that an answer gives
