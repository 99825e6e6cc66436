"""A run's files, and what the commands export from it."""

import io
import tempfile
import zipfile
from pathlib import Path

from qxflow.desk.access import RefusedError
from qxflow.reports.exports.formats import FORMATS, exported_files
from qxflow.reports.exports.pack import write_pack
from qxflow.reports.exports.paper import paper
from qxflow.store.manifest import run_files
from qxflow.store.record import StoredRun
from qxflow.store.runs import Store


def stored_file(run: StoredRun, name: str) -> bytes:
    """Give a file that the manifest lists. No other name ever becomes a path."""
    listed = run_files(run.manifest) | {"manifest.json": run.manifest_sha256}
    if name not in listed or ".." in name:
        raise RefusedError(404, "The run has no such file.")
    return run.checked(name, listed[name])


def made_file(store: Store, run: StoredRun, name: str) -> bytes:
    """Make the pack, the paper or the tables."""
    if name == "pack.zip":
        with tempfile.TemporaryDirectory() as folder:
            write_pack(store, run, path := Path(folder, name))
            return path.read_bytes()
    if name not in ("paper.docx", "tables.zip") or run.manifest["kind"] != "projection":
        raise RefusedError(404, "The run has no such file.")
    if name == "paper.docx":
        return paper(store, run)
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for exported in exported_files(run, FORMATS):
            archive.writestr(*exported)
    return content.getvalue()
