"""Tell Prefect how far a flow run has come, and hear from it of a cancellation."""

import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from uuid import UUID

from prefect.artifacts import create_progress_artifact, update_progress_artifact
from prefect.client.orchestration import SyncPrefectClient
from prefect.context import FlowRunContext

from qxflow.flows.runtime.settings import without_retries
from qxflow.store.attempt import CancelledError

# Task runs that ended, by the name of their flow run. A private server is kept up until it holds them all.
ENDED: Counter[str | None] = Counter()
# Roughly what percentage of a run is done when these tasks start, and when they have all ended.
_PERCENT_DONE = {
    "validate": (10, 15),
    "fit": (15, 35),
    "estimate dynamics": (35, 40),
    "simulate": (40, 75),
    "project": (15, 85),
    "backtest fold": (15, 70),
    "replay update": (70, 85),
    "judge": (80, 85),
    "report": (90, 95),
}


def stop_if_cancelled() -> None:
    """Raise if the run was cancelled. Prefect itself stops only the runs that its workers started."""
    context, cancelled = FlowRunContext.get(), False
    with suppress(Exception), without_retries():  # a server that is gone is dealt with elsewhere
        assert context and context.flow_run and isinstance(context.client, SyncPrefectClient)
        state = context.client.read_flow_run(context.flow_run.id).state
        cancelled = bool(state and (state.is_cancelling() or state.is_cancelled()))
    if cancelled:
        raise CancelledError("The run was cancelled in Prefect, and nothing was stored.")


@dataclass
class Progress:
    """A flow run's progress bar, which moves at most once a second."""

    percent: float = 0
    _artifact: UUID | None = None
    _shown_at: float = -1

    def advance(self, task: str, share: float) -> None:
        """Move on to where this share of a stage's tasks has ended."""
        start, end = _PERCENT_DONE.get(task, (0, 0))
        self.percent = max(self.percent, start + share * (end - start))
        if time.monotonic() > self._shown_at + 1:
            self.show(self.percent)

    def show(self, percent: float) -> None:
        """Set the bar. A server that does not answer must not stop the run."""
        self._shown_at = time.monotonic()
        with suppress(Exception), without_retries():
            if self._artifact:
                update_progress_artifact(self._artifact, percent)
            else:
                self._artifact = create_progress_artifact(percent, description="Progress")  # type: ignore[assignment]
