"""Makes the model of a `python` or `umbridge` spec, and tries it on a few samples."""

import inspect
import time
from contextlib import suppress
from pathlib import Path

from rbcv_core.contract.variables import MAX_ENTRIES
from rbcv_core.errors import BundleError, EvaluationError, SpecError, unknown
from rbcv_core.external.base import ExternalModel, Fingerprint
from rbcv_core.external.code import Code
from rbcv_core.external.python import BATCH_ROWS, PythonModel
from rbcv_core.external.rows import REPEATED_ROWS, check_rows
from rbcv_core.external.umbridge import UmbridgeModel
from rbcv_core.records import Floats
from rbcv_core.sampling.streams import Key, Stream
from rbcv_core.variables.space import Space
from rbcv_offline.designs import sample_set
from rbcv_offline.spec.kinds import PythonSpec, UmbridgeSpec

_PROBES = 3
_REACH = 5.5  # Standard deviations out to which rows are checked: a probability of 2e-8.
_TOLERANCE = (
    "If the difference is a solver's error, state how far a value may be from the exact one "
    "with model.rel_tol or model.abs_tol"
)


def check_evaluations(spec: PythonSpec | UmbridgeSpec) -> int:
    """How many evaluations `connect` takes."""
    if isinstance(spec, UmbridgeSpec):
        return 2 * _PROBES
    return 3 * _PROBES + spec.vectorised * (BATCH_ROWS + REPEATED_ROWS)


def connect(spec: PythonSpec | UmbridgeSpec, space: Space, folder: Path) -> tuple[PythonModel | UmbridgeModel, float]:
    """The model with its fingerprint, and the seconds that one evaluation takes."""
    model = _python(spec, space, folder) if isinstance(spec, PythonSpec) else _umbridge(spec, space)
    model = model.replaced(rel_tol=spec.rel_tol or 0.0, abs_tol=spec.abs_tol or 0.0)
    samples = sample_set(space, Key(0, Stream.VERIFY, stage=7), _PROBES)
    values = model.run(*samples)
    model.finite(values, tuple(model.by_label), *samples)

    start = time.perf_counter()
    _require_same(model, values, model.run(*samples))
    seconds = (time.perf_counter() - start) / _PROBES
    if model.batch_rows > 1:
        evidence, seconds = check_rows(model, _REACH)
        if evidence:
            raise SpecError(
                f"model.function: a row's value depends on the other rows of its batch: {evidence}. Look for a "
                "reduction without axis=1 (max, mean, sum, norm), a sort, shift or running sum along axis 0, x[0] for "
                f"x[:, 0], len(x), or state kept between calls; or set vectorised = false. {_TOLERANCE}"
            )
    if isinstance(spec, PythonSpec):
        # What a function keeps from its first call shows only in a fresh import that meets another sample first.
        with suppress(BundleError):  # Some compiled modules cannot be imported twice.
            Code.located(folder, spec.function)
        model = model.replaced()
        _require_same(model, values[::-1], model.run(samples.parameters[::-1], samples.draws[::-1]))
    return model.replaced(fingerprint=Fingerprint(**samples._asdict(), values=values)), seconds


def _require_same(model: ExternalModel, first: Floats, second: Floats) -> None:
    if gap := model.disagreement(first, second):
        raise SpecError(
            f"model: the same input gave two different results, a difference of {gap:.2g}. Declare every random number "
            f"under [random], and keep no state between calls. {_TOLERANCE}"
        )


def _array_sizes(spec: PythonSpec | UmbridgeSpec) -> dict[str, int]:
    sizes = {name: output.size for name, output in spec.outputs.items()}
    if (total := sum(sizes.values())) > MAX_ENTRIES:
        raise SpecError(f"model.outputs: may have {MAX_ENTRIES:,} entries in all, not {total:,}")
    return {name: size for name, size in sizes.items() if size > 1}


def _python(spec: PythonSpec, space: Space, folder: Path) -> PythonModel:
    try:
        code = Code.located(folder, spec.function)
    except BundleError as error:
        raise SpecError(f"model.function: {error}") from error.__cause__
    declared = inspect.signature(code.load()).parameters.values()
    names = list(space.widths)
    for argument in declared:
        variadic = argument.kind in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL)
        if argument.name not in names and argument.default is argument.empty and not variadic:
            complaint = unknown("parameter or input", argument.name, names)
            raise SpecError(f"model.function: {code.function} takes an {complaint}")
    if not any(argument.kind is argument.VAR_KEYWORD for argument in declared):
        taken = {argument.name for argument in declared}
        if ignored := [name for name in names if name not in taken and name not in space.prior_parameters]:
            raise SpecError(f"model.function: {code.function} has no argument {ignored[0]!r}, which the spec declares")
        names = [name for name in names if name in taken]
    return PythonModel(
        space=space,
        outputs=list(spec.outputs),
        array_sizes=_array_sizes(spec),
        code=code,
        arguments=names,
        vectorised=spec.vectorised,
        checked=True,
    )


def _umbridge(spec: UmbridgeSpec, space: Space) -> UmbridgeModel:
    model = UmbridgeModel(
        space=space,
        outputs=list(spec.outputs),
        array_sizes=_array_sizes(spec),
        inputs=[[str(entry) for entry in vector] for vector in spec.inputs],
        entries=[(output.vector, output.index) for output in spec.outputs.values()],
        **spec.model_dump(include={"url", "name", "config", "timeout", "retries", "concurrency"}),
    )
    sizes = [sum(part.width for part in vector) for vector in model.expressions]
    try:
        info = model.call("/Info")
        if info.get("protocolVersion") != 1:
            raise SpecError(f"model.url: the server speaks UM-Bridge {info.get('protocolVersion')}, not 1.0")
        if spec.name not in info.get("models", []):
            raise SpecError(f"model.name: {unknown('model', spec.name, map(str, info.get('models', [])))}")
        taken, given = model.call("/InputSizes").get("inputSizes"), model.call("/OutputSizes").get("outputSizes", [])
    except EvaluationError as error:
        raise SpecError(f"model.url: {spec.url}: {error}") from None
    if taken != sizes:
        raise SpecError(f"model.inputs: they make vectors of sizes {sizes}, but the server takes {taken}")
    for name, output in spec.outputs.items():
        if output.vector >= len(given) or output.index + output.size > given[output.vector]:
            raise SpecError(f"model.outputs.{name}: is outside the server's output vectors, of sizes {given}")
    return model
