"""Tie a flow run to its line in the ledger."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from qxflow.store.attempt import Attempt, attempt
from qxflow.store.record import StoredRun
from qxflow.store.runs import Store

# The open attempt, and its command's handler of SIGTERM.
_open: ContextVar[tuple[Attempt, Any] | None] = ContextVar("attempt", default=None)


@contextmanager
def recorded(store: Store, name: str, kind: str) -> Iterator[Attempt]:
    """A command opens the attempt before Prefect starts, so that a failure to start is recorded too.

    Its flow then joins that attempt. A scheduled flow finds none, and opens its own.
    """
    if joined := _open.get():
        opened, on_sigterm = joined
        # Prefect has put in its own handler, which would wait for running tasks without limit.
        if callable(on_sigterm) and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, on_sigterm)
        yield opened
        return
    with attempt(store, name, kind) as opened:
        token = _open.set((opened, signal.getsignal(signal.SIGTERM)))
        try:
            yield opened
        finally:
            _open.reset(token)


def result_of(run: StoredRun) -> dict[str, Any]:
    """What a flow returns, and what --json prints."""
    shown = (
        "status",
        "verdict",
        "kind",
        "name",
        "synthetic",
        "warnings",
        "notes",
        "review",
        "compared_with",
        "members",
    )
    shown_of_rerun = ("rerun_of", "identical", "different_tables", "environment_changes")
    found = {key: run.manifest.get(key) for key in (*shown, *shown_of_rerun) if key in run.manifest}
    folder = run.path
    places = {"path": str(folder), "report": str(folder / "report.html"), "location": run.where("")}
    return {"run_id": run.id, **places, **found}
