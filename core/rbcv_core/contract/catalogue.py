"""How a stored model describes itself and its build."""

from typing import Annotated, Any

from pydantic import Field, WrapSerializer

from rbcv_core.contract.answers import Reply
from rbcv_core.contract.inputs import Correlation, RandomInput
from rbcv_core.contract.marginals import InputSummary
from rbcv_core.contract.posteriors import MmseRequest
from rbcv_core.contract.variables import Output, Parameter

# The first release's client refuses a request with any other key, and with it the whole description of a model.
_FIRST_KEYS = frozenset(
    {"confidence", "rel_tol", "abs_tol", "max_samples", "seed", "version"}
    | {"observations", "target", "parameters", "credible_probability", "density"}
)


def _without_later_defaults(dumped: dict[str, Any]) -> dict[str, Any]:
    fields = MmseRequest.model_fields
    return {key: value for key, value in dumped.items() if key in _FIRST_KEYS or value != fields[key].default}


_Example = Annotated[MmseRequest, WrapSerializer(lambda request, dump: _without_later_defaults(dump(request)))]


class BasisHistory(Reply):
    """The greedy's largest error bound at each basis size from 0, in the spec's measure."""

    training: list[float]
    fresh: list[float]
    tolerance: float
    enrichments: int
    """Basis vectors added because the check on fresh samples failed."""
    stopped: str


class Variances(Reply):
    """Over a set of queries, at each number of controls from 0."""

    largest: list[float]
    mean: list[float]
    smallest: list[float]


class BankHistory(Reply):
    """The residual variance, on the greedy's training queries and on held-out ones."""

    training: Variances
    fresh: Variances
    controls: int
    evaluations: int
    stopped: str


class EmulatorHistory(Reply):
    fitted_runs: list[int]
    """Growing shares of the runs that are not held out. The emulator is fitted to the last."""
    held_out_runs: int
    errors: dict[str, list[float]]
    """By output, for each of `fitted_runs`: the root mean square error on the held-out runs, over their spread."""
    terms: dict[str, int]
    max_confidence: float
    """The highest that an answer without `runs` can have."""


class BuildRecord(Reply):
    created: str
    """UTC, in ISO 8601."""
    rbcv_version: str
    seed: int
    seconds: float
    unknowns: int | None = None
    """Of the full system, for a reduced model."""
    truth_solve_seconds: float | None = None
    basis: BasisHistory | None = None
    banks: dict[str, BankHistory]
    """By output."""
    inference: BankHistory | None = None
    emulator: EmulatorHistory | None = None
    notes: list[str]


class ModelSummary(Reply):
    name: str
    version: int
    versions: list[int]
    description: str
    kind: str
    parameters: dict[str, Parameter]
    random: dict[str, RandomInput]
    outputs: dict[str, Output]


class SimulatedLikelihood(Reply):
    """The kernel estimate that observations without `noise_std` use."""

    output: str
    unknown: str
    samples: int
    bandwidth: float
    cutoff: float


class ModelInfo(ModelSummary):
    max_samples: int
    """The budget of a query that sets none."""
    cheap: bool = True
    """False if a run may be slow, as for a model that runs code or calls out."""
    simulated_likelihood: SimulatedLikelihood | None
    example_mmse: _Example | None
    """A request with synthetic observations."""
    build: BuildRecord
    correlations: list[Correlation] = Field(default_factory=list)
    typical_parameters: dict[str, float | list[float]] = Field(default_factory=dict)
    """Each parameter's default, or else the middle of its range."""
    marginals: dict[str, InputSummary] = Field(default_factory=dict)
    """Each input at `typical_parameters`. A vector whose entries differ has one for each: `z[0]`, `z[1]`."""


class Unavailable(Reply):
    """A stored version that cannot be served."""

    name: str
    version: int
    reason: str


class Catalogue(Reply):
    models: list[ModelSummary]
    unavailable: list[Unavailable]
