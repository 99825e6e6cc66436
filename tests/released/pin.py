"""Pin the release that Python imports as qxflow: python -m tests.released.pin COMMIT [PART ...]

The parts are its surface, golden tables, deployments and store. No earlier pin is replaced.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path
from unittest.mock import patch

from tests.conftest import Finished, shared_server  # first, as it sets the environment that Prefect reads

# isort: split
from prefect.client.orchestration import get_client

import qxflow
from qxflow.cli.main import exit_code
from tests.helpers import lee_carter_world, saved, study_file
from tests.released import golden, surface
from tests.released.test_surface import lost
from tests.stores.make import write_store
from tests.system.processes import PREFECT, QXFLOW, started, until

HERE = Path(__file__).resolve().parent


def cli(*words, expect=0):
    with patch.object(sys, "argv", ["qxflow", *map(str, words)]), redirect_stdout(io.StringIO()) as printed:
        assert exit_code() == expect, words
    return Finished(expect, printed.getvalue(), "")


def _grown(pinned, now):
    if not (isinstance(pinned, dict) and isinstance(now, dict)):
        return now
    return pinned | {key: _grown(pinned.get(key), value) for key, value in now.items()}


def write_surface(release, cli, folder):
    pinned = json.loads((HERE / "surface.json").read_text())
    now = {part: getattr(surface, part)() for part in surface.PARTS}
    now["json"] = surface.json_keys(cli, folder)
    assert not (gone := lost(pinned, now)), f"{release} breaks an earlier release: {gone}"
    parts = [
        f' "{part}": {{\n' + ",\n".join(f'  "{key}": {json.dumps(entries[key])}' for key in entries) + "\n }"
        for part, entries in _grown(pinned, now).items()
    ]
    (HERE / "surface.json").write_text("{\n" + ",\n".join(parts) + "\n}\n")


def write_golden(release, cli, folder):
    golden.write_inputs(folder)
    tables = {name: golden.extracts(qxflow.project(f"{name}.toml")) for name in golden.PROJECTIONS}
    for name in golden.ANALYSES:
        (folder / name).mkdir()
        with chdir(name):
            tables[name] = golden.extracts(golden.last_run(cli, folder / f"{name}.toml"))
    (folder / "tables.json").write_text(json.dumps(tables))
    with tarfile.open(HERE / f"golden-{release}.tar.xz", "x:xz", preset=9) as archive:
        for path in sorted(filter(Path.is_file, folder.iterdir())):
            archive.add(path, path.name)


def _listed(kind):
    with get_client(sync_client=True) as client:
        return client.request("POST", f"/{kind}/filter").json()


def write_deployments(release, cli, folder):
    """What `qxflow serve` and `prefect deploy` save on the server, with FOLDER for the study's folder."""
    cells, store = saved(lee_carter_world(), folder), folder / "store"
    options = {"served": [], "served-with-options": ["--lookback", 25, "--set", "projection.seed=2"]}
    for name, words in options.items():
        study = study_file(folder, cells, name=name)
        with started(
            [*QXFLOW, "serve", study, "--cron", "0 6 15 1 *", "--store", store, *words], folder
        ) as process:
            until(lambda name=name: name in [entry["name"] for entry in _listed("deployments")], process)
    worker = ["worker", "start", "--pool", "qxflow", "--type", "process", "--install-policy", "never"]
    with started([*PREFECT, *worker], folder) as process:
        until(lambda: _listed("work_pools"), process)
    recipe = Path(qxflow.__file__).parents[2] / "deployments/prefect.yaml"
    subprocess.run(
        [*PREFECT, "--no-prompt", "deploy", "--all", "--prefect-file", recipe],
        env=os.environ | {"QXFLOW_STUDY": str(study), "QXFLOW_STORE": str(store)},
        check=True,
    )
    kept = {
        deployment["name"]: {key: deployment[key] for key in ("entrypoint", "parameters")}
        for deployment in _listed("deployments")
    }
    with (HERE / f"deployments-{release}.json").open("x") as file:
        print(json.dumps(kept, indent=1).replace(str(folder), "FOLDER"), file=file)


WRITERS = {
    "surface": write_surface,
    "golden": write_golden,
    "deployments": write_deployments,
    "store": write_store,
}


def main(release, *parts):
    with shared_server() as login, patch.dict(os.environ, login):
        for part in parts or WRITERS:
            with tempfile.TemporaryDirectory() as folder, chdir(folder):
                WRITERS[part](release, cli, Path(folder).resolve())


if __name__ == "__main__":
    main(*sys.argv[1:])
