"""Which run a word means, in a store of several studies and after ordinary accidents."""

import shlex
import shutil
import tarfile
from pathlib import Path

import pytest

import qxflow
from qxflow.store.approvals import approve
from qxflow.store.ledger import LedgerError
from qxflow.store.runs import Store
from tests.helpers import ROOT, lee_carter_world, saved, study_file

STUDY, OTHER = "synthetic-fixture", "fund: B"
FIRST, SECOND = "20261220-172942-392038-e1e8", "20261220-173010-160679-b1ad"
OF_OTHER = "20270101-000000-000000-0000"


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """The store that the first format left, whose last line now approves the second run."""
    folder = tmp_path_factory.mktemp("ledger")
    with tarfile.open(ROOT / "tests/stores/format-1.tar.xz") as packed:
        packed.extractall(folder, filter="data")
    store = Store(folder / "qxflow-store")
    approve(store, store.summary(SECOND), "someone", "a reason")
    return store.backend.path


@pytest.fixture
def store(original, tmp_path):
    return Store(shutil.copytree(original, tmp_path / "qxflow-store"))


def add_other_study(store):
    details = next(e["details"] for e in store.ledger.read()[0] if e["event"] == "complete")
    store.ledger.append("started", OF_OTHER, name=OTHER, kind="projection")
    store.ledger.append("complete", OF_OTHER, details=details)
    shutil.copytree(store.backend.path / "runs" / FIRST, store.backend.path / "runs" / OF_OTHER)


def accidents(content):
    lines = content.splitlines(keepends=True)
    for place, line in enumerate(lines):
        before, after = lines[:place], lines[place + 1 :]
        yield [*before, line.replace(b"2026", b"2027", 1) if b"2026" in line else line[1:], *after]
        yield [*before, *after]
        yield [*before, line, line, *after]
        yield [*before, line[: len(line) // 2]]
        if after:
            yield [*before, after[0], line, *after[1:]]
    yield [content[:-1]]
    yield []


@pytest.mark.parametrize("name", ["ledger.jsonl", "ledger.head"])
def test_no_accident_lets_a_word_mean_another_run(name, store):
    assert store.open("approved").id == store.last_approved(STUDY).id == SECOND
    for lines in accidents((store.backend.path / name).read_bytes()):
        (store.backend.path / name).write_bytes(b"".join(lines))
        for word in ("approved", "latest", f"approved:{STUDY}", f"latest:{STUDY}"):
            with pytest.raises(LedgerError, match="damaged"):
                store.open(word)
        with pytest.raises(LedgerError):
            store.last_approved(STUDY)
        with pytest.raises(LedgerError):
            store.last_like(STUDY, "any")


def test_every_command_refuses_a_damaged_ledger_and_an_id_still_opens(store, command, tmp_path):
    ledger = store.backend.path / "ledger.jsonl"
    ledger.write_bytes(ledger.read_bytes().replace(b"a reason", b"a season"))
    study = study_file(tmp_path, saved(lee_carter_world(), tmp_path))
    for words in (
        ["export", "approved"], ["show"], ["report", "approved"], ["diff", FIRST, "latest"],
        ["value", "points.csv", "--run", "approved"], ["rerun", "approved"], ["approve", "latest"],
        ["approve", FIRST], ["run", study],
    ):  # fmt: skip
        assert "line 16 was changed. Restore" in command(*words, expect=2).err, words
    assert not (tmp_path / "qxflow-export").exists()
    with pytest.raises(qxflow.QxflowError, match="damaged"):
        qxflow.open_run("approved")
    assert "line 16 was changed" in command("verify", "approved", expect=1).out
    assert "approvals may be incomplete" in command("report", SECOND).err


def test_a_ledger_older_than_its_runs_warns_and_a_lost_one_is_refused(store, command):
    older = {
        path: path.read_bytes()
        for path in (store.backend.path / "ledger.jsonl", store.backend.path / "ledger.head")
    }
    add_other_study(store)
    for path, content in older.items():
        path.write_bytes(content)
    assert OF_OTHER in command("report", "approved").err
    for path in older:
        path.unlink()
    assert "lacks runs whose folders" in command("report", "approved", expect=2).err


def test_a_word_can_name_its_study_and_warns_if_it_does_not(store, command):
    assert not command("report", "approved").err
    last = store.summary("latest")["run_id"]
    add_other_study(store)
    assert f"'approved:{OTHER}'" in command("report", f"approved:{OTHER}", expect=2).err
    assert not command("approve", f"latest:{OTHER}").err
    for word, run in (
        (f"approved:{STUDY}", SECOND),
        (f"latest:{STUDY}", last),
        (f"approved:{OTHER}", OF_OTHER),
    ):
        finished = command("report", word, "--json")
        assert (finished.json["run_id"], finished.err, qxflow.open_run(word).id) == (run, "", run)
    for word in ("approved", "latest"):
        finished = command("report", word, "--json")
        assert finished.json["run_id"] == OF_OTHER
        assert f'the study "{OTHER}"' in finished.err and f"{word}:NAME" in finished.err
        with pytest.warns(UserWarning, match=f"{word}:NAME"):
            assert qxflow.open_run(word).id == OF_OTHER
    assert f"Did you mean '{STUDY}'" in command("show", "approved:synthetic-fixtur", expect=2).err
    assert "Choose from" in command("show", "approved:", expect=2).err


def contents(store):
    return {path: path.read_bytes() for path in store.backend.path.rglob("*") if path.is_file()}


@pytest.mark.parametrize("names", ["*", "ledger.jsonl", "ledger.head", "manifest.json"])
def test_converted_line_ends_are_named_and_the_cure_works(names, store, command):
    before = contents(store)
    for path, content in before.items():
        if path.match(names) and b"\0" not in content:
            path.write_bytes(content.replace(b"\n", b"\r\n"))
    assert SECOND in command("runs").out
    problems = command("verify", "--json", expect=1).json["problems"]
    assert all("CRLF" in problem for problem in problems)
    refusal = command("report", "approved", expect=1 if names == "manifest.json" else 2).err
    assert "CRLF" in refusal
    assert "Intact" in command(*shlex.split(refusal.partition("run: qxflow")[2])).out
    assert contents(store) == before


def test_mending_leaves_a_file_that_was_also_changed(store, command):
    report = store.backend.path / "runs" / FIRST / "report.html"
    report.write_bytes(changed := report.read_bytes().replace(b"\n", b"\r\n") + b"more")
    assert "report.html was changed" in command("verify", "--mend-line-ends", expect=1).out
    assert report.read_bytes() == changed


@pytest.mark.parametrize(
    "name",
    [
        "ledger (Ann's conflicted copy 2026-03-03).jsonl",
        "ledger (In Konflikt stehende Kopie von Ann 2026-03-03).jsonl",
        "ledger-DESKTOP-4F2K9.jsonl",
        "ledger.sync-conflict-20260303-101500-ABCDEFG.jsonl",
        "ledger (1).jsonl",
        "ledger.jsonl (1)",
        "ledger[Conflict].jsonl",
        "Copy of ledger.jsonl",
        "ledger 2.head",
    ],
)
def test_a_conflict_copy_is_named(name, store, command):
    shutil.copy(
        store.backend.path / ("ledger.head" if "head" in name else "ledger.jsonl"), store.backend.path / name
    )
    printed = command("verify", FIRST, expect=1).out
    assert name in printed and "Intact" not in printed
    assert store.open("approved").id == SECOND


def test_a_conflict_copy_with_lines_of_its_own_stops_the_words(store, command, tmp_path):
    for harmless in ("._ledger.jsonl", "ledger.jsonl.bak", "ledger-LAPTOP.lock"):
        shutil.copy(store.backend.path / "ledger.jsonl", store.backend.path / harmless)
    elsewhere = Store(shutil.copytree(store.backend.path, tmp_path / "elsewhere"))
    approve(elsewhere, elsewhere.summary(FIRST), "another", "on another machine")
    copy = shutil.copy(store.backend.path / "ledger.jsonl", store.backend.path / "ledger-LAPTOP.jsonl")
    command("approve", SECOND)
    shutil.copy(elsewhere.backend.path / "ledger.jsonl", copy)
    assert "ledger-LAPTOP.jsonl is a conflict copy" in command("export", "approved", expect=2).err
    assert "lacks 1 of its lines" in command("verify", expect=1).out
    copy.unlink()
    assert "Intact" in command("verify").out


@pytest.mark.parametrize(
    "url", ["ftp://host/x", "az://box/x?sig=secret", "s3://me:secret@x", "GS://", "file:///tmp/x"]
)
def test_a_url_that_is_no_bucket_s_never_becomes_a_folder(url, command, tmp_path, monkeypatch):
    study = study_file(tmp_path, saved(lee_carter_world(), tmp_path))
    (tmp_path / "download.toml").write_text(
        f'name = "a"\n[data]\nsources = [{{ eurostat = ["BE"], path = "{url}" }}]'
    )
    before = set(tmp_path.iterdir())
    for words in (
        ["run", study, "--store", url], ["demo", "--store", url], ["runs", "--store", url], ["demo", url],
        ["verify", "--store", url], ["init", "--output", url], ["fetch", "BE", "--to", url],
        ["init", url, "--force"], ["fetch", "download.toml"], ["copy", "--to", url], ["publish", "--to", url],
        ["run", study, "--set", f"data.sources={url}"],
    ):  # fmt: skip
        refusal = command(*words, expect=2).err
        assert "is a URL" in refusal and "secret" not in refusal, words
    for place in (url, Path(url)):
        with pytest.raises(qxflow.StudyError, match="is a URL"):
            qxflow.run(study, place)
    monkeypatch.setenv("QXFLOW_STORE", url)
    assert "QXFLOW_STORE is a URL" in command("run", study, expect=2).err
    assert set(tmp_path.iterdir()) == before


def test_a_flow_refuses_an_unknown_kind_of_url_as_its_store(tmp_path, monkeypatch):
    from qxflow.flows.annual_update import annual_update

    monkeypatch.chdir(tmp_path)
    with pytest.raises(qxflow.StudyError, match="is a URL"):
        annual_update.fn({"name": "a", "data": {"sources": ["cells.csv"]}}, "ftp://host/x")
    assert not list(tmp_path.iterdir())


def test_a_url_in_the_environment_does_not_stop_a_folder(store, command, monkeypatch, tmp_path):
    monkeypatch.setenv("QXFLOW_STORE", "s3://bucket/x")
    assert "--store" in command("approve", FIRST, "--store", store.address).out
    refusal = command("export", FIRST, "--store", store.address, "-o", "s3://b", expect=2).err
    assert "--output is a URL" in refusal
    mistaken = shutil.move(store.address, tmp_path / "s3:/bucket/x")
    refusal = command("runs", expect=2).err
    assert str(mistaken) in refusal and "no login" in refusal
    assert FIRST in command("runs", "--store", mistaken).out
