"""A model behind a UM-Bridge server."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, JsonValue

from rbcv_core.contract.variables import Output
from rbcv_core.errors import EvaluationError, SpecError, unknown
from rbcv_core.external.umbridge import UmbridgeModel
from rbcv_core.validation import Count, Number, Positive
from rbcv_core.variables.space import Space
from rbcv_offline.external.budget import Defaults
from rbcv_offline.kinds.external import ExternalKind, array_sizes

Index = Annotated[int, Field(strict=True, ge=0)]


class UmbridgeOutput(Output):
    vector: Index = 0
    """Which of the server's output vectors, from 0."""
    index: Index = 0
    """The output's first entry in that vector, from 0."""


class UmbridgeKind(ExternalKind):
    kind: Literal["umbridge"]
    """A UM-Bridge server gives the outputs."""
    url: Annotated[str, Field(pattern=r"^https?://[^\s/]+\S*$")]
    """The server's address."""
    name: str = "forward"
    """The model's name on the server."""
    config: dict[str, JsonValue] = Field(default_factory=dict)
    """Passed to the server with each request."""
    inputs: Annotated[list[Annotated[list[Number | str], Field(min_length=1)]], Field(min_length=1)]
    """The server's input vectors, each a list of expressions."""
    outputs: Annotated[dict[str, UmbridgeOutput], Field(min_length=1)]
    """By name: where each lies in the server's output vectors."""
    timeout: Positive = 60.0
    """Seconds for one evaluation."""
    retries: Annotated[Index, Field(le=10)] = 2
    """Further tries after a timeout, a lost connection or overload."""
    concurrency: Annotated[Count, Field(le=100)] = 4
    """Requests in flight, for each process."""

    @property
    def defaults(self) -> Defaults:
        return Defaults(20_000, 5_000, 1024)

    def locate(self, space: Space, folder: Path) -> UmbridgeModel:
        model = UmbridgeModel(
            space=space,
            outputs=list(self.outputs),
            array_sizes=array_sizes(self.outputs),
            inputs=[[str(entry) for entry in vector] for vector in self.inputs],
            entries=[(output.vector, output.index) for output in self.outputs.values()],
            **self.model_dump(include={"url", "name", "config", "timeout", "retries", "concurrency"}),
        )
        sizes = [sum(part.width for part in vector) for vector in model.expressions]
        try:
            info = model.call("/Info")
            if info.get("protocolVersion") != 1:
                raise SpecError(f"model.url: the server speaks UM-Bridge {info.get('protocolVersion')}, not 1.0")
            if self.name not in info.get("models", []):
                raise SpecError(f"model.name: {unknown('model', self.name, map(str, info.get('models', [])))}")
            taken, given = (
                model.call("/InputSizes").get("inputSizes"),
                model.call("/OutputSizes").get("outputSizes", []),
            )
        except EvaluationError as error:
            raise SpecError(f"model.url: {self.url}: {error}") from None
        if taken != sizes:
            raise SpecError(f"model.inputs: they make vectors of sizes {sizes}, but the server takes {taken}")
        for name, output in self.outputs.items():
            if output.vector >= len(given) or output.index + output.size > given[output.vector]:
                raise SpecError(f"model.outputs.{name}: is outside the server's output vectors, of sizes {given}")
        return model
