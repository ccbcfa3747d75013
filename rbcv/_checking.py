"""Checks a spec without building it."""

from collections.abc import Mapping
from typing import Any

from rbcv._methods import _plain
from rbcv_core.contract.marginals import Check
from rbcv_core.contract.requests import ExpectationRequest, read_request
from rbcv_offline.checking import check_spec
from rbcv_offline.spec.reading import SpecSource, load_spec


def check(spec: SpecSource, parameters: Mapping[str, Any] | None = None) -> Check:
    """Read a spec and its files, describe its inputs, and run the model once, with every input at its median.

    A parameter that is left out takes its default, or else the middle of its range. A bad spec raises `SpecError`;
    a run that fails is told in `failure`. Like `build`, it runs the code or calls the server that the spec names.
    """
    request = read_request(ExpectationRequest, _plain({"parameters": {} if parameters is None else parameters}))
    return check_spec(load_spec(spec), request.parameters)
