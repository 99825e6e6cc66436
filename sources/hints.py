"""Source hints as the readers print them, and which of them had no effect."""

import json
import re
from collections.abc import Mapping

from qxflow.data_contracts.study.portfolio import Hints
from qxflow.data_contracts.study.sections import Source

# Why a hint can have had no effect, and what to do.
_IDLE = {
    "per": "no column holds rates. Remove it, or say which does with kind or columns",
    "year": "the table has its own years. Remove it, or choose among them with years = [first, last]",
    "kind": "the columns say that they hold something else. Remove it, or name its column with columns",
    "sheet": "this is no workbook. Remove it",
    "encoding": "this is no text file. Remove it",
    "labels": "none of those labels is in the table. Correct or remove it",
}


def written(**hints: object) -> str:
    """As TOML, ready to paste."""
    return _pairs(hints)


def _pairs(table: Mapping) -> str:
    def text(value: object) -> str:
        return (
            f"{{ {_pairs(value)} }}" if isinstance(value, Mapping) else json.dumps(value, ensure_ascii=False)
        )

    keys = (key if re.fullmatch(r"[A-Za-z0-9_]+", key) else text(key) for key in table)
    return ", ".join(f"{key} = {text(value)}" for key, value in zip(keys, table.values(), strict=True))


def with_more(hints: Source | Hints, name: str, more: Mapping) -> str:
    """A hint that is a table, with what the source has in it already."""
    merged = dict(getattr(hints, name) or {})
    for key, value in more.items():
        merged[key] = merged.get(key, {}) | value if isinstance(value, Mapping) else value
    return written(**{name: merged})


def without_effect(source: Source, used: set[str]) -> list[str]:
    """A sentence for each of a source's hints that is not among those `used`."""
    idle = (name for name in _IDLE if getattr(source, name) and name not in used)
    return [f"{source.path}: the hint {name} has no effect, as {_IDLE[name]}." for name in idle]
