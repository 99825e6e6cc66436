"""Real processes for the tests. Each test marks its own, so it can tell what it left behind."""

import multiprocessing
import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from unittest.mock import patch

import psutil

from tests.system.paused import run_forked

QXFLOW = [sys.executable, "-m", "qxflow"]
PREFECT = [sys.executable, "-m", "prefect"]
_MARK = "QXFLOW_TEST_FOLDER"


@contextmanager
def started(words, folder, environment=()):
    """A process in its own session, writing to a log file. It and its descendants are ended on leaving."""
    log = folder / f"process-{time.monotonic_ns()}.log"
    with log.open("w") as output:
        settings = {"cwd": folder, "env": os.environ | dict(environment) | {_MARK: str(log)}}
        process = subprocess.Popen(
            list(map(str, words)), start_new_session=True, stdout=output, stderr=output, **settings
        )
    yield from _watched(process, log)


@contextmanager
def forked(words, folder, environment=()):
    """The same for `paused.py`, forked from a process that has the imports: they take longer than a run."""
    log = folder / f"process-{time.monotonic_ns()}.log"
    log.touch()
    process = in_a_process(run_forked, folder, log, words, dict(environment) | {_MARK: str(log)})
    process.poll = lambda: process.exitcode
    process.wait = lambda seconds=None: process.join(seconds) or process.exitcode
    yield from _watched(process, log)


def in_a_process(function, *arguments):
    """Start a function of a module in a process with this one's environment, and give that process."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(
        ["tests.system.paused", "qxflow.flows.annual_update", "great_expectations"]
    )
    process = context.Process(target=_with_environment, args=(dict(os.environ), function, arguments))
    with patch.dict(os.environ, PYTHONPATH=os.pathsep.join(sys.path)):
        process.start()
    return process


def _with_environment(variables, function, arguments):
    os.environ.clear()
    os.environ.update(variables)
    function(*arguments)


def _watched(process, log):
    process.output, process.family = log.read_text, lambda: _marked(str(log))
    try:
        yield process
    finally:
        process.kill()
        for member in process.family():
            with suppress(psutil.Error):
                member.kill()
        process.wait()


def _marked(mark):
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.environ().get(_MARK) == mark and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
    return found


def until(condition, process=None, seconds=240):
    """Wait for a true result. The limit only keeps a broken test from hanging."""
    deadline, pause = time.monotonic() + seconds, 0.02
    while not (result := condition()):
        alive = process is None or process.poll() is None
        assert (alive or condition()) and time.monotonic() < deadline, process and process.output()
        time.sleep(pause := min(1.2 * pause, 0.3))
    return result


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def listening_addresses(process):
    found = set()
    for member in process.family():
        with suppress(psutil.Error):
            found |= {link.laddr.ip for link in member.net_connections() if link.status == "LISTEN"}
    return found
