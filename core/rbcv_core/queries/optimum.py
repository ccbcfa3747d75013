"""The parameters that minimise or maximise a statistic, subject to limits on others."""

from typing import TYPE_CHECKING, Any

from rbcv_core.contract.optima import Optimum, OptimumRequest
from rbcv_core.queries.kind import QueryKind

if TYPE_CHECKING:
    from rbcv_core.answering import Answerer


def answer(model: "Answerer", request: OptimumRequest) -> Optimum:
    """The parameters that minimise or maximise a statistic, subject to limits on others.

    The point is the best found from several starts, and is not proved to be global. The objective and the constraints
    are answered there afresh, and a constraint counts as met only if its whole interval meets it.
    """
    from rbcv_core.answering.optima import find_optimum

    return find_optimum(model, request)


def example(model: "Answerer") -> dict[str, Any] | None:
    scalars = [name for name in model.space.parameter_columns if model.space.parameters[name].size == 1]
    if not scalars:
        return None
    others = {name: value for name, value in model.space.typical_parameters.items() if name != scalars[0]}
    return {"minimise": {"output": model.bundle.model.output_named(None)}, "over": scalars[:1], "parameters": others}


KIND = QueryKind("optimum", OptimumRequest, Optimum, answer, example, searches=lambda _: True)
