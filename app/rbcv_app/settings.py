"""The service's settings. Each is a flag of `rbcv serve`, or a variable such as RBCV_PORT."""

from pathlib import Path
from typing import Any

from pydantic import Field, ValidationError
from pydantic_settings import BaseSettings, SettingsConfigDict

from rbcv_core.errors import RbcvError
from rbcv_core.validation import faults

ENV_PREFIX = "RBCV_"


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix=ENV_PREFIX, env_ignore_empty=True, frozen=True)

    store: Path = Path("models_store")
    host: str = "127.0.0.1"
    port: int = Field(8000, ge=0, le=65535)
    workers: int = Field(1, ge=1, le=256)
    allow_code: bool = False
    max_body_bytes: int = Field(8 << 20, ge=1024)


def read_settings(**flags: Any) -> Settings:
    """Flags that are not None win over the environment."""
    try:
        return Settings(**{name: value for name, value in flags.items() if value is not None})
    except ValidationError as error:
        name = str(error.errors()[0]["loc"][0])
        message = faults(error, {})[0].message
        raise RbcvError(f"--{name.replace('_', '-')} or {ENV_PREFIX}{name.upper()}: {message}") from None
