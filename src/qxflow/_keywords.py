"""From the keywords of `fit`, `forecast` and `simulate` to a study's keys."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from qxflow._errors import StudyError, suggest
from qxflow.data_contracts.frames import is_frame
from qxflow.data_contracts.study import Settings
from qxflow.data_contracts.study.file import locate
from qxflow.data_contracts.study.sections import Sections

Span: TypeAlias = tuple[int, int] | Sequence[int]
Sex: TypeAlias = Literal["female", "male", "total"]
Processes: TypeAlias = str | Mapping[str, str]
Uncertainty: TypeAlias = Literal["process", "full", "historical"]
_SPANS = ("data.ages", "data.years", "data.shock_years", "model.target_years")
_KINDS = ("deaths", "exposure", "mx", "qx")
OF_THE_FIT, OF_THE_FUTURE = ("data", "model"), ("projection", "dynamics", "outputs", "review")


def settings_from(arguments: Mapping[str, Any], sections: Sequence[str]) -> Settings:
    """Give each keyword that is not None to the first of the sections that has a key of its name."""
    homes = {key: section for section in reversed(sections) for key in _keys_of(section)}
    settings: Settings = {}
    for key, value in arguments.items():
        if key in homes:
            name, value = f"{homes[key]}.{key}", _plain(key, value)
            settings |= {} if value is None else {name: _as_span(value) if name in _SPANS else value}
        elif any(key in _keys_of(section) for section in OF_THE_FIT):
            raise StudyError(f"{key} changes the fit, so give it to qxflow.fit.")
        else:
            raise StudyError(f"There is no keyword {key!r}. {suggest(key, homes)}")
    return settings


def _as_span(value: Any) -> Any:
    """Every age or year of a range, as R's 55:89 gives them, stands for its first and its last."""
    is_whole = isinstance(value, list) and len(value) > 2 and all(isinstance(item, int) for item in value)
    return [value[0], value[-1]] if is_whole and value == [*range(value[0], value[-1] + 1)] else value


def _keys_of(section: str) -> list[str]:
    return [key for key in type(Sections.model_fields[section].default).model_fields if key != "sources"]


def _plain(key: str, value: Any) -> Any:
    """NumPy's values become Python's, and a path keeps its meaning when the working folder changes."""
    if key in ("jump_off", "expectations", "size", "path") and isinstance(value, str | Path):
        return (
            locate(str(value), Path.cwd()) if isinstance(value, Path) or set(value) & set("./\\") else value
        )
    if isinstance(value, Mapping) or (key == "year_weights" and isinstance(value, pd.Series)):
        return {name: _plain(name, item) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain("", item) for item in value]
    if key == "jump_off" and is_frame(value):
        raise StudyError("jump_off takes the path of a file. Save the DataFrame as CSV or Parquet first.")
    return value.tolist() if isinstance(value, np.generic | np.ndarray | pd.Index | pd.Series) else value


def as_sources(data: Any) -> list[Any]:
    """List the sources in a study's form. A mapping from kinds to tables gives each table its hint."""
    if isinstance(data, list | tuple):
        return [source for item in data for source in as_sources(item)]
    if isinstance(data, Mapping) and (kinds := [kind for kind in data if kind in _KINDS]):
        hints = {name: hint for name, hint in data.items() if name not in kinds}
        return as_sources([{"path": data[kind], "kind": kind, **hints} for kind in kinds])
    source = dict(data) if isinstance(data, Mapping) else {"path": data}
    if not (is_frame(path := source.get("path", "")) or isinstance(path, str | Path)):
        raise StudyError(
            f"Data must be a DataFrame or a path, not a {type(path).__name__}. Make a DataFrame with the "
            "columns year, age, deaths and exposure."
        )
    if isinstance(source.get("path"), str | Path):
        source["path"] = locate(str(source["path"]), Path.cwd())
    return [source]
