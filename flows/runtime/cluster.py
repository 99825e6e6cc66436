"""Dask as the task runner: a cluster started for this command, or a scheduler's address."""

import logging
import socket
from importlib.util import find_spec
from typing import Any
from urllib.parse import urlsplit

from qxflow._errors import QxflowError, StudyError
from qxflow.sources.proxies import is_loopback


def require_dask(choice: str, private_server: bool) -> None:
    if find_spec("prefect_dask") is None:
        raise StudyError(
            "--dask needs the dask extra. In the qxflow folder run `uv sync --extra dask`, or `pip install "
            '".[dask]"`.'
        )
    if choice == "local":
        return
    host, port = _host_and_port(choice)
    if private_server and not is_loopback(host):
        raise StudyError(
            f"Workers at {host} cannot reach a private Prefect server on this machine's loopback. "
            "Set PREFECT_API_URL to a server that they can reach."
        )
    try:
        socket.create_connection((host, port), timeout=10).close()
    except OSError as error:
        raise QxflowError(
            f"No Dask scheduler answers at {choice}: {error.strerror or error}. Start it, or use --dask "
            "local."
        ) from None


def _host_and_port(address: str) -> tuple[str, int]:
    try:
        parts = urlsplit(address if "://" in address else f"tcp://{address}")
        if parts.hostname and parts.port:
            return parts.hostname, parts.port
    except ValueError:
        pass
    raise StudyError(
        f"--dask takes 'local', or a scheduler's address such as tcp://127.0.0.1:8786, not {address!r}."
    )


def task_runner(choice: str) -> Any:
    from prefect_dask import DaskTaskRunner

    from qxflow.stages.jobs import cores

    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    if choice != "local":
        return DaskTaskRunner(address=choice)
    # Dask's dashboard would otherwise listen on every interface.
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    workers = {"n_workers": cores(), "threads_per_worker": 1, "silence_logs": logging.CRITICAL}
    return DaskTaskRunner(
        cluster_kwargs=loopback
        | workers
        | {
            "env": {
                "PREFECT_LOGGING_CONSOLE_LEVEL": "CRITICAL",
                "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL",
            }
        }
    )
