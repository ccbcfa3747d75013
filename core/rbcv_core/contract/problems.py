"""RFC 9457 problem documents."""

from pydantic import JsonValue

from rbcv_core.contract.answers import Reply

MEDIA_TYPE = "application/problem+json"


class Problem(Reply):
    type: str
    """`urn:rbcv:` and a stable name for the kind of problem."""
    title: str
    status: int
    detail: str
    field: str | None = None
    """The part of the request that is at fault."""
    value: JsonValue = None
    allowed: str | None = None
