"""Connect to the user's Prefect server, or start a private one on loopback for as long as it is needed."""

import logging
import os
import secrets
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any
from urllib.parse import urlsplit

from qxflow._errors import QxflowError

log = logging.getLogger("qxflow")
_STARTUP_SECONDS = 300
_SERVER_SETTINGS = {
    # With its defaults the recorder lags by minutes, and what it has not written is lost at exit.
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_BATCH_SIZE": "100",
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_READ_BATCH_SIZE": "100",
    # Prefect rounds this down, and at 0 the server spins a whole core.
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "1",
    "PREFECT_SERVER_DATABASE_TIMEOUT": "60",
    "PREFECT_API_BLOCKS_REGISTER_ON_START": "false",
}


def configured_url() -> str | None:
    """Asking Prefect costs a second of imports, so it is asked only if it has somewhere to find an answer."""
    home = Path(os.environ.get("PREFECT_HOME", "~/.prefect")).expanduser()
    files = [
        Path(os.environ.get("PREFECT_PROFILES_PATH", home / "profiles.toml")),
        *map(Path, ("prefect.toml", ".env", "pyproject.toml")),
    ]
    with suppress(OSError):
        mentioned = any(file.is_file() and b"url" in file.read_bytes().lower() for file in files)
        if not (mentioned or "PREFECT_API_URL" in os.environ or "prefect" in sys.modules):
            return None
    from prefect.settings import get_current_settings

    return get_current_settings().api.url or None


@contextmanager
def prefect_server(
    meanwhile: Callable[[], object] = lambda: None, serve_port: int | None = None
) -> Iterator[bool]:
    """Point Prefect at a server that answers. Yields whether it is a private one.

    `meanwhile` runs while a private server starts. `serve_port` asks for one with the scheduler and the UI.
    """
    with ExitStack() as stack:
        url = configured_url()
        settings: dict[Any, Any] = {"PREFECT_SERVER_EPHEMERAL_ENABLED": False}
        if not url:
            log.info("Starting a private Prefect server")
            # Only this command needs the server, so other users of the machine are kept out.
            password = (
                {} if serve_port is not None else {"PREFECT_API_AUTH_STRING": f"qxflow:{secrets.token_hex()}"}
            )
            process, errors = stack.enter_context(_private_process(serve_port, password))
        meanwhile()
        from prefect.settings import temporary_settings

        if not url:
            settings |= password | {
                "PREFECT_API_URL": _await_start(process, errors),
                "PREFECT_CLIENT_MAX_RETRIES": os.environ.get("PREFECT_CLIENT_MAX_RETRIES", 2),
            }
            stack.enter_context(_without_proxy())
        stack.enter_context(temporary_settings(settings))
        if url and not answers():
            place = urlsplit(url)
            raise QxflowError(
                f"The Prefect server at {place.scheme}://{place.netloc.rpartition('@')[2]}{place.path} does "
                "not answer. Start it, or unset PREFECT_API_URL (in the environment or the Prefect "
                "profile) to use a private one."
            )
        yield not url


def answers() -> bool:
    from prefect.client.orchestration import get_client
    from prefect.settings import temporary_settings

    quick: dict[Any, Any] = {"PREFECT_CLIENT_MAX_RETRIES": 0, "PREFECT_API_REQUEST_TIMEOUT": 10.0}
    try:
        with temporary_settings(quick), get_client(sync_client=True) as client:
            return client.hello().is_success
    except Exception:  # whatever the transport, proxy or login raised, the server is of no use
        return False


@contextmanager
def _private_process(
    port: int | None, password: dict[str, str]
) -> Iterator[tuple[subprocess.Popen, IO[bytes]]]:
    environment = _SERVER_SETTINGS | dict(os.environ)
    if password:
        environment["PREFECT_SERVER_API_AUTH_STRING"] = password["PREFECT_API_AUTH_STRING"]
    # -P keeps a user's own models.py or random.py out of the server. Its own session keeps Ctrl-C out.
    command = [
        sys.executable,
        "-P",
        "-m",
        "qxflow.flows.runtime.server_process",
        *([] if port is None else [str(port)]),
    ]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with (
        tempfile.TemporaryFile() as errors,
        subprocess.Popen(command, env=environment, stderr=errors, start_new_session=True, **pipes) as process,
    ):
        try:
            yield process, errors
        finally:
            process.kill()
            process.wait()


def _await_start(process: subprocess.Popen, errors: IO[bytes]) -> str:
    import httpx

    assert process.stdout
    url, deadline = f"{process.stdout.readline().decode().strip()}/api", time.monotonic() + _STARTUP_SECONDS
    with httpx.Client(trust_env=False, verify=False, timeout=2) as client:  # plain HTTP on loopback
        while process.poll() is None and time.monotonic() < deadline:
            with suppress(httpx.TransportError):
                if client.get(f"{url}/health").is_success:
                    return url
            time.sleep(0.05)
    errors.seek(0)
    lines = [line for line in errors.read().decode(errors="replace").splitlines() if "Error" in line] or [
        "no message"
    ]
    raise QxflowError(
        f"The private Prefect server did not start: {lines[-1].strip()}. Check that its port is free, and "
        "that PREFECT_HOME (by default ~/.prefect) is a folder you can write to, or set it to a new one."
    )


@contextmanager
def _without_proxy() -> Iterator[None]:
    """A company proxy cannot reach this machine's loopback."""
    before = {name: os.environ.get(name) for name in ("no_proxy", "NO_PROXY")}
    os.environ.update(
        dict.fromkeys(before, ",".join(filter(None, [*dict.fromkeys(before.values()), "127.0.0.1"])))
    )
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            if value is not None:
                os.environ[name] = value
