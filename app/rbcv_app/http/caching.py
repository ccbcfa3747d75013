"""Conditional GET."""

import hashlib

from fastapi import Request, Response


def entity_tag(*parts: str | bytes) -> str:
    joined = b"\0".join(part.encode() if isinstance(part, str) else part for part in parts)
    return f'"{hashlib.blake2b(joined, digest_size=16).hexdigest()}"'


def validators(tag: str) -> dict[str, str]:
    """A new version may come at any time, so a copy must be checked before each use."""
    return {"ETag": tag, "Cache-Control": "no-cache", "Vary": "Accept"}


def not_modified(request: Request, tag: str) -> Response | None:
    # A proxy that compresses replies marks their tags as weak.
    known = {part.strip().removeprefix("W/") for part in request.headers.get("if-none-match", "").split(",")}
    return Response(status_code=304, headers=validators(tag)) if tag in known or "*" in known else None
