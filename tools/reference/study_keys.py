"""The keys of a study, with the defaults and choices of their declarations."""

import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from qxflow.data_contracts.study.messages import as_toml, study_keys
from qxflow.planning.study import Study
from tools.reference.markdown import code_list, table

MEANINGS = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))
_HINTS = "data.sources."


def _parts(annotation: Any) -> Iterator[Any]:
    """Yield a type and all the types inside it."""
    yield annotation
    if get_origin(annotation) is not Literal:
        for inner in get_args(annotation)[: 1 if get_origin(annotation) is Annotated else None]:
            yield from _parts(inner)


def field_of(key: str, schema: type[BaseModel] = Study) -> FieldInfo:
    name, _, rest = key.partition(".")
    field = schema.model_fields[name]
    if not rest:
        return field
    inner = (part for part in _parts(field.annotation) if isinstance(part, type) and not get_args(part))
    return field_of(rest, next(part for part in inner if issubclass(part, BaseModel)))


def _row(key: str) -> list[str]:
    field, meaning = field_of(key), MEANINGS[key]["meaning"]
    if field.is_required() and not key.endswith(".path"):
        default = "required"
    elif field.is_required() or field.default_factory or field.default in (None, ()):
        default = MEANINGS[key].get("default", "")
    else:
        default = f"`{as_toml(field.default)}`"
    parts = list(_parts(field.annotation))
    of_keys = [key for part in parts if get_origin(part) is dict for key in _parts(get_args(part)[0])]
    for part in dict.fromkeys(part for part in parts if get_origin(part) is Literal):
        title = "It may be a table with the keys" if part in of_keys else "Choices:"
        meaning += f" {title} {code_list(map(as_toml, get_args(part)))}."
    return [f"`{key}`", default, meaning]


def markdown(*sections: str) -> str:
    keys = [key for key in study_keys(Study) if "." in key or key == "name"]
    if odd := set(keys) ^ set(MEANINGS):
        raise SystemExit(
            f"tools/reference/study_keys.toml must describe each key, and no other: {sorted(odd)}"
        )

    def section_of(key: str) -> str:
        return _HINTS[:-1] if key.startswith(_HINTS) else key.partition(".")[0]

    return table(
        ["key", "default", "meaning"], (_row(key) for key in MEANINGS if section_of(key) in sections)
    )
