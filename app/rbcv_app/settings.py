"""The service's settings. Each is a flag of `rbcv serve`, or a variable such as RBCV_PORT."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, ValidationError
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from rbcv_core.errors import RbcvError
from rbcv_core.validation import faults

ENV_PREFIX = "RBCV_"
METRICS_FOLDER = "PROMETHEUS_MULTIPROC_DIR"


def _split(value: Any) -> Any:
    return tuple(word.strip() for word in value.split(",") if word.strip()) if isinstance(value, str) else value


Words = Annotated[tuple[str, ...], NoDecode, BeforeValidator(_split)]


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix=ENV_PREFIX, env_ignore_empty=True, frozen=True)

    store: Path = Path("models_store")
    host: str = "127.0.0.1"
    port: int = Field(8000, ge=0, le=65535)
    workers: int = Field(1, ge=1, le=256)
    allow_code: bool = False
    api_keys: Words = ()
    cors_origins: Words = ()
    deadline: float = Field(60, gt=0, le=86_400)
    queue: int = Field(128, ge=0)
    max_body_bytes: int = Field(8 << 20, ge=1024)
    cache_bytes: int = Field(32 << 20, ge=0)
    poll_seconds: float = Field(1, gt=0, le=86_400)
    access_log: bool = True

    def environment(self) -> dict[str, str]:
        """The variables that stand for these settings."""
        texts = {name: ",".join(value) if isinstance(value, tuple) else str(value) for name, value in self}
        return {f"{ENV_PREFIX}{name.upper()}": text for name, text in texts.items()}


def read_settings(**flags: Any) -> Settings:
    """Flags that are not None win over the environment."""
    try:
        return Settings(**{name: value for name, value in flags.items() if value is not None})
    except ValidationError as error:
        name = str(error.errors()[0]["loc"][0])
        message = faults(error, {})[0].message
        raise RbcvError(f"--{name.replace('_', '-')} or {ENV_PREFIX}{name.upper()}: {message}") from None
