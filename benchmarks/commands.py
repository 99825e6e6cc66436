"""Whole commands, from the shell's point of view."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.measure import ROOT, Row, timed, under, within
from benchmarks.simulation import HEADLINE
from qxflow.store.attempt import attempt
from qxflow.store.runs import Store


def write_study(folder: Path, source: Path, settings: dict) -> Path:
    lines = ['name = "benchmark"', f"data.sources = [{json.dumps(str(source))}]"]
    for key, value in settings.items():
        pairs = (
            {f"{key}.{part}": setting for part, setting in value.items()}
            if isinstance(value, dict)
            else {key: value}
        )
        lines += [f"{name} = {json.dumps(setting)}" for name, setting in pairs.items()]
    path = folder / f"study-{len(list(folder.glob('*.toml')))}.toml"
    path.write_text("\n".join(lines))
    return path


def python(folder: Path, *words: object, clone: Path = ROOT) -> None:
    """Run Python on a clone's code, with a Prefect home and a store of its own and no user's server."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PREFECT_")}
    environment |= {
        "PYTHONPATH": str(clone / "src"),
        "PREFECT_HOME": str(folder / "prefect"),
        "QXFLOW_HOME": str(folder),
        "QXFLOW_STORE": str(folder / "store"),
    }
    command = [sys.executable, *map(str, words)]
    finished = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if finished.returncode:
        sys.exit(finished.stderr)


def rows(data: Path) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        folder, source = Path(scratch), data / "europe_14.csv"
        qxflow = partial(python, folder, "-m", "qxflow")
        ours, floor = timed(
            partial(qxflow, "run", write_study(folder, source, HEADLINE)),
            partial(python, folder, ROOT / "benchmarks/start_up_floor.py"),
        )
        yield within("`qxflow run` of the headline job", ours, "the start-up floor", floor, 1.5)
        study = write_study(folder, source, HEADLINE)
        draft, whole = timed(
            partial(qxflow, "run", study, "--draft"), partial(qxflow, "run", study), rounds=3
        )
        yield within("`qxflow run --draft` of the headline job", draft, "`qxflow run`", whole, 0.6)
        (ours,) = timed(partial(qxflow, "run", write_study(folder, source, {})), rounds=3)
        yield under("`qxflow run` of 14 targets x 2 sexes", ours, 30)
        yield under("`qxflow --help`", timed(partial(qxflow, "--help"))[0], 0.5)

        store = Store(folder / "store")
        original = store.open("latest").manifest
        for _ in range(1000 - len(store.history())):  # `runs` reads the ledger alone, so these hold no tables
            with attempt(store, "benchmark", "projection") as run:
                run.commit(original | {"run_id": run.id, "tables": {}}, "")
        yield under("`qxflow runs` with 1,000 runs", timed(partial(qxflow, "runs"))[0], 1)
