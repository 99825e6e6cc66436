"""A study's errors and settings in plain words."""

import json
import re
from collections.abc import Mapping
from functools import cache
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from qxflow._errors import nearest, suggest


@cache
def _tables(schema: type[BaseModel], prefix: str = "") -> dict[str, list[str]]:
    """Each table of the study, by its dotted name, with its keys."""
    found = {prefix: list(schema.model_fields)}
    for name, field in schema.model_fields.items():
        pending = [field.annotation]
        while pending:
            annotation = pending.pop()
            pending += get_args(annotation)
            if isinstance(annotation, type) and issubclass(annotation, BaseModel):
                found |= _tables(annotation, f"{prefix}.{name}".lstrip("."))
    return found


def study_keys(schema: type[BaseModel]) -> list[str]:
    """Without the hints that every portfolio file takes."""
    tables = {table: keys for table, keys in _tables(schema).items() if "dates" not in keys}
    return [f"{table}.{key}".lstrip(".") for table, keys in tables.items() for key in keys]


def explain(error: ValidationError, schema: type[BaseModel]) -> str:
    lines: dict[str, str] = {}
    for problem in sorted(
        error.errors(), key=lambda problem: problem["type"] in ("dict_type", "string_type")
    ):
        # Pydantic puts the member of a union into the location; the user did not write that.
        parts = [str(part) for part in problem["loc"] if not isinstance(part, int) and "[" not in part]
        key = ".".join(parts)
        if any(known.startswith(key) for known in lines) and problem["type"] not in (
            "extra_forbidden",
            "missing",
        ):
            continue
        if problem["type"] == "extra_forbidden":
            lines[key] = f"{key} is not a study key. {_nearest_key(parts, schema)}"
        elif problem["type"] == "missing":
            lines[key] = f"{key} is required."
        elif problem["type"] in ("too_short", "string_too_short"):
            lines[key] = f"{key} must not be empty."
        elif problem["type"] == "value_error":
            lines[key] = f"{key}: {problem['msg'].removeprefix('Value error, ').removesuffix('.')}."
        else:
            message = problem["msg"].replace("Input should", "must").replace("a valid ", "a ")
            message = (
                "must be a table"
                if problem["type"] == "model_type"
                else message.replace("a integer", "an integer")
            )
            lines[key] = f"{key or 'The study'}: {message} (got {problem['input']!r})."
    return "\n".join(lines.values())


def _nearest_key(parts: list[str], schema: type[BaseModel]) -> str:
    *path, name = parts
    tables = _tables(schema)
    if path and name in tables:
        return f'A key such as {name}.KEY goes under [{name}], and is written there without "{name}.".'
    if homes := [table for table, keys in tables.items() if name in keys and "." not in table]:
        places = " or ".join(f"[{home}]" if home else "the top of the file" for home in homes)
        return f"It belongs under {places}."
    own = tables.get(".".join(path), [])
    elsewhere = {
        key: table for table, keys in reversed(tables.items()) for key in keys if table and "." not in table
    }
    if not nearest(name, own) and (far := nearest(name, elsewhere)):
        return f"Did you mean {far!r}, under [{elsewhere[far]}]?"
    return suggest(name, own)


def as_toml(value: Any) -> str:
    if isinstance(value, Mapping):
        keys = {
            key: key if re.fullmatch(r"[\w-]+", str(key), re.ASCII) else as_toml(str(key)) for key in value
        }
        pairs = (f"{keys[key]} = {as_toml(item)}" for key, item in value.items() if item is not None)
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(as_toml, value))}]"
    return json.dumps(value, ensure_ascii=False)


def in_words(settings: Mapping[str, Any]) -> str:
    """What to change in a study file. None removes a key."""
    lines = [f"{key} = {as_toml(value)}" for key, value in settings.items() if value is not None]
    gone = [key for key, value in settings.items() if value is None]
    steps = [f"{verb} {_joined(found)}" for verb, found in (("set", lines), ("remove", gone)) if found]
    return "; ".join(steps)


def _joined(items: list[str]) -> str:
    return f"{', '.join(items[:-1])} and {items[-1]}" if len(items) > 1 else items[0]
