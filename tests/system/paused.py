"""qxflow, pausing inside one function until a file appears: python paused.py MODULE:NAME WORDS..."""

import sys
import time
from importlib import import_module
from pathlib import Path

import qxflow.tasks  # noqa: F401
from qxflow.cli.main import main

module_name, name = sys.argv.pop(1).split(":")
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
main()
