"""The stored tables, with the columns of their schemas."""

import tomllib
from pathlib import Path

from qxflow.data_contracts.outputs.tables import SCHEMAS
from tools.reference.markdown import code_list, table

MEANINGS = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))


def markdown(section: str) -> str:
    if odd := set(SCHEMAS) ^ {name for names in MEANINGS.values() for name in names}:
        raise SystemExit(f"tools/reference/tables.toml must describe each table, and no other: {sorted(odd)}")
    rows = ([f"`{name}`", text, code_list(SCHEMAS[name].names)] for name, text in MEANINGS[section].items())
    return table(["table", "what it holds", "columns"], rows)
