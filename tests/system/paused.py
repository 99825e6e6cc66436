"""qxflow, pausing inside one function until a file appears: python paused.py MODULE:NAME WORDS..."""

import gc
import os
import sys
import time
from importlib import import_module
from pathlib import Path

import qxflow.tasks  # noqa: F401
from qxflow.cli.main import main

gc.set_threshold(200_000)  # before the imports, as in the command


def run_paused(place, *words):
    module_name, name = place.split(":")
    module = import_module(module_name)
    original = getattr(module, name)

    def paused(*arguments, **options):
        # Of the moves in a run, only that of its folder is the commit.
        if name != "move_durably" or arguments[0].name == "run":
            Path("paused").touch()
            while not Path("resume").exists():
                time.sleep(0.02)
        return original(*arguments, **options)

    setattr(module, name, paused)
    sys.argv = ["qxflow", *map(str, words)]
    main()


def run_forked(folder, log, words, environment):
    from prefect.settings import temporary_settings

    os.setsid()
    os.environ.update(environment)
    os.chdir(folder)
    output = os.open(log, os.O_WRONLY)
    os.dup2(output, 1), os.dup2(output, 2)
    # Prefect read the environment before the fork.
    with temporary_settings(
        {name: value for name, value in environment.items() if name.startswith("PREFECT_")}
    ):
        run_paused(*words)


if __name__ == "__main__":
    run_paused(*sys.argv[1:])
