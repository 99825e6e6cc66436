"""What other systems and an auditor get: publications and packs."""

import hashlib
import json
import shutil
import zipfile

import pytest

import qxflow
from qxflow.reports.exports.publication import folder_of, open_target, publish_study
from qxflow.store.approvals import approve, reject
from qxflow.store.runs import Store
from qxflow.store.verify import verify
from tests.helpers import sampled
from tests.team.stores import add_run, team
from tests.team.test_bucket import FAULTS, each_write

pytestmark = pytest.mark.slow


def consumed(to, store, study="basis"):
    """As a consumer would: read `current.json`, then every file that it names. Gives the run's id."""
    target, folder = open_target(to, store), folder_of(study)
    current = json.loads(target.read(f"{folder}/current.json"))
    for name, digest in current["files"].items():
        assert hashlib.sha256(target.read(f"{folder}/{current['run_id']}/{name}")).hexdigest() == digest
    assert not current["run_id"] or {"rates.csv", "a-tables.xlsx"} <= set(map(str.lower, current["files"]))
    return current["run_id"]


def approved_run(store, name="basis"):
    return approve(store, store.summary(add_run(store, name)), None, "A test")["run_id"]


@pytest.mark.parametrize("kind", sampled(["folder", "s3", "az"], ["s3"]))
def test_a_publication_follows_the_ledger(kind, new_place, cli, tmp_path):
    store, to = Store(tmp_path / "qxflow-store"), new_place(kind)
    first, hostile = approved_run(store), approved_run(store, "../up")
    second = add_run(store)
    assert [study["changed"] for study in cli("publish", "--to", to, "--json").json["studies"]] == [True] * 2
    assert (consumed(to, store), consumed(to, store, "../up")) == (first, hostile)
    assert cli("publish", "--to", to).out.count("as before") == 2
    older = shutil.copytree(store.address, tmp_path / "older")
    for words, expected in [
        (["approve", second], second),
        (["reject", second, "--reason", "A test"], first),
        (["reject", first, "--reason", "A test"], None),
    ]:
        cli(*words)
        assert publish_study(store, open_target(to, store), "basis", None).changed
        assert consumed(to, store) == expected
    assert "older copy" in cli("publish", "--to", to, "--store", older, expect=2).err
    assert consumed(to, store) is None and not (tmp_path / "up").exists()


def test_nothing_is_published_from_a_damaged_or_unsigned_record(cli, tmp_path):
    store, published = Store(tmp_path / "qxflow-store"), tmp_path / "published"
    run = approved_run(store)
    team(tmp_path, "ann")
    assert "not signed" in cli("publish", "--to", published, "--signers", "signers", expect=2).err
    for name, code in ((f"runs/{run}/fit.parquet", 1), ("ledger.jsonl", 2)):
        content = store.backend.read(name)
        store.backend.write(name, content.replace(b"A", b"B", 1))
        assert "damaged" in cli("publish", "--to", published, expect=code).err
        store.backend.write(name, content)
    assert not list(published.glob("basis/*"))
    assert "part of the store" in cli("publish", "--to", store.address, expect=2).err


def test_a_withdrawn_run_goes_also_if_the_one_before_is_unsigned(command, tmp_path):
    store, to = Store(tmp_path / "qxflow-store"), str(tmp_path / "published")
    unsigned, signed, _ = approved_run(store), add_run(store), team(tmp_path, "ann")
    publishing = store, open_target(to, store), "basis", tmp_path / "signers"
    command("approve", signed, "--key", "ann"), publish_study(*publishing)
    command("reject", signed, "--key", "ann", "--reason", "A test")
    with pytest.raises(qxflow.StudyError, match="now names no run"):
        publish_study(*publishing)
    assert consumed(to, store) is None
    command("approve", unsigned, "--key", "ann"), publish_study(*publishing)
    assert consumed(to, store) == unsigned


def publish(store, to):
    publish_study(Store(store), open_target(to, Store(store)), "basis", None)


@pytest.mark.parametrize("fault", sampled(FAULTS, ["lost reply"]))
def test_a_consumer_never_sees_half_a_set(fault, relay, new_place, monkeypatch, tmp_path):
    store, runs = Store(tmp_path / "qxflow-store"), []
    publishing = store.address, new_place("s3")

    def next_approved():
        publish(*publishing)
        assert not runs or consumed(publishing[1], store) == runs[-1]
        runs.append(approved_run(store))
        return publishing

    next_approved()
    for _ in each_write(relay, fault, monkeypatch, publish, next_approved):
        assert consumed(publishing[1], store) in runs[-1 if fault == "lost reply" else -2 :]
        assert verify(store).problems == []


def test_a_run_withdrawn_while_it_is_being_published_is_never_current(tmp_path, monkeypatch):
    store, to = Store(tmp_path / "qxflow-store"), str(tmp_path / "published")
    first, second, target = approved_run(store), approved_run(store), open_target(to, store)
    write, pointed_to = target.write, []

    def write_and_withdraw(name, content):
        write(name, content)
        if name.endswith("current.json"):
            pointed_to.append(consumed(to, store))
        elif name.endswith(f"{second}/rates.csv"):
            reject(store, store.summary(second), None, "Just in time")

    monkeypatch.setattr(target, "write", write_and_withdraw)
    publish_study(store, target, "basis", None)
    assert pointed_to == [first]


def test_a_pack_is_a_store_with_one_run(command, tmp_path):
    store = Store(tmp_path / "qxflow-store")
    team(tmp_path, "ann", "bob")
    command("policy", "--signers", "signers")
    run, other = add_run(store, key="ann"), add_run(store)
    kept = command("approve", run, "--key", "bob", "--reason", "A test", "--json").json["approvals"][0][
        "hash"
    ]
    command("pack", "approved", "--output", "audit.zip")
    zipfile.ZipFile(tmp_path / "audit.zip").extractall(pack := tmp_path / "pack")
    assert "is a pack" in command("copy", "--store", pack, "--to", store.address, expect=2).err
    command("copy", "--to", filled := shutil.copytree(pack, tmp_path / "filled"))
    assert command("verify", "--store", filled, "--json").json["runs"] == 2
    shutil.rmtree(store.address)
    assert [path.name for path in pack.glob("runs/*")] == [run] and len(list(pack.glob("approvals/*"))) == 2
    assert "numpy==" in (pack / "requirements.txt").read_text()
    assert "(synthetic data)" in (pack / "README.txt").read_text()
    command("verify", "--store", pack, "--signers", "signers", "--contains", kept)
    assert "does not hold" in command("export", other, "--store", pack, expect=2).err
    next(pack.glob("inputs/*")).unlink()
    assert "is missing" in command("verify", "--store", pack, expect=1).out
