"""Hold everything in a store against the ledger."""

import json
from dataclasses import dataclass
from pathlib import Path

from qxflow._errors import StudyError
from qxflow.store.files import sha256_of
from qxflow.store.runs import STORED, Store, Summary


@dataclass(frozen=True)
class Verdict:
    problems: list[str]
    runs: int
    files: int
    ledger_hash: str | None


def verify(store: Store, reference: str | None = None) -> Verdict:
    """The ledger, and every run or the one named."""
    store.recover()
    with store.ledger.steady():
        entries, problems = store.ledger.read()
        history = store.history()
        folders = {path.name for path in store.runs.glob("*") if not path.name.startswith(".")}
    if not (entries or problems or folders):
        raise StudyError(f"There are no runs in {store.path}. Choose the store with --store.")
    runs = [run for run in history if run["status"] in STORED]
    expected: dict[Path, str] = {}
    if reference is None:
        strays = sorted(folders - {run["run_id"] for run in runs})
        problems += [f"runs/{name} is not in the ledger." for name in strays]
        expected |= {path: path.name for path in store.inputs.glob("*") if not path.name.startswith(".")}
    else:
        try:
            chosen = store.summary(reference)["run_id"]
        except StudyError:
            if not problems:
                raise
            chosen = None
        runs = [run for run in runs if run["run_id"] == chosen]
    names: dict[str, str] = {}
    for run in runs:
        expected |= _files_of(store, run, problems, names)
    for path, checksum in expected.items():
        if fault := _fault(path, checksum):
            origin = f" (the snapshot of {names[checksum]})" if checksum in names else ""
            problems.append(f"{path.relative_to(store.path).as_posix()}{origin} {fault}.")
    return Verdict(problems, len(runs), len(expected), entries[-1]["hash"] if entries else None)


def _fault(path: Path, checksum: str) -> str | None:
    try:
        return None if sha256_of(path) == checksum else "was changed"
    except FileNotFoundError:
        return "is missing"
    except OSError as error:
        return f"cannot be read: {error.strerror}"


def _files_of(
    store: Store, run: Summary, problems: list[str], input_names: dict[str, str]
) -> dict[Path, str]:
    folder = store.runs / run["run_id"]
    files = {folder / "manifest.json": run["manifest_sha256"]}
    if _fault(folder / "manifest.json", run["manifest_sha256"]):
        return files
    manifest = json.loads((folder / "manifest.json").read_bytes())
    files[folder / "report.html"] = manifest["report_sha256"]
    files |= {folder / f"{name}.parquet": table["sha256"] for name, table in manifest["tables"].items()}
    added = sorted(
        path.name for path in folder.iterdir() if path not in files and not path.name.startswith(".")
    )
    problems += [f"runs/{run['run_id']}/{name} is not part of the run." for name in added]
    input_names |= {entry["sha256"]: entry["name"] for entry in manifest["inputs"]}
    return files | {store.inputs / entry["sha256"]: entry["sha256"] for entry in manifest["inputs"]}
