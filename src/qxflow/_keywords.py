"""From the keywords of `fit`, `forecast` and `simulate` to a study's keys."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np

from qxflow._errors import StudyError, suggest
from qxflow.data_contracts.frames import is_frame
from qxflow.data_contracts.study import Settings
from qxflow.data_contracts.study.file import locate
from qxflow.data_contracts.study.sections import Sections

Span: TypeAlias = tuple[int, int] | Sequence[int]
Sex: TypeAlias = Literal["female", "male", "total"]
Processes: TypeAlias = str | Mapping[str, str]
Uncertainty: TypeAlias = Literal["process", "full", "historical"]
OF_THE_FIT, OF_THE_FUTURE = ("data", "model"), ("projection", "dynamics", "outputs", "review")


def settings_from(arguments: Mapping[str, Any], sections: Sequence[str]) -> Settings:
    """Give each keyword that is not None to the first of the sections that has a key of its name."""
    homes = {key: section for section in reversed(sections) for key in _keys_of(section)}
    settings: Settings = {}
    for key, value in arguments.items():
        if key in homes:
            settings |= {} if value is None else {f"{homes[key]}.{key}": _plain(key, value)}
        elif any(key in _keys_of(section) for section in OF_THE_FIT):
            raise StudyError(f"{key} changes the fit, so give it to qxflow.fit.")
        else:
            raise StudyError(f"There is no keyword {key!r}. {suggest(key, homes)}")
    return settings


def _keys_of(section: str) -> list[str]:
    return [key for key in type(Sections.model_fields[section].default).model_fields if key != "sources"]


def _plain(key: str, value: Any) -> Any:
    """NumPy's values become Python's, and a path keeps its meaning when the working folder changes."""
    if key in ("jump_off", "expectations", "size", "path") and isinstance(value, str | Path):
        return (
            locate(str(value), Path.cwd()) if isinstance(value, Path) or set(value) & set("./\\") else value
        )
    if isinstance(value, Mapping):
        return {name: _plain(name, item) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain("", item) for item in value]
    return value.tolist() if not is_frame(value) and isinstance(value, np.generic | np.ndarray) else value


def as_sources(data: Any) -> list[Any]:
    """List the sources in a study's form. A mapping from kinds to tables gives each table its hint."""
    if isinstance(data, list | tuple):
        return [source for item in data for source in as_sources(item)]
    if isinstance(data, Mapping) and data and set(data) <= {"deaths", "exposure", "mx", "qx"}:
        return as_sources([{"path": table, "kind": kind} for kind, table in data.items()])
    source = dict(data) if isinstance(data, Mapping) else {"path": data}
    if isinstance(source.get("path"), str | Path):
        source["path"] = locate(str(source["path"]), Path.cwd())
    return [source]
