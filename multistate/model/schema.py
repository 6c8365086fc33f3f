"""Prints the model file's JSON Schema, which is kept in `multistate/model.schema.json`."""

import json
from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from multistate.model.spec import ModelSpec


class _Plain(GenerateJsonSchema):
    """TOML has no null, and a key's name is title enough."""

    def nullable_schema(self, schema: Any) -> Any:
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: Any) -> Any:
        found = super().default_schema(schema)
        return {key: x for key, x in found.items() if key != "default" or x not in (None, {}, [])}

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def schema() -> dict[str, Any]:
    """Which keys exist and what type each takes. Expressions are checked only on loading."""
    found = ModelSpec.model_json_schema(schema_generator=_Plain)
    return {"$schema": _Plain.schema_dialect, **found, "title": "A multistate model, format 1"}


if __name__ == "__main__":
    print(json.dumps(schema(), indent=1))
