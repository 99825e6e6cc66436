"""Run a flow from a command or from Python: ledger first, then a server, then the flow, then tidy up."""

import importlib
import logging
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from qxflow._errors import QxflowError
from qxflow.flows.runtime.cluster import require_dask, task_runner
from qxflow.flows.runtime.recording import recorded, result_of
from qxflow.flows.runtime.server import answers, configured_url, prefect_server
from qxflow.store.attempt import CancelledError
from qxflow.store.history import STORED
from qxflow.store.runs import Store
from qxflow.store.ssh import PrivateKey

log = logging.getLogger("qxflow")
_RECORDING_SECONDS = 30


def launch(
    flow_name: str,
    store: Store,
    name: str,
    kind: str,
    dask: str | None,
    signing_key: PrivateKey | None = None,
    **parameters: Any,
) -> dict[str, Any]:
    """Run the flow of that name, and give its result."""
    if dask:
        require_dask(dask, private_server=not configured_url())
    with (
        recorded(store, name, kind) as attempt,
        prefect_server(lambda: _warm_up(flow_name)) as private,
        quiet_console(),
    ):
        attempt.key = signing_key
        with suppress(Exception):  # tidying must not stop a run
            _close_dead_flow_runs(store)
        options = {"task_runner": task_runner(dask)} if dask else {}
        flow = flow_named(flow_name).with_options(flow_run_name=attempt.id, **options)
        result = None
        try:
            result = flow(store=store.address, **parameters)
            return result
        except CancelledError:
            with suppress(Exception):
                _confirm_cancelled(attempt.id)
            raise
        except Exception as error:
            if isinstance(error, QxflowError) or answers():
                raise
            summary = store.summary(attempt.id)
            if summary["status"] not in STORED:
                raise QxflowError(
                    "The Prefect server stopped answering, and the run was not stored. Run it again."
                ) from None
            stored = result_of(store.open_summary(summary))
            lost = (
                "The Prefect server stopped answering. The run is stored whole, but Prefect's record of it "
                "is incomplete."
            )
            return stored | {"warnings": [lost, *stored["warnings"]]}
        finally:
            with suppress(Exception):  # the run may be stored already
                _flush(attempt.id, private, alive=bool(result) or answers())


def launch_unrecorded(flow_name: str, **parameters: Any) -> dict[str, Any]:
    """Run a flow that makes no run in a store, and give its result."""
    run_name = f"{flow_name}-{secrets.token_hex(4)}"
    with prefect_server(lambda: flow_named(flow_name)) as private, quiet_console():
        try:
            return flow_named(flow_name).with_options(flow_run_name=run_name)(**parameters)
        except Exception as error:
            if isinstance(error, QxflowError) or answers():
                raise
            raise QxflowError("The Prefect server stopped answering. Give the command again.") from None
        finally:
            with suppress(Exception):
                _flush(run_name, private, alive=answers())


def flow_named(name: str) -> Any:
    """Import the flow of that name, from the module of that name in `qxflow.flows`."""
    return getattr(importlib.import_module(f"qxflow.flows.{name}"), name)


def _warm_up(flow_name: str) -> None:
    flow_named(flow_name)
    importlib.import_module("qxflow.data_contracts.checkpoint").great_expectations()
    importlib.import_module("qxflow.reports.page").plotly_script()


@contextmanager
def quiet_console() -> Iterator[None]:
    """Prefect's messages and tracebacks still go to its server, and stay off the terminal."""
    from prefect.logging.configuration import ensure_logging_setup
    from prefect.logging.handlers import PrefectConsoleHandler

    ensure_logging_setup()
    loggers = [logging.root, *logging.root.manager.loggerDict.values()]
    handlers = {handler for logger in loggers for handler in getattr(logger, "handlers", ())}
    consoles = [handler for handler in handlers if isinstance(handler, PrefectConsoleHandler)]

    def nothing(_: logging.LogRecord) -> bool:
        return False

    for handler in consoles:
        handler.addFilter(nothing)
    try:
        yield
    finally:
        for handler in consoles:
            handler.removeFilter(nothing)


def _runs_named(names: list[str], *states: str) -> Any:
    from prefect.client.schemas.filters import FlowRunFilter

    return FlowRunFilter.model_validate(
        {"name": {"any_": names}} | ({"state": {"type": {"any_": states}}} if states else {})
    )


def _close_dead_flow_runs(store: Store) -> None:
    """A killed process leaves its flow run as Running for ever."""
    from prefect.client.orchestration import get_client
    from prefect.states import Crashed

    if dead := [run["run_id"] for run in store.history()[-50:] if run["status"] in ("interrupted", "failed")]:
        with get_client(sync_client=True) as client:
            for run in client.read_flow_runs(flow_run_filter=_runs_named(dead, "RUNNING", "PENDING")):
                client.set_flow_run_state(run.id, Crashed(message="Its process ended."), force=True)


def _confirm_cancelled(run_id: str) -> None:
    from prefect.client.orchestration import get_client
    from prefect.states import Cancelled

    with get_client(sync_client=True) as client:
        for run in client.read_flow_runs(flow_run_filter=_runs_named([run_id])):
            client.set_flow_run_state(run.id, Cancelled(), force=True)


def _flush(run_id: str, private: bool, alive: bool) -> None:
    """Send what is queued. A private server must also have written it before it is stopped."""
    from prefect.client.orchestration import get_client
    from prefect.logging.handlers import APILogHandler

    from qxflow.flows.runtime.watch import ENDED

    expected = ENDED.pop(run_id, 0)
    if alive:
        APILogHandler().flush()
    if not (private and alive):
        return
    deadline = time.monotonic() + _RECORDING_SECONDS
    ended = {"state": {"type": {"any_": ["COMPLETED", "FAILED", "CRASHED", "CANCELLED"]}}}
    query = {"flow_runs": {"name": {"any_": [run_id]}}, "task_runs": ended}
    with get_client(sync_client=True) as client:
        while client.request("POST", "/task_runs/count", json=query).json() < expected:
            if time.monotonic() > deadline:
                log.warning(
                    "Prefect did not record every task run in time. The store's own record is complete."
                )
                return
            time.sleep(0.05)
