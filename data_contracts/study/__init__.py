"""The keys of a study, and what their values must be."""

from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from qxflow._errors import StudyError
from qxflow.data_contracts.study.messages import explain
from qxflow.data_contracts.study.sections import Sections

Part = TypeVar("Part", bound=BaseModel)
# Changes to a study, by dotted key as `--set` takes them. None unsets a key.
Settings = dict[str, Any]


def checked(schema: type[Part], settings: Mapping[str, Any]) -> Part:
    """A part of a study on its own, for the calls that need none."""
    try:
        return schema.model_validate(settings)
    except ValidationError as error:
        raise StudyError(explain(error, schema)) from None


def settings_of(study: Sections) -> dict[str, Any]:
    """The study as plain JSON values, without the keys that are not set."""
    settings = study.model_dump(mode="json", exclude_none=True)
    if "uncertainty" not in study.projection.model_fields_set:  # its default depends on the model
        del settings["projection"]["uncertainty"]
    return settings
