import gc
import json
import os
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from unittest.mock import patch

import pytest
from filelock import FileLock
from hypothesis import HealthCheck, settings

os.environ["OPENBLAS_NUM_THREADS"] = "1"
# No test sees the user's Prefect server, store, cache, cloud or HMD login, or can reach a real site. Prefect
# reads the environment when it is first imported.
USERS_VARIABLES = ("PREFECT_", "QXFLOW_", "HMD_", "UV_RUN_", "AWS_", "AZURE_", "GOOGLE_")
for name in [name for name in os.environ if name.startswith(USERS_VARIABLES)]:
    del os.environ[name]
HOMES = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
os.environ.update(PREFECT_HOME=f"{HOMES.name}/user", QXFLOW_HOME=HOMES.name, QXFLOW_CACHE="off")
os.environ.update(dict.fromkeys(["QXFLOW_HMD_URL", "QXFLOW_EUROSTAT_URL"], "http://no-site-is-set"))
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
import qxflow.tasks  # noqa: E402, F401 (turns telemetry off)

pytest_plugins = ["tests.servers"]
gc.set_threshold(200_000)  # as the command does
settings.register_profile(
    "quick",
    max_examples=10,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


# They signal, fork and limit processes as only Linux does.
collect_ignore = [] if sys.platform == "linux" else ["system"]


QUICK = (
    "mathematics/test_fitter", "mathematics/test_dynamics", "mathematics/test_projection",
    "inputs/test_study", "portfolio/test_exposure", "portfolio/test_value", "manual/test_references",
)  # fmt: skip


def is_quick(item):
    return (
        item.nodeid.removeprefix("tests/").startswith(QUICK)
        and not item.get_closest_marker("slow")
        and "prefect_environment" not in item.fixturenames
    )


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Start with the longest tests, and keep those that import Prefect on as few workers as can be."""
    for item in items:
        if is_quick(item):
            item.add_marker("quick")
    items.sort(
        key=lambda item: (
            item.path.stem not in ("test_year", "test_scheduling", "test_dask"),
            "prefect_environment" not in item.fixturenames,
        )
    )


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI") == "true":
        report.outcome, report.longrepr = "failed", f"A skip is a failure under CI=true: {report.longrepr}"
    return report


@contextmanager
def shared_server():
    from prefect.settings import get_current_settings

    from qxflow.flows.runtime.server import prefect_server

    with prefect_server():
        api = get_current_settings().api
        yield {"PREFECT_API_URL": api.url, "PREFECT_API_AUTH_STRING": api.auth_string.get_secret_value()}


@pytest.fixture(scope="session")
def prefect_environment(tmp_path_factory, worker_id):
    """One real server for the tests that are not about starting one. Gives the variables that point at it.

    The first worker that needs it starts it, and keeps it until the others that use it have ended.
    """
    from prefect.settings import temporary_settings

    from qxflow.sources.proxies import without_proxies

    base = tmp_path_factory.getbasetemp()
    folder = base if worker_id == "master" else base.parent
    note, turn = folder / "server.json", FileLock(folder / "server.lock")

    def wait_for_guests():
        with turn:
            note.unlink()
        for path in folder.glob("guest-*.lock"):
            with FileLock(path):
                pass

    with ExitStack() as stack:
        with turn:
            if note.exists():
                login, home = json.loads(note.read_text())
                stack.enter_context(patch.dict(os.environ, QXFLOW_HOME=home))  # with the server's database
                stack.enter_context(FileLock(folder / f"guest-{worker_id}.lock"))
                stack.enter_context(without_proxies())
                stack.enter_context(temporary_settings(login | {"PREFECT_CLIENT_MAX_RETRIES": 2}))
            else:
                login = stack.enter_context(shared_server())
                note.write_text(json.dumps([login, HOMES.name]))
                stack.callback(wait_for_guests)
        yield login


@dataclass
class Finished:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    """Run a qxflow command in this process, in an empty folder."""
    from qxflow.cli.main import exit_code

    monkeypatch.chdir(tmp_path)

    def run(*words, expect=0):
        capsys.readouterr()
        monkeypatch.setattr(sys, "argv", ["qxflow", *map(str, words)])
        finished = Finished(exit_code(), *capsys.readouterr())
        assert finished.code == expect, finished.err
        assert "Traceback" not in finished.err
        return finished

    return run


@pytest.fixture
def cli(command, prefect_environment):
    """`command`, with a Prefect server for its runs."""
    return command


@pytest.fixture(scope="session")
def synthetic(tmp_path_factory):
    """A folder of the demo's synthetic HMD files, to 2024."""
    from qxflow.sources.synthetic import write_synthetic_hmd

    folder = tmp_path_factory.mktemp("synthetic")
    write_synthetic_hmd(folder, 2024)
    return folder
