"""Brings the manifest of an older bundle up to date. Each step raises the format by one."""

from collections.abc import Callable
from typing import Any

Manifest = dict[str, Any]


def _from_1(manifest: Manifest) -> None:
    """Each output had a bank of its own, with single numbers where there is now one for each entry."""
    for stored in [*manifest["banks"].values(), *filter(None, [manifest.get("posterior")])]:
        bank = stored["bank"]
        bank["pseudo_inverse"], widest_range = bank.pop("solver"), bank.pop("reach")
        bank["controls"]["coordinates"] = bank["controls"].pop("anchors")
        for calibration in bank["calibrations"].values():
            calibration |= {"widest_range": widest_range, "heavy_tailed": calibration["residual"] is None}
            calibration["residual"] = calibration["residual"] or {"factors": [1.0] * 4}
            for key in ("use_controls", "heavy_tailed", "worst_residual", "worst_skewness", "widest_range"):
                calibration[key] = [calibration[key]]
    manifest["banks"] = [
        stored | {"entries": [output], "source_entries": [[output]] * len(stored["bank"]["controls"]["picks"])}
        for output, stored in manifest["banks"].items()
    ]


_STEPS: dict[int, Callable[[Manifest], None]] = {1: _from_1}


def migrate(manifest: Manifest, version: int) -> None:
    """In place, from the format `version`."""
    for step in range(version, len(_STEPS) + 1):
        _STEPS[step](manifest)
