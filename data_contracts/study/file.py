"""Read TOML as people save it, and `--set` arguments."""

import logging
import os
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from qxflow._errors import StudyError, suggest
from qxflow.data_contracts import limits
from qxflow.data_contracts.frames import is_frame_label
from qxflow.data_contracts.places import bucket_url
from qxflow.data_contracts.study.sections import JUMP_OFFS, WEEKLY_DOWNLOADS
from qxflow.data_contracts.text import decode

log = logging.getLogger("qxflow")
FILE_KEYS = (
    "projection.excess.size", "basis.table", "basis.scale", "basis.spouse_table", "basis.widow_table",
    "experience.records", "experience.cells", "valuation.points", "valuation.interest", "valuation.deaths",
    "valuation.inflation",
)  # fmt: skip


def load_study_file(path: Path) -> dict[str, Any]:
    """The file's settings, with its paths made absolute."""
    try:
        if path.is_dir() or path.stat().st_size > limits.STUDY_BYTES:
            cause = "is a folder" if path.is_dir() else f"is above the limit of {limits.STUDY_BYTES:,} bytes"
            raise StudyError(
                f"{path} {cause}, so is not a study file. To make one from data, run: qxflow init {path}"
            )
        text, guessed = decode(path.read_bytes(), str(path))
    except OSError as error:
        nearby = [other.name for other in path.parent.glob("*.toml*")]
        advice = suggest(path.name, nearby) if nearby else "To make one, run: qxflow init DATA"
        raise StudyError(f"Cannot read the study {path}: {error.strerror}. {advice}") from None
    settings = _parse(text, path)
    if guessed and not str(settings).isascii():
        log.warning(
            "%s is not UTF-8, so Windows-1252 was assumed. If names look wrong, save it as UTF-8.", path
        )
    for table, key in path_places(settings):
        table[key] = locate(table[key], path.resolve().parent)
    return settings


def _parse(text: str, path: Path) -> dict[str, Any]:
    r"""In TOML "data\new" holds a line break, and "C:\Users" is an error. A Windows user means neither."""
    try:
        settings = tomllib.loads(text)
        if all(table[key].isprintable() for table, key in path_places(settings)):
            return settings
        problem = "a path holds a control character"
    except tomllib.TOMLDecodeError as error:
        problem = str(error)
    literal = re.sub(r'"[^"\n]*"', lambda quoted: re.sub(r"\\\\?", r"\\\\", quoted[0]), text)
    try:
        return tomllib.loads(literal)
    except tomllib.TOMLDecodeError:
        line = re.search(r"line (\d+)", problem)
        shown = f"\n    {text.split(chr(10))[int(line[1]) - 1].strip()[:120]}" if line else ""
        curly = any(mark in shown for mark in "“”‘’")
        advice = (
            "Use straight quotes." if curly else 'Write key = value, with text in quotes: name = "belgium".'
        )
        raise StudyError(f"{path} is not valid TOML: {problem}.{shown}\n{advice}") from None


def path_places(settings: dict[str, Any]) -> list[tuple[dict[str, Any], str]]:
    """Each place that holds a path. Sources are put in their long form on the way."""
    places: list[tuple[Any, str]] = []
    projection = settings.get("projection")
    for section, sites, folder in (
        ("data", {"hmd"}, "hmd"),
        ("nowcast", {"stmf", "eurostat"}, WEEKLY_DOWNLOADS),
    ):
        if isinstance(keys := settings.get(section), dict) and "sources" in keys:
            sources = keys["sources"] if isinstance(keys["sources"], list) else [keys["sources"]]
            keys["sources"] = [{"path": source} if isinstance(source, str) else source for source in sources]
            for source in keys["sources"]:
                if isinstance(source, dict) and sites & source.keys():
                    source.setdefault("path", folder)
                places.append((source, "path"))
    if isinstance(projection, dict) and re.search(r"[./\\]", str(projection.get("jump_off", ""))):
        places.append((projection, "jump_off"))
    places += [(settings.get("review"), "signers"), (settings.get("data"), "expectations")]
    for key in FILE_KEYS:
        *sections, name = key.split(".")
        table: Any = settings
        for section in sections:
            table = table.get(section) if isinstance(table, dict) else None
        places += _file_places(table, name)
    valuation = settings.get("valuation")
    segments = valuation.get("segments") if isinstance(valuation, dict) else None
    for segment in segments if isinstance(segments, list) else [segments]:
        places += [*_file_places(segment, "table"), *_file_places(segment, "before_start")]
    return [
        (table, key)
        for table, key in places
        if isinstance(table, dict) and isinstance(table.get(key), str) and "sql" not in table
    ]


def _file_places(table: Any, key: str) -> list[tuple[Any, str]]:
    """A file is a path, a table with a path, or one of those under each sex or under `curve`."""
    value = table.get(key) if isinstance(table, dict) else None
    if not isinstance(value, dict):
        return [(table, key)]
    return (
        [(value, "path")]
        if {"path", "sql"} & value.keys()
        else [place for sex in value for place in _file_places(value, sex)]
    )


def locate(written: str, folder: Path) -> str:
    """Give an absolute path or a bucket's URL. Backslashes separate folders, unless a file has that name."""
    if not written or written in JUMP_OFFS or is_frame_label(written):
        return written
    if url := bucket_url(written, "A path in the study or the command"):
        return url
    path = folder / os.path.expanduser(written)  # noqa: PTH111 (Path.expanduser raises on an unknown user)
    if "\\" in written and not os.path.exists(path):  # noqa: PTH110 (Path.exists raises on a long name)
        path = folder / written.replace("\\", "/")
    return os.path.normpath(path.absolute())


def parse_overrides(overrides: Iterable[str]) -> dict[str, Any]:
    """`section.key=value` arguments. The value is TOML or bare text; an empty one unsets the key."""
    changes: dict[str, Any] = {}
    for override in overrides:
        key, separator, text = (part.strip() for part in override.partition("="))
        if not separator or not key:
            raise StudyError(f"--set {override}: write section.key=value, as in --set projection.horizon=30.")
        try:
            changes[key] = tomllib.loads(f"value = {text}")["value"] if text else None
        except tomllib.TOMLDecodeError:
            # A shell strips the quotes from ["BE","NL"].
            listed = re.fullmatch(r"\[(.*)\]", text)
            changes[key] = [item.strip() for item in listed[1].split(",")] if listed else text
    return changes
