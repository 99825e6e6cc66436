"""The audit trail and the exports, on a small store of synthetic runs."""

import json
import shutil
import subprocess
import sys
import tarfile

import openpyxl
import pandas as pd
import pytest
from pymort import MortXML

import qxflow
from qxflow.store.approvals import approve
from qxflow.store.runs import Store
from qxflow.store.verify import verify
from tests.helpers import ROOT, close, grid, lee_carter_world, rows, saved, study

pytestmark = pytest.mark.slow
NAMES = ["=1+1", "<b>", "../up {x}"]


@pytest.fixture(scope="module")
def original(prefect_environment, tmp_path_factory):
    folder = tmp_path_factory.mktemp("audit")
    path = saved(lee_carter_world(NAMES, ["male", "female"]), folder)
    keys = {
        "projection__paths": 3,
        "projection__horizon": 4,
        "dynamics__stationary": True,
        "projection__uncertainty": "full",
        "outputs__probabilities": [0.5],
    }
    run = qxflow.run(study(path, name="=cmd|<i>&", **keys), folder / "store")
    store = Store(folder / "store")
    approve(store, store.summary(run.id), "someone", "a reason")
    return folder / "store"


@pytest.fixture
def store(original, tmp_path):
    return shutil.copytree(original, tmp_path / "qxflow-store")


@pytest.mark.exhaustive
def test_changing_one_byte_of_any_file_fails_verify(store):
    files = [path for path in store.rglob("*") if path.is_file() and path.stat().st_size]
    assert len(files) > 15 and not verify(Store(store)).problems
    for path in files:
        content = path.read_bytes()
        places = (
            range(len(content))
            if path.name.startswith("ledger")
            else (0, len(content) // 2, len(content) - 1)
        )
        for place in places:
            path.write_bytes(content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :])
            assert any(path.name in problem for problem in verify(Store(store)).problems), (path, place)
        path.unlink()
        assert any(path.name in problem for problem in verify(Store(store)).problems)
        path.write_bytes(content)


@pytest.mark.parametrize("kept", [[0, 1], [0, 2], [1, 2], [0, 2, 1], []])
def test_removed_or_moved_ledger_lines_fail_verify_and_stop_further_writes(kept, store, command):
    lines = (store / "ledger.jsonl").read_bytes().splitlines(keepends=True)
    (store / "ledger.jsonl").write_bytes(b"".join(lines[number] for number in kept))
    assert "ledger" in command("verify", expect=1).out
    with pytest.raises(qxflow.QxflowError, match="damaged"):
        Store(store).ledger.append("started", "x")


def test_added_files_and_changed_tables_are_refused(store, command):
    run = qxflow.open_run()
    (run.path / "extra.parquet").touch(), shutil.copytree(run.path, run.path.with_name("forged"))
    (run.path / "rates.parquet").write_bytes(b"other")
    assert len(command("verify", "--json", expect=1).json["problems"]) == 3
    assert "damaged" in command("approve", "latest", expect=1).err
    with pytest.raises(qxflow.QxflowError, match="was changed"):
        run.table("rates")


def test_browsing_imports_neither_prefect_nor_great_expectations(store):
    script = """
import sys, qxflow
assert not {"numpy", "pandas", "prefect"} & set(sys.modules)
from qxflow.cli.main import exit_code
unloaded = {"--help": {"numpy", "pydantic"}, "runs": {"numpy"}, "verify": {"numpy"}, "show": set()}
for word, absent in unloaded.items():
    sys.argv = ["qxflow", word]
    assert exit_code() == 0
    assert not (absent | {"prefect", "great_expectations"}) & set(sys.modules), word
"""
    subprocess.run([sys.executable, "-c", script], cwd=store.parent, check=True, capture_output=True)


def test_exports_hold_the_stored_numbers_the_run_id_and_names_as_text(store, command, tmp_path):
    run, files = qxflow.open_run(), command("export", "--output", "out", "--json").json["files"]
    assert (
        sorted(files) == sorted(str(path) for path in (tmp_path / "out").iterdir())
        and len(files) == 1 + 3 * 5
    )
    ages, years = list(range(60, 121)), list(range(1985, 2019))
    table = pd.read_csv(tmp_path / "out/rates.csv", engine="pyarrow")
    assert list(table.population.unique()) == ["'=1+1", *NAMES[1:]] and set(table.run_id) == {run.id}
    assert table.qx.equals(run.table("rates").qx)
    for name, stem in zip(NAMES, ["1-1", "b", "up-x"], strict=True):
        q = grid(run, ages, years, "qx", population=name, sex="female")
        before = q[:, :-1].copy()
        before[:, years.index(2014)] = rows(run, "jump_off", population=name, sex="female").qx
        for kind, expected in (("qx", q), ("improvement", 1 - q[:, 1:] / before)):
            xml = MortXML.from_path(tmp_path / f"out/{stem}-female-{kind}.xml")
            assert (xml.Tables[0].Values.vals.unstack().to_numpy() == expected).all()
            assert (
                xml.Tables[0].MetaData.Nation == name and run.id in xml.ContentClassification.TableReference
            )
        book = openpyxl.load_workbook(tmp_path / f"out/{stem}-tables.xlsx")
        assert book.sheetnames[:5] == ["cover", "parameters", "dynamics", "male", "female"]
        assert [(cell.value, cell.data_type) for cell in book["cover"]["B"][:3]] == [
            ("=cmd|<i>&", "s"),
            (name, "s"),
            (run.id, "s"),
        ]
        close([row[1:] for row in book["female"].values][1:], q, relative=1e-15)


def test_exported_paths_are_the_ones_behind_the_quantiles(store, command, tmp_path):
    (
        command("export", "--paths", "0-2", "--output", "all"),
        command("export", "--paths", "1", "--output", "one"),
    )
    every, single = (pd.read_parquet(tmp_path / name / "simulated-rates.parquet") for name in ("all", "one"))
    close(single.mx, every[every.path == 1].mx, relative=1e-12)
    medians = every.groupby(["population", "sex", "year", "age"]).mx.median().reset_index()
    both = rows(qxflow.open_run(), "quantiles", measure="mx").merge(medians)
    assert len(both) == 3 * 2 * 4 * 3
    close(both.mx, both.value, relative=1e-12)
    assert "has 3 paths" in command("export", "--paths", "3", expect=2).err
    assert "must not change" in command("export", "--output", store / "runs/x", expect=2).err


def test_a_store_from_a_later_version_is_refused(store, monkeypatch):
    monkeypatch.setattr("qxflow.store.files.FORMAT_VERSION", 0)
    with pytest.raises(qxflow.QxflowError, match="Upgrade qxflow"):
        qxflow.open_run(store=store)


@pytest.mark.parametrize(
    "archive", sorted((ROOT / "tests/stores").glob("*.tar.xz")), ids=lambda path: path.name
)
def test_a_store_of_each_format_opens_whole_and_reruns(archive, cli, tmp_path):
    """These archives are never rewritten. A new format adds one, made by tests/stores/make.py."""
    with tarfile.open(archive) as packed:
        packed.extractall(tmp_path, filter="data")
    cli("verify", *["--signers", "signers"] * (tmp_path / "signers").exists())
    listed = cli("runs", "--json").json
    assert {run["status"] for run in listed} == {"complete", "failed", "unchanged"} and {
        run["kind"] for run in listed
    } == {"projection", "sweep", "backtest"}
    for summary in listed:
        cli("show", summary["run_id"])
        if summary["status"] == "complete":
            run = qxflow.open_run(summary["run_id"])
            stored = json.loads((run.path / "manifest.json").read_text())["tables"]
            assert {name: len(run.table(name)) for name in run.tables} == {
                name: entry["rows"] for name, entry in stored.items()
            }
            assert run.manifest["synthetic"] and run.charts
    first, update = (qxflow.open_run(run["run_id"]) for run in listed[:2])
    close(
        pd.DataFrame(cli("diff", first.id, update.id, "--json").json["bridge"])
        .groupby("step", sort=False)
        .change.sum()[:2],
        update.table("bridge").groupby("step", sort=False).change.sum()[:2],
        1e-6,
    )
    cli("export", update.id, "--paths", "0", "--format", "csv")
    again = qxflow.open_run(cli("rerun", update.id, "--json").json["run_id"])
    close(again.table("rates").mx, update.table("rates").mx, relative=1e-6)
    cli("verify")
