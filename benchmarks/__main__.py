"""Time qxflow beside its peers and floors: uv run --group benchmark python -m benchmarks [PART...]"""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", QXFLOW_CACHE="off")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or every command is timed compiling its libraries

import argparse
import platform
import sys
from importlib import import_module
from pathlib import Path

from qxflow.stages.jobs import cores

PARTS = (
    "release",
    "fits",
    "in_memory",
    "simulation",
    "refits",
    "commands",
    "reading",
    "sampling",
    "cluster",
    "portfolio",
    "nowcasts",
    "team",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"Any of {', '.join(PARTS)}. Default: all.")
    parser.add_argument("--data", type=Path, default=Path(__file__).resolve().parents[2] / "shared/data")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    if not options.data.is_dir():
        parser.error(f"{options.data} is no folder. Name the reference data with --data.")
    print(f"{cores()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    print("| job | qxflow | against | figure | target | |\n|---|---|---|---|---|---|")
    missed = 0
    for part in options.parts or PARTS:
        for row in import_module(f"benchmarks.{part}").rows(options.data.resolve()):
            missed += not row.met
            print(row, flush=True)
    sys.exit(bool(missed))


main()
