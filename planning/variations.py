"""`--vary` arguments, and the grid of choices that they span."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

from qxflow._errors import StudyError, suggest
from qxflow.data_contracts.study.file import parse_overrides
from qxflow.data_contracts.study.messages import study_keys
from qxflow.planning.study import Study

_MOST_MEMBERS = 200
UNSET = "unset"


@dataclass(frozen=True)
class Variant:
    """`choices` are as the user wrote them, by what was varied. `changes` are study keys."""

    choices: Mapping[str, str]
    changes: Mapping[str, Any]

    def __str__(self) -> str:
        return "; ".join(f"{key} = {choice}" for key, choice in self.choices.items())


def variants_of(arguments: Sequence[str]) -> list[Variant]:
    axes = [_axis(argument) for argument in arguments]
    keys = [key for axis in axes for key in {*axis[0].changes, *axis[0].choices}]
    if twice := [key for key in keys if keys.count(key) > 1]:
        raise StudyError(f"--vary names {twice[0]} twice. Give all its values at once.")
    if any(len(axis) > 1 for axis in axes):  # a single value is a setting, and no choice
        axes = [axis if len(axis) > 1 else [Variant({}, axis[0].changes)] for axis in axes]
    if (count := prod(map(len, axes))) > _MOST_MEMBERS:
        raise StudyError(
            f"--vary makes {count:,} members, above the limit of {_MOST_MEMBERS}. Give fewer values."
        )
    return [
        Variant(
            {k: v for variation in point for k, v in variation.choices.items()},
            {k: v for variation in point for k, v in variation.changes.items()},
        )
        for point in product(*axes)
    ]


def _axis(argument: str) -> list[Variant]:
    """A name without a dot takes tables of keys. What one of them sets, the others unset."""
    name, mark, text = (part.strip() for part in argument.partition("="))
    if not mark or not name:
        raise StudyError(
            f"--vary {argument}: write section.key=a,b,c, as in --vary model.name=lee_carter,cbd."
        )
    found = {piece or UNSET: _settings(name, piece) for piece in _split(text)}
    unset, known = dict.fromkeys(key for changes in found.values() for key in changes), study_keys(Study)
    for key in unset:
        if key not in known and key.rpartition(".")[0] not in known[len(Study.model_fields) :]:
            raise StudyError(f"--vary: {key} is not a study key. {suggest(key, known)}")
    return [Variant({name: piece}, unset | changes) for piece, changes in found.items()]


def _settings(name: str, piece: str) -> dict[str, Any]:
    value = parse_overrides([f"value={piece}"])["value"]
    return {name: value} if "." in name else _keys(name, piece or UNSET, value)


def settings_in(name: str, choice: str) -> dict[str, Any]:
    """Return the study keys that one of a variant's `choices` sets."""
    return _settings(name, "" if choice == UNSET else choice)


def _keys(name: str, piece: str, value: Any) -> dict[str, Any]:
    tables = {name: value or {}} if name in Study.model_fields else value or {}
    if not (isinstance(tables, dict) and all(isinstance(table, dict) for table in tables.values())):
        raise StudyError(
            f"--vary {name}: {piece} is no table of study keys. Write section.key=a,b,c, or choices such as "
            '"shock={data.shock_years=[2020,2022]},{model.trend_end=2019}".'
        )
    return {f"{section}.{key}": value for section, table in tables.items() for key, value in table.items()}


def _split(text: str) -> list[str]:
    """At the commas outside brackets and quotes."""
    pieces, depth = [""], 0
    for token in re.findall(r""""[^"]*"|'[^']*'|.""", text):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token == "," and not depth:
            pieces.append("")
        else:
            pieces[-1] += token
    return [piece.strip() for piece in pieces]
