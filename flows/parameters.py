"""The parameters that flows share. Each shows as one field in Prefect's form, where a union would be tabs."""

from typing import Annotated, Any, Literal

from pydantic import WithJsonSchema

# A program may also pass the study's keys.
StudyFile = Annotated[str | dict[str, Any], WithJsonSchema({"type": "string"})]
Lookback = Annotated[int | None, WithJsonSchema({"type": "integer", "minimum": 1})]
Lookbacks = Annotated[
    list[int] | None, WithJsonSchema({"type": "array", "items": {"type": "integer", "minimum": 1}})
]
Texts = Annotated[list[str] | None, WithJsonSchema({"type": "array", "items": {"type": "string"}})]
Over = Literal["data", "dynamics"]
