"""The parameters that flows share, as Prefect's form shows them."""

from typing import Annotated, Any, Literal

from pydantic import WithJsonSchema

# The form asks for a path alone. A program that calls a flow may also pass the study's keys.
StudyFile = Annotated[str | dict[str, Any], WithJsonSchema({"type": "string"})]
Over = Literal["data", "dynamics"]
