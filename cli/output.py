"""What the commands print. Results go to standard output, progress and errors to standard error."""

from __future__ import annotations

import json
import logging
import os
import re
import shlex
import shutil
import sys
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.text import Text

from qxflow.reports.document import VERDICTS, Table

if TYPE_CHECKING:
    from qxflow.store.manifest import Manifest
    from qxflow.store.record import Record
    from qxflow.store.runs import Store

_MOST_WARNINGS = 10


def _visible(text: str) -> str:
    """Users' text must not steer the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def say(text: str = "", style: str = "", *, error: bool = False) -> None:
    clear_progress()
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


def print_run_as_json(result: dict[str, Any]) -> None:
    """Its warnings also go to standard error, where a scheduler's log keeps them."""
    for warning in result["warnings"]:
        say(f"Warning: {warning}", error=True)
    print_json(result)


def print_table(table: Table) -> None:
    """Columns are never cut or wrapped: a clipped number would be a wrong one."""
    rows = [[" ".join(cell.split()) for cell in row] for row in (table.columns, *table.rows)]
    widths = [max(len(row[place]) for row in rows) for place in range(len(table.columns))]
    if table.caption:
        say(table.heading, "bold")
    for number, row in enumerate(rows):
        cells = [
            cell.ljust(width) if place < table.labels else cell.rjust(width)
            for place, (cell, width) in enumerate(zip(row, widths, strict=True))
        ]
        say("  ".join(cells).rstrip(), "" if number else "underline")
    if table.note:
        say(table.note)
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


def print_outcome(record: Record, title: str, warnings: Sequence[str]) -> None:
    from qxflow.reports.summary import summary_tables
    from qxflow.store.manifest import fails_verdict, synthetic_label

    manifest = record.manifest
    judged = f", and {VERDICTS[manifest['verdict']]}" if "verdict" in manifest else ""
    say(f"\n{manifest['name']}{synthetic_label(manifest)}: {title} is {manifest['status']}{judged}\n", "bold")
    if fails_verdict(manifest):  # its reasons and the remedy come before its figures, and none is left out
        print_warnings(warnings, most=None)
    for table in summary_tables(record):
        print_table(table)
    if not fails_verdict(manifest):
        print_warnings(warnings)


def say_how_decided(decision: dict[str, Any]) -> None:
    say(f"Signed with the key {decision['key']}." if "key" in decision else "It is not signed.")
    if "desk" in decision:
        say("It was given at the desk.")
    if decision.get("own_run"):
        say("This is a self-approval: it comes from the same user who made the run.", "yellow")


def waiting_for(store: Store, run: dict[str, Any]) -> str:
    """Say how many approvals a run has under the store's policy, and how many it needs."""
    from qxflow.store.files import now

    history = store.read()[0]
    count, needed = (
        len(history.counted(run["run_id"], now())),
        history.policy.approvals if history.policy else 1,
    )
    more = (
        "approvals by different people"
        if count < needed
        else "approvals, and needs one given under this policy"
    )
    return f"Run {run['run_id']} is not in force yet: it has {count} of {needed} {more}."


def command_line(*words: object, store: Store | None = None) -> str:
    from qxflow.store.address import chosen_store

    usual = (str(chosen_store()).rstrip("/"), str(Path(chosen_store()).expanduser().resolve()))
    elsewhere = ["--store", store.address] if store and store.address not in usual else []
    # Under `uv run`, the command is on no PATH that the user has.
    command = "uv run qxflow" if "UV_RUN_RECURSION_DEPTH" in os.environ else "qxflow"
    return " ".join([command, *(_quoted(str(word)) for word in (*words, *elsewhere))])


def _quoted(word: str) -> str:
    """Double quotes are the only ones that cmd.exe, PowerShell and POSIX shells all take."""
    if re.fullmatch(r"[\w./:\\-]+" if sys.platform == "win32" else r"[\w./:-]+", word):
        return word
    return f'"{word}"' if sys.platform == "win32" or not re.search(r'[$`!"\\]', word) else shlex.quote(word)


class _Progress(logging.Handler):
    """On a terminal, one line with a bar. In a log, each step gets a line."""

    def __init__(self) -> None:
        super().__init__()
        self.console = Console(stderr=True)
        self.bar: Progress | None = None

    def emit(self, record: logging.LogRecord) -> None:
        text = _visible(record.getMessage())
        if record.levelno > logging.INFO or not self.console.is_interactive:
            self.clear()
            print(text, file=sys.stderr, flush=True)
            return
        if self.bar is None:
            columns = (BarColumn(24), TimeElapsedColumn(), TextColumn("{task.description}", markup=False))
            self.bar = Progress(*columns, console=self.console, transient=True, redirect_stdout=False)
            self.bar.add_task("", total=None)
            self.bar.start()
        (task,) = self.bar.tasks
        done, task.total = getattr(record, "progress", (0, None))
        task.finished_time = None  # a full bar would stop the clock
        self.bar.update(task.id, description=text, completed=done, refresh=True)

    def clear(self) -> None:
        if self.bar:
            self.bar.stop()
        self.bar = None


def show_progress() -> None:
    log = logging.getLogger("qxflow")
    log.handlers, log.propagate = [_Progress()], False
    log.setLevel(logging.INFO)


def clear_progress() -> None:
    for handler in logging.getLogger("qxflow").handlers:
        if isinstance(handler, _Progress):
            handler.clear()
