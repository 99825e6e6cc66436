"""Write a study that was made in memory as a file, with its DataFrames beside it."""

import hashlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qxflow._errors import StudyError
from qxflow.data_contracts.frames import held_frame
from qxflow.data_contracts.study import settings_of
from qxflow.data_contracts.study.file import path_places
from qxflow.data_contracts.study.messages import as_toml
from qxflow.data_contracts.study.sections import Sections
from qxflow.store.files import writing

_HEADER = "# Written by save_study, which replaces this file only while it is unedited ({})\n"


def write_study(study: Sections, path: Path, overwrite: bool) -> None:
    """Write the keys that differ from the defaults. Paths inside the file's folder are relative to it."""
    settings, defaults, folder = settings_of(study), settings_of(Sections(name="any")), path.absolute().parent
    files: dict[Path, bytes] = {}
    for table, key in path_places(settings):
        if frame := held_frame(table[key]):
            table[key] = frame.file_name
            files[folder / frame.file_name] = frame.content
        elif Path(table[key]).is_relative_to(folder):
            table[key] = Path(os.path.relpath(table[key], folder)).as_posix()
    lines = [f"name = {as_toml(settings.pop('name'))}"]
    for section, keys in settings.items():
        stated = {key: value for key, value in keys.items() if defaults.get(section, {}).get(key) != value}
        lines += [
            "",
            f"[{section}]",
            *(f"{key} = {as_toml(_plain(value))}" for key, value in stated.items()),
        ] * bool(stated)
    body = "\n".join([*lines, ""])
    with writing(path):
        if path.exists() and not overwrite and not _is_unedited(path.read_text("utf-8", "replace")):
            raise StudyError(
                f"{path} was written or edited by hand. Choose another name, or pass overwrite=True."
            )
        folder.mkdir(parents=True, exist_ok=True)
        for file, content in files.items():
            file.write_bytes(content)
        path.write_text(_header(body) + body, "utf-8")


def _plain(value: Any) -> Any:
    """A source without hints is written as its path."""
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return value["path"] if isinstance(value, Mapping) and list(value) == ["path"] else value


def _header(body: str) -> str:
    return _HEADER.format(hashlib.sha256(body.encode()).hexdigest()[:8])


def _is_unedited(text: str) -> bool:
    body = text.partition("\n")[2]
    return text == _header(body) + body
