"""The qxflow command: its subcommands, its signals and its exit codes."""

import gc
import os
import signal
import sys
import threading
import warnings
from contextlib import suppress
from typing import Annotated

import typer

from qxflow import __version__
from qxflow._commit import commit
from qxflow._errors import QxflowError
from qxflow.cli import auditing, deciding, desk, output, preparing, running, sharing, team, valuing

_GRACE_SECONDS = 10
# Windows never delivers SIGTERM. Ctrl-Break and a closing console come as SIGBREAK.
_SENDING_SECONDS = 10
_STOPS = (signal.SIGINT, getattr(signal, "SIGBREAK", signal.SIGTERM))

app = typer.Typer(
    name="qxflow",
    help="The annual mortality update: HMD files in, an audited projection and its report out.\n\nExample: "
    "qxflow demo",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 110},
)
for _command in (
    running.demo, preparing.init, preparing.fetch, preparing.validate,
    running.run, running.sweep, running.backtest, running.monitor, running.serve, running.ui,
    auditing.runs, auditing.show, sharing.report, sharing.diff, sharing.export, valuing.value,
    desk.desk, deciding.approve, deciding.reject, deciding.policy, deciding.history, team.publish,
    running.rerun, auditing.verify, team.pack, team.copy,
):  # fmt: skip
    app.command(short_help=str(_command.__doc__).splitlines()[0])(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"qxflow {__version__}" + (f" (commit {commit()})" if commit() else ""))
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    output.show_progress()


def _interrupt(number: int, _: object) -> None:
    """Unwind, so that the ledger and Prefect hear of it. A task cannot be stopped, hence the deadline."""
    for stop in _STOPS:
        signal.signal(stop, lambda again, _: os._exit(128 + again))
    deadline = threading.Timer(_GRACE_SECONDS, os._exit, [128 + number])
    deadline.daemon = True
    deadline.start()
    os.write(sys.stderr.fileno(), b"\nStopping.\n")
    raise KeyboardInterrupt


def exit_code() -> int:
    try:
        app(prog_name="qxflow")
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else int(bool(stop.code))
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        if os.environ.get("QXFLOW_DEBUG"):
            raise
        known = isinstance(error, QxflowError)
        message = (
            str(error) if known else f"{type(error).__name__}: {error}. Set QXFLOW_DEBUG=1 to see where."
        )
        code = error.exit_code if isinstance(error, QxflowError) else 1
        output.clear_progress()
        output.say(f"Error: {message}", "red", error=True)
        if "--json" in sys.argv:
            output.print_json({"status": "failed", "error": message, "exit_code": code})
        return code
    return 0


def main() -> None:
    for stop in _STOPS:
        signal.signal(stop, _interrupt)
    # Jobs fill the cores themselves. Set before NumPy loads, this also spares it starting threads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(200_000)  # at the default, collections take a fifth of the time of the imports
    if not os.environ.get("QXFLOW_DEBUG"):
        warnings.simplefilter("ignore")
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    code = exit_code()
    output.clear_progress()
    if "prefect" not in sys.modules:
        sys.exit(code)
    with suppress(OSError):
        sys.stdout.flush()
        sys.stderr.flush()
    from qxflow.flows.runtime.server import configured_url

    # Prefect sends its last events from its exit handlers, which wait long for a server that is gone.
    if code == 130 or not configured_url():
        os._exit(code)
    limit = threading.Timer(_SENDING_SECONDS, os._exit, [code])
    limit.daemon = True
    limit.start()
    sys.exit(code)
