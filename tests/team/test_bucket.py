"""A store in a bucket, on real servers: copies, races, and faults at each step of a commit."""

import itertools
import os
import tarfile
from contextlib import suppress

import pytest

import qxflow
from qxflow.sources import buckets
from qxflow.store.approvals import approve
from qxflow.store.runs import Store
from qxflow.store.verify import verify
from tests.helpers import ROOT, lee_carter_world, sampled, saved, study_file
from tests.system.processes import in_a_process
from tests.team.stores import BUCKETS, add_run, projection

pytestmark = pytest.mark.slow


def record_of(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.suffix != ".lock")
    return {path.relative_to(folder): path.read_bytes() for path in files}


@pytest.mark.parametrize("kind", BUCKETS)
@pytest.mark.parametrize("archive", sorted((ROOT / "tests/stores").glob("*.xz")), ids=lambda path: path.name)
def test_a_released_store_copies_to_a_bucket_and_back(archive, kind, new_place, command, tmp_path):
    with tarfile.open(archive) as packed:
        packed.extractall(tmp_path, filter="data")
    before, url = record_of(tmp_path / "qxflow-store"), new_place(kind)
    signers = ["--signers", "signers"] * (tmp_path / "signers").exists()
    command("copy", "--to", url)
    assert command("copy", "--to", url, "--json").json["files"] == 0
    command("verify", "--store", url, *signers)
    assert command("runs", "--json", "--store", url).json == command("runs", "--json").json
    assert qxflow.open_run("approved", url).table("rates").equals(qxflow.open_run("approved").table("rates"))
    command("copy", "--store", url, "--to", "back")
    assert record_of(tmp_path / "back") == before == record_of(tmp_path / "qxflow-store")
    add_run(Store(url))
    assert "cannot be merged" in command("copy", "--to", url, expect=2).err


@pytest.mark.parametrize("kind", BUCKETS)
def test_every_command_works_in_a_bucket(kind, new_place, cli, tmp_path, monkeypatch):
    monkeypatch.setenv("QXFLOW_STORE", url := new_place(kind))
    study = study_file(tmp_path, saved(lee_carter_world(), tmp_path))
    first = cli("run", study, "--json").json
    assert first["location"] == f"{url}/runs/{first['run_id']}"
    cli("approve", "latest", "--reason", "A test")
    assert cli("run", study, "--if-changed", "--json").json["status"] == "unchanged"
    (tmp_path / "cells.parquet").unlink()
    monkeypatch.setenv("QXFLOW_HOME", str(tmp_path / "another machine"))
    assert cli("rerun", "approved", "--json").json["identical"]
    for words in (["runs"], ["show"], ["history"], ["pack", "approved"]):
        assert first["run_id"] in cli(*words).out
    cli("diff", "approved", "latest"), cli("report", "approved")
    cli("export", "--paths", "0", "--format", "csv"), cli("verify")
    assert not (tmp_path / "qxflow-store").exists() and not list(tmp_path.glob(f"{kind}:*"))


def write_runs(url, home, made, count):
    os.environ["QXFLOW_HOME"] = home
    store = Store(url)
    for _ in range(count):
        run = add_run(store, made=made, tables=["fit"])
        approve(store, store.summary(run), home, "A race")


@pytest.mark.parametrize("kind", sampled(["folder", "s3", "az"], ["s3"]))
def test_eight_writers_that_race_lose_nothing(kind, new_place, tmp_path):
    url = new_place(kind)
    writers = [in_a_process(write_runs, url, str(tmp_path / f"home {n}"), projection(), 3) for n in range(8)]
    assert [writer.join(240) or writer.exitcode for writer in writers] == [0] * 8
    runs = Store(url).history()
    assert len(runs) == 24 and all(run["status"] == "complete" and len(run["approvals"]) == 1 for run in runs)
    assert verify(Store(url)).problems == []


def commit(url, made):
    add_run(Store(url), made=made, tables=["fit"])


def each_write(relay, fault, monkeypatch, work, arguments):
    """Yield the arguments of `work` after it has met the fault at its first write, its second, and so on."""
    monkeypatch.setattr(buckets, "RETRY_SECONDS", 30 if fault == "lost reply" else 0)
    moment, _, what = fault.partition(" ")
    for number in itertools.count(1):
        relay.reset()
        prepared, victims = arguments(), []
        relay.reset(at_write=number)

        def strike(victims=victims):
            relay.is_dead = True
            if what == "a kill":
                victims[0].kill()

        if moment != "lost":
            setattr(relay, {"unwritten": "before", "written": "after"}[moment], strike)
        if what == "a kill":
            victims.append(in_a_process(work, *prepared))
            victims[0].join(240)
        else:
            with suppress(*[qxflow.QxflowError] * (moment != "lost")):
                work(*prepared)
        if relay.writes() < number:
            assert number > 4
            return
        relay.reset()
        yield prepared


FAULTS = [
    "lost reply",
    "unwritten a kill",
    "written a kill",
    "unwritten a dead server",
    "written a dead server",
]


@pytest.mark.parametrize("fault", sampled(FAULTS, [FAULTS[0]]))
def test_a_fault_at_each_step_of_a_commit_leaves_a_sound_store(fault, relay, new_place, monkeypatch):
    states = set()
    for url, _ in each_write(relay, fault, monkeypatch, commit, lambda: (new_place("s3"), projection())):
        later = add_run(Store(url), tables=["fit"])
        assert verify(Store(url)).problems == [] and Store(url).open("latest").id == later
        states.add(tuple(run["status"] for run in Store(url).history() if run["run_id"] != later))
    assert states == ({("complete",)} if fault == "lost reply" else {(), ("interrupted",), ("complete",)})


def test_a_server_that_does_not_enforce_create_only_is_refused(relay, new_place, command, tmp_path):
    add_run(Store(tmp_path / "qxflow-store"))
    relay.rewritten, url = lambda status: 200 if status == 412 else status, new_place("s3")
    assert "does not enforce create-only" in command("copy", "--to", url, expect=2).err
    with pytest.raises(qxflow.StudyError, match="does not enforce create-only"):
        add_run(Store(url))
    assert not any("ledger" in path for method, path in relay.requests if method == "PUT")


def test_a_run_s_requests_do_not_grow_with_the_store(relay, new_place, monkeypatch, tmp_path):
    monkeypatch.setenv("QXFLOW_CACHE", str(tmp_path / "cache"))
    url, counts = new_place("s3"), []
    for _ in range(14):
        relay.reset()
        add_run(Store(url), tables=["fit"])
        counts.append(len(relay.requests))
    assert len(set(counts[1:])) == 1
    assert {method for method, _ in relay.requests} <= {"GET", "HEAD", "PUT"}


@pytest.mark.parametrize("kind", BUCKETS)
def test_verify_looks_past_the_cache(kind, new_place, command, monkeypatch, tmp_path):
    monkeypatch.setenv("QXFLOW_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("QXFLOW_STORE", url := new_place(kind))
    run, bucket = add_run(Store()), buckets.Bucket(url)
    command("approve", run), command("export", "approved", "--format", "csv")
    for name in (f"runs/{run}/rates.parquet", "ledger/000000000001.json", "ledger/000000000003.json"):
        content = bucket.read(name)
        bucket.write(name, content.replace(b"a", b"b", 1))
        assert "was changed" in command("verify", expect=1).out
        bucket.write(name, content)
    command("verify")


def test_a_wrong_bucket_or_login_is_named_without_the_key(new_place, command, monkeypatch):
    url = new_place("s3")
    assert "no such bucket" in command("runs", "--store", "s3://no-such-bucket/x", expect=2).err
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "hush-and-wrong")
    refusal = command("runs", "--store", url, expect=2).err
    assert "status 403" in refusal and "hush" not in refusal
