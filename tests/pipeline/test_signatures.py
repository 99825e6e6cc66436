"""Signed approvals, on the store that the first format left."""

import hashlib
import json
import shutil
import subprocess
import tarfile

import pytest

from qxflow.store import ledger
from tests.helpers import ROOT, lee_carter_world, saved, study_file


@pytest.fixture
def keygen(tmp_path):
    if not shutil.which("ssh-keygen"):
        pytest.skip("needs OpenSSH's ssh-keygen")

    def make(name, kind="ed25519", passphrase="", options=""):
        subprocess.run(["ssh-keygen", "-q", "-t", kind, "-N", passphrase, "-f", tmp_path / name], check=True)
        return f"{name}@example.org {options} {(tmp_path / f'{name}.pub').read_text()}"

    return make


@pytest.fixture
def store(tmp_path):
    with tarfile.open(ROOT / "tests/stores/format-1.tar.xz") as packed:
        packed.extractall(tmp_path, filter="data")
    return tmp_path / "qxflow-store"


@pytest.fixture
def run(store, command):
    listed = command("runs", "--json").json
    return next(one["run_id"] for one in listed if one["status"] == "complete" and not one["approvals"])


def rewrite(store, change):
    """As a forger would: change the lines, and work out every hash again."""
    entries, previous = (
        [json.loads(line) for line in (store / "ledger.jsonl").read_text().splitlines()],
        "0" * 64,
    )
    for entry in entries:
        change(entry)
        entry["previous"] = previous
        previous = entry["hash"] = ledger.hash_of(entry)
    (store / "ledger.jsonl").write_bytes(b"".join(map(ledger.line_of, entries)))
    (store / "ledger.head").write_bytes(ledger.head_of(entries[-1]))


@pytest.mark.parametrize(
    ("kind", "passphrase"), [("ed25519", ""), ("ed25519", "open sesame"), ("ecdsa", ""), ("rsa", "")]
)
def test_ssh_keygen_accepts_our_signature(
    kind, passphrase, keygen, store, run, command, tmp_path, monkeypatch
):
    (tmp_path / "signers").write_text(keygen("approver", kind, passphrase))
    if passphrase:
        monkeypatch.setenv("QXFLOW_KEY_PASSPHRASE", "wrong")
        assert "passphrase" in command("approve", run, "--key", "approver", expect=2).err
    monkeypatch.setenv("QXFLOW_KEY_PASSPHRASE", passphrase)
    command("approve", run, "--key", "approver", "--reason", "Comité du 3 mars")
    (statement,) = (store / "approvals").glob("*.txt")
    words = ["ssh-keygen", "-Y", "verify", "-f", "signers", "-I", "approver@example.org", "-n", "qxflow"]
    subprocess.run([*words, "-s", f"{statement}.sig"], input=statement.read_bytes(), check=True)
    signed = json.loads(statement.read_text())
    assert (
        signed["manifest_sha256"]
        == hashlib.sha256((store / "runs" / run / "manifest.json").read_bytes()).hexdigest()
    )
    assert signed["reason"] == "Comité du 3 mars"
    assert "Signed approvals: 1. Who signed them was not checked" in command("verify").out
    checked = command("verify", run, "--signers", "signers").out
    assert "approver@example.org" in checked and "not checked" not in checked
    assert (
        "is not signed" in command("verify", "--signers", "signers", expect=1).out
    )  # the store's earlier one


@pytest.mark.parametrize("what", ["report", "reason", "earlier line", "signature"])
def test_a_rewritten_store_passes_verify_but_not_its_signers(what, keygen, store, run, command, tmp_path):
    (tmp_path / "signers").write_text(keygen("approver"), encoding="utf-16")  # as PowerShell writes it
    kept = command("approve", run, "--key", "approver", "--json").json["approvals"][-1]["hash"]
    command("verify", run, "--signers", "signers", "--contains", kept)
    folder = store / "runs" / run

    def forge(entry):
        if what == "report" and (entry["run_id"], entry["event"]) == (run, "complete"):
            (folder / "report.html").write_text("forged")
            manifest = json.loads((folder / "manifest.json").read_text())
            content = json.dumps(manifest | {"report_sha256": hashlib.sha256(b"forged").hexdigest()}).encode()
            (folder / "manifest.json").write_bytes(content)
            entry["details"]["manifest_sha256"] = hashlib.sha256(content).hexdigest()
        elif what == "earlier line" and entry["sequence"] == 1:
            entry["user"] = "another"
        elif what == "reason" and "signature" in entry:
            entry["reason"] = "another"
        elif what == "signature":
            entry.pop("signature", None)

    rewrite(store, forge)
    command("verify")
    assert run in command("verify", run, "--signers", "signers", expect=1).out
    assert kept in command("verify", "--contains", kept, expect=1).out


@pytest.mark.parametrize(
    "options", [None, 'namespaces="git,file"', 'valid-before="20200101"', "cert-authority"]
)
def test_a_key_that_the_list_does_not_allow(options, keygen, run, command, tmp_path):
    own = keygen("approver", options=options or "")
    (tmp_path / "signers").write_text(keygen("other") + (own if options else ""))
    assert "no approval" in command("verify", run, "--signers", "signers", expect=1).out
    command("approve", run, "--key", "approver", "--by", "other@example.org")
    assert "does not allow" in command("verify", run, "--signers", "signers", expect=1).out


def test_a_pattern_is_held_against_the_approver_s_name(keygen, run, command, tmp_path):
    (tmp_path / "signers").write_text(keygen("approver").replace("approver@example.org", "!ann,*"))
    command("approve", run, "--key", "approver", "--by", "bob")
    assert "signed by bob" in command("verify", run, "--signers", "signers").out
    command("approve", run, "--key", "approver", "--by", "ann")
    assert "does not allow for ann" in command("verify", run, "--signers", "signers", expect=1).out


def test_wrong_keys_and_lists_are_named(keygen, store, run, command, tmp_path):
    (store / "signers").write_text(keygen("approver"))
    assert "without .pub" in command("approve", run, "--key", "approver.pub", expect=2).err
    assert "Keep it elsewhere" in command("verify", "--signers", store / "signers", expect=2).err
    assert "line 1" in command("verify", "--signers", "approver.pub", expect=2).err
    assert "64 characters" in command("verify", "--contains", "", expect=2).err


@pytest.mark.slow
def test_a_study_can_demand_signatures_and_self_approval_is_shown(keygen, cli, tmp_path):
    (tmp_path / "signers").write_text(keygen("approver")), keygen("other")
    path = study_file(tmp_path, saved(lee_carter_world(), tmp_path), '[review]\nsigners = "signers"')
    assert '"why you accept it" --key' in cli("run", path).out
    assert "must be signed" in cli("approve", "latest", expect=2).err
    assert "not valid in" in cli("approve", "latest", "--key", "other", expect=2).err
    assert "self-approval" in cli("approve", "latest", "--key", "approver").out
    assert "by approver@example.org" in cli("show").out and "by its maker, signed" in cli("runs").out
    cli("verify", "--signers", "signers")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"key": "SHA256:another"}, "does not match its signature"),
        ({"sequence": 99}, "does not follow"),
        ({"event": "complete", "details": {}}, "second time"),
    ],
)
def test_no_fact_of_an_approval_s_line_can_change(change, words, keygen, store, run, command, tmp_path):
    (tmp_path / "signers").write_text(keygen("approver"))
    command("approve", run, "--reason", "a test", "--key", "approver")
    rewrite(store, lambda entry: entry.update(change if "signature" in entry else {}))
    assert any(
        words in problem
        for problem in command("verify", "--signers", "signers", "--json", expect=1).json["problems"]
    )
