"""The spec's keys as a JSON Schema, with which an editor completes and checks a TOML file."""

import itertools
import json
import re
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema

from rbcv_core.contract.inputs import SCIPY, RandomInput, Truncation
from rbcv_offline.spec.schema import Spec

_DRAFT = "http://json-schema.org/draft-07/schema#"  # Editors of TOML know no later one.
_LIMITS = {"ge": "minimum", "le": "maximum", "gt": "exclusiveMinimum", "lt": "exclusiveMaximum"}


def _any_case(word: str) -> str:
    return "".join(f"[{c.lower()}{c.upper()}]" if c.isalpha() else re.escape(c) for c in word)


class _ForToml(GenerateJsonSchema):
    def nullable_schema(self, schema: core_schema.NullableSchema) -> JsonSchemaValue:
        """TOML has no null: a key is left out."""
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> JsonSchemaValue:
        """A table's defaults stand at its own keys."""
        found = super().default_schema(schema)
        if isinstance(found.get("default"), dict | None):
            found.pop("default", None)
        return found

    def literal_schema(self, schema: core_schema.LiteralSchema) -> JsonSchemaValue:
        """The list is what an editor offers, and the pattern takes the other letter cases."""
        words = schema["expected"]
        return {"type": "string", "anyOf": [{"enum": words}, {"pattern": f"^({'|'.join(map(_any_case, words))})$"}]}

    def tagged_union_schema(self, schema: core_schema.TaggedUnionSchema) -> JsonSchemaValue:
        """Without OpenAPI's `discriminator`."""
        return {"oneOf": super().tagged_union_schema(schema)["oneOf"]}

    def generate_inner(self, schema: Any) -> JsonSchemaValue:
        """A limit that follows a validator comes under pydantic's own name."""
        return {_LIMITS.get(key, key): value for key, value in super().generate_inner(schema).items()}

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def schema_text() -> str:
    schema = Spec.model_json_schema(schema_generator=_ForToml)
    # Only a scipy law has keys of its own.
    random = schema["$defs"][RandomInput.__name__]
    random["if"] = {"properties": {"law": {"pattern": f"^{_any_case(SCIPY)}"}}}
    random["else"] = {"properties": dict.fromkeys(random["properties"], True), "additionalProperties": False}
    for table, key in itertools.product((random, schema["$defs"][Truncation.__name__]), ("min", "max")):
        table["properties"][key]["anyOf"].append({"type": "null"})  # Taplo reads inf as null.
    return json.dumps({"$schema": _DRAFT, **schema, "title": "rbcv spec"}, indent=2) + "\n"
