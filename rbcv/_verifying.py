"""Checks a spec's intervals and bounds."""

from collections.abc import Mapping, Sequence
from typing import Any

from rbcv._building import build_context
from rbcv_core.contract.names import Guarantee, StatisticName
from rbcv_core.contract.verification import Verification
from rbcv_core.errors import RbcvError
from rbcv_offline.spec.reading import SpecSource, load_spec
from rbcv_offline.verification.study import Known, verify_spec


def verify(
    spec: SpecSource,
    *,
    rebuilds: int = 100,
    requests: Sequence[Mapping[str, Any]] | None = None,
    known: Known | None = None,
    solves: int = 100,
    guarantee: Guarantee = "calibrated",
    statistics: Sequence[StatisticName] | None = None,
    seed: int = 0,
    jobs: int | None = None,
    progress: bool = False,
) -> Verification:
    """Measure coverage over independent rebuilds, and check reduced bounds against `solves` full solves.

    `requests` are bodies as the service takes them, and may add the exact answer as `exact`. Without them a few are
    chosen for each of `statistics`, by default the mean and the variance. `known` takes a request and returns its exact
    answer, or None to have a reference computed by brute force. `guarantee` is for requests that name none; with
    "proved", the chosen moments are those of the outputs that have bounds.

    With `[emulator]` and no `requests`, each rebuild is asked at random parameters of its own. A model that runs code
    or calls out is then refused unless its `max_evaluations` covers the whole study.
    """
    if rebuilds < 1 or solves < 0:
        raise RbcvError(f"rebuilds must be at least 1 and solves at least 0, got {rebuilds} and {solves}")
    loaded = load_spec(spec)
    with build_context(seed, jobs, progress=progress) as context:
        return verify_spec(
            loaded,
            context,
            rebuilds=rebuilds,
            solves=solves,
            requests=requests,
            known=known,
            guarantee=guarantee,
            statistics=statistics,
        )
