"""Quick synthetic runs, and the people of a team."""

import os
import tempfile
from functools import cache
from pathlib import Path
from unittest.mock import patch

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from qxflow.stages.in_memory import project_in_memory
from qxflow.store.attempt import attempt
from qxflow.store.ssh import load_key
from tests.helpers import lee_carter_world, sampled, saved, study

REPORT = "<p>A synthetic report</p>"
BUCKETS = sampled(["s3", "az"], ["s3"])
PLACES = sampled(["folder", "s3", "az"], ["folder", "s3"])


@cache
def projection():
    """A small synthetic projection, and the bytes of its one input."""
    with tempfile.TemporaryDirectory() as folder:
        path = saved(lee_carter_world(ages=(78, 90), years=(2000, 2014)), folder)
        keys = {"projection__horizon": 2, "data__synthetic": True}
        return project_in_memory(study(path, **keys)), path.read_bytes()


def add_run(store, name="basis", login="maker", key=None, made=None, tables=None, report=REPORT, **facts):
    """Commit that projection as a new run, and give its id. `tables` names those to keep."""
    record, content = made or projection()
    signing_key = key and load_key(Path(key), str)
    with patch.dict(os.environ, LOGNAME=login), attempt(store, name, "projection", signing_key) as run:
        run.snapshot(content, record.manifest["inputs"][0]["sha256"], len(content))
        kept = run.write_tables({table: record.arrow(table) for table in tables or record.names})
        manifest = record.manifest | {"name": name, "user": login, "run_id": run.id, "tables": kept} | facts
        return run.commit(manifest | {"started": run.started}, report).id


def new_key(folder, name, names=None, options=""):
    """Write a private key, and give its line for a list of signers."""
    key, form = Ed25519PrivateKey.generate(), serialization
    private = key.private_bytes(form.Encoding.PEM, form.PrivateFormat.OpenSSH, form.NoEncryption())
    (folder / name).write_bytes(private)
    public = key.public_key().public_bytes(form.Encoding.OpenSSH, form.PublicFormat.OpenSSH).decode()
    return f"{names or f'{name}@example.org'} {options} {public}\n"


def team(folder, *names):
    """Write a key for each person, and the list `signers` of them all."""
    (folder / "signers").write_text("".join(new_key(folder, name) for name in names))
