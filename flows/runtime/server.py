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
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any
from urllib.parse import urlsplit

from qxflow._errors import QxflowError
from qxflow.data_contracts.places import home_folder
from qxflow.sources.proxies import environment_with, is_loopback, without_proxies

log = logging.getLogger("qxflow")
_STARTUP_SECONDS = 300
_SERVER_SETTINGS = {
    # With its defaults the recorder lags by minutes, and what it has not written is lost at exit.
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_BATCH_SIZE": "100",
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_READ_BATCH_SIZE": "100",
    # Prefect rounds this down, and at 0 the server spins a whole core.
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "1",
    "PREFECT_SERVER_DATABASE_TIMEOUT": "60",
}
PASSWORD_VARIABLES = ("PREFECT_SERVER_API_AUTH_STRING", "PREFECT_API_AUTH_STRING")
# Keeps the way to the user's database for a run, and its processes, while Prefect's home is the private one.
_USER_DATABASE = "QXFLOW_USER_PREFECT_DATABASE"


@dataclass(frozen=True)
class Door:
    """For a private server that people use too, which has the scheduler and the UI. Port 0 is any."""

    port: int
    password: str = field(repr=False)


def private_home() -> Path:
    """Not the user's own Prefect home: a server migrates its database, and runs whatever that holds."""
    return home_folder() / "prefect"


def user_database() -> Path | None:
    """Find the user's own Prefect database, if it is an SQLite file."""
    if (path := os.environ.get(_USER_DATABASE)) is None:
        from prefect.settings import get_current_settings

        url = get_current_settings().server.database.connection_url
        scheme, _, rest = (url.get_secret_value() if url else "").partition(":///")
        path = rest.partition("?")[0] if scheme.startswith("sqlite") else ""
    return Path(path) if Path(path).is_file() else None


def new_password() -> str:
    return f"qxflow:{secrets.token_urlsafe(24)}"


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
    meanwhile: Callable[[], object] = lambda: None, door: Door | None = None, always_private: bool = False
) -> Iterator[bool]:
    """Point Prefect at a server that answers. Yields whether it is a private one.

    `meanwhile` runs while a private server starts.
    """
    with ExitStack() as stack:
        url = None if always_private else configured_url()
        if not url or is_loopback(urlsplit(url).hostname or ""):
            stack.enter_context(without_proxies())
        if not url:
            log.info("Starting a private Prefect server")
            password = door.password if door else new_password()
            process, errors = stack.enter_context(server_process(private_home(), door, password, {}))
        from prefect.settings import temporary_settings

        # In a terminal, Prefect notes its usage in its home, whatever DO_NOT_TRACK says.
        stack.enter_context(environment_with({_USER_DATABASE: str(user_database() or "")}))
        settings: dict[Any, Any] = {"PREFECT_HOME": private_home(), "PREFECT_SERVER_EPHEMERAL_ENABLED": False}
        stack.enter_context(temporary_settings(settings))
        meanwhile()
        if not url:
            advice = (
                f"Check that its port is free, and that you can write to {private_home()}, or set "
                "QXFLOW_HOME to a new folder."
            )
            # In a scheduled run's own process the environment wins over the settings.
            login = {
                "PREFECT_API_URL": await_start(process, errors, advice),
                "PREFECT_API_AUTH_STRING": password,
            }
            login["PREFECT_LOCAL_STORAGE_PATH"] = str(private_home() / "storage")  # for a flow's error
            stack.enter_context(environment_with(login if door else {}))
            settings |= login | {
                "PREFECT_CLIENT_MAX_RETRIES": os.environ.get("PREFECT_CLIENT_MAX_RETRIES", 2)
            }
            stack.enter_context(temporary_settings(settings))
        if url and (problem := _problem()):
            place = urlsplit(url)
            raise QxflowError(
                f"The Prefect server at {place.scheme}://{place.netloc.rpartition('@')[2]}{place.path} "
                f"{problem}, or unset PREFECT_API_URL (in the environment or the Prefect profile) to use a "
                "private one."
            )
        yield not url


def answers() -> bool:
    return _problem() is None


def _problem() -> str | None:
    """What is wrong with the server, and what to do about it."""
    from prefect.client.orchestration import get_client

    from qxflow.flows.runtime.settings import without_retries

    try:
        with without_retries(timeout=10), get_client(sync_client=True) as client:
            client.hello().raise_for_status()
    except Exception as error:  # whatever the transport, proxy or login raised, the server is of no use
        status = getattr(getattr(error, "response", None), "status_code", None)
        if status in (401, 403):
            return f"refuses the login (status {status}). Check PREFECT_API_AUTH_STRING or PREFECT_API_KEY"
        return f"does not answer ({f'status {status}' if status else type(error).__name__}). Start it"
    return None


def _server_environment(home: Path, door: Door | None, password: str) -> dict[str, str]:
    """Of the user's Prefect settings only the services' timing is kept: others may name their database."""
    passed = {
        name: value
        for name, value in os.environ.items()
        if not name.upper().startswith(("PREFECT_", "ORION_")) or name.startswith("PREFECT_SERVER_SERVICES_")
    }
    # Only the UI needs the block types. Prefect would record their registration even where it is skipped.
    blocks = ("PREFECT_API_BLOCKS_REGISTER_ON_START", "PREFECT_MEMOIZE_BLOCK_AUTO_REGISTRATION")
    private = {
        "PREFECT_HOME": str(home),
        "PREFECT_SERVER_API_AUTH_STRING": password,
        "PREFECT_API_AUTH_STRING": password,
        "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(home / "ui"),
        "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
        "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
    }
    return _SERVER_SETTINGS | passed | private | dict.fromkeys(blocks, str(bool(door)))


@contextmanager
def server_process(
    home: Path, door: Door | None, password: str, variables: dict[str, str]
) -> Iterator[tuple[subprocess.Popen, IO[bytes]]]:
    """Start a server on the database in `home`, and yield its process and the file of its errors."""
    try:
        home.mkdir(parents=True, exist_ok=True, mode=0o700)
    except OSError as error:
        raise QxflowError(
            f"Cannot make {home}: {error.strerror}. Set QXFLOW_HOME to another folder."
        ) from None
    # -P and its own folder keep a user's models.py and .env out. Its own group keeps Ctrl-C out.
    command = [sys.executable, "-P", "-m", "qxflow.flows.runtime.server_process", str(os.getpid())]
    options: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "cwd": home}
    if sys.platform == "win32":
        options["creationflags"] = subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW
    else:
        options["start_new_session"] = True
    environment = _server_environment(home, door, password) | variables
    with (
        tempfile.TemporaryFile() as errors,
        subprocess.Popen(
            [*command, *([str(door.port)] if door else [])], env=environment, stderr=errors, **options
        ) as process,
    ):
        try:
            yield process, errors
        finally:
            process.kill()
            process.wait()


def await_start(process: subprocess.Popen, errors: IO[bytes], advice: str) -> str:
    """Give the address of a server's API once it answers, or raise with this advice."""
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
    raise QxflowError(f"The private Prefect server did not start: {lines[-1].strip()}. {advice}")
