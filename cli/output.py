"""What the commands print. Results go to standard output, progress and errors to standard error."""

from __future__ import annotations

import json
import logging
import re
import shlex
import shutil
import sys
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.text import Text

from qxflow.reports.document import Table

if TYPE_CHECKING:
    from qxflow.store.manifest import Manifest
    from qxflow.store.runs import Store

_MOST_WARNINGS = 10


def _visible(text: str) -> str:
    """Users' text must not steer the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def say(text: str = "", style: str = "", *, error: bool = False) -> None:
    Console(stderr=error, soft_wrap=True).print(Text(_visible(text), style))


def bullet(text: str, style: str = "") -> None:
    width = min(shutil.get_terminal_size().columns, 120) if sys.stdout.isatty() else 10**6
    say(
        textwrap.fill(
            text,
            width,
            initial_indent="- ",
            subsequent_indent="  ",
            break_long_words=False,
            break_on_hyphens=False,
        ),
        style,
    )


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=2))


def print_table(table: Table) -> None:
    """Columns are never cut or wrapped: a clipped number would be a wrong one."""
    rows = [[" ".join(cell.split()) for cell in row] for row in (table.columns, *table.rows)]
    widths = [max(len(row[place]) for row in rows) for place in range(len(table.columns))]
    if table.caption:
        say(table.caption, "bold")
    for number, row in enumerate(rows):
        cells = [
            cell.ljust(width) if place < table.labels else cell.rjust(width)
            for place, (cell, width) in enumerate(zip(row, widths, strict=True))
        ]
        say("  ".join(cells).rstrip(), "" if number else "underline")
    say()


def print_warnings(warnings: Sequence[str], most: int | None = _MOST_WARNINGS) -> None:
    if warnings:
        say(f"Warnings ({len(warnings)})", "bold yellow")
        for warning in warnings[:most]:
            bullet(warning)
        if most and len(warnings) > most:
            bullet(f"... and {len(warnings) - most} more, in the report.")
        say()


def print_failure(manifest: Manifest, *, error: bool = False) -> None:
    """A run that fails the verdict says so before anything else."""
    from qxflow.reports.verdict import opening

    for text in opening(manifest):
        say(text, "bold red", error=error)


def command_line(*words: object, store: Store | None = None) -> str:
    from qxflow.store.runs import Store

    elsewhere = ["--store", store.path] if store and store.path != Store().path else []
    return shlex.join(["qxflow", *map(str, (*words, *elsewhere))])


class _Progress(logging.Handler):
    """On a terminal each step overwrites the last. In a log, each gets a line."""

    def emit(self, record: logging.LogRecord) -> None:
        text = _visible(record.getMessage())
        if sys.stderr.isatty() and record.levelno <= logging.INFO:
            sys.stderr.write(f"\r\x1b[K{text[: shutil.get_terminal_size().columns - 1]}")
        else:
            clear_progress()
            sys.stderr.write(f"{text}\n")
        sys.stderr.flush()


def show_progress() -> None:
    log = logging.getLogger("qxflow")
    log.handlers, log.propagate = [_Progress()], False
    log.setLevel(logging.INFO)


def clear_progress() -> None:
    if sys.stderr.isatty():
        sys.stderr.write("\r\x1b[K")
        sys.stderr.flush()
