"""What a row of the table of queries holds."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from pydantic import BaseModel, TypeAdapter

from rbcv_core.contract.requests import Options, StatisticOptions, option_types

if TYPE_CHECKING:
    from rbcv_core.answering import Answerer

Request = TypeVar("Request", bound=Options)
Reply = TypeVar("Reply", bound=BaseModel)


@dataclass(frozen=True)
class QueryKind(Generic[Request, Reply]):
    name: str
    """Of the route and of the Python method."""
    request: type[Request]
    reply: Any
    """The class of the answer, or a union of classes. If it has `to_csv`, the routes offer CSV."""
    function: Callable[["Answerer", Request], Reply]
    """Its docstring describes the route."""
    example: Callable[["Answerer"], dict[str, Any] | None]
    """A body that runs on the given model, for the OpenAPI page; None if the model offers no such query."""
    get: bool = False
    """A query string can say the request, so it is also served by GET, with an ETag."""
    upload: bool = False
    """The request's `observations` may come as a file in a form."""
    size: Callable[[Request], int] = lambda _: 1
    """The work, in single queries. The service picks a lane by it."""
    searches: Callable[[Request], bool] = lambda asked: isinstance(asked, StatisticOptions) and asked.is_risk
    """Whether each of those searches a tail, which takes as long as hundreds of means."""
    warm_up: Callable[["Answerer"], Iterable[Request]] = lambda _: ()
    """Requests that fill the caches of a model before it is served."""

    @cached_property
    def csv(self) -> bool:
        return hasattr(self.reply, "to_csv")

    @cached_property
    def gridded(self) -> bool:
        """The request has `axes`, which a query string gives as `axis`, once for each."""
        return "axes" in self.request.model_fields

    @cached_property
    def options(self) -> dict[str, str]:
        """The keys of a query string, other than parameters, with their JSON types."""
        return option_types(self.request) | dict.fromkeys(["format"] * self.csv + ["axis"] * self.gridded, "string")

    @cached_property
    def reader(self) -> TypeAdapter[Reply]:
        return TypeAdapter(self.reply)

    def ask(self, model: "Answerer", request: Request) -> Reply:
        return model.run(self.function, request)
