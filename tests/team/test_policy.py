"""Four eyes: a store's policy, rejections, and what was in force when."""

import json
import tarfile

import pytest

from qxflow.store.runs import Store
from qxflow.store.signatures import signature_files, signed
from qxflow.store.ssh import load_key
from tests.helpers import ROOT
from tests.team.stores import PLACES, add_run, new_key, team


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setenv("LOGNAME", "reviewer")
    team(tmp_path, "ann", "bob", "cat")
    return Store(tmp_path / "qxflow-store")


def in_force(command, *words):
    return [period["run_id"] for period in command("history", "--json", *words).json if not period["until"]]


@pytest.mark.parametrize("kind", PLACES)
def test_two_people_other_than_the_maker_must_sign(kind, store, new_place, command, monkeypatch):
    monkeypatch.setenv("QXFLOW_STORE", new_place(kind))
    assert "has no policy" in command("policy").out
    command("policy", "--signers", "signers", "--approvals", 2)
    run = add_run(Store(), key="ann")
    assert "Add --key" in command("approve", run, expect=2).err
    assert "maker" in command("approve", run, "--key", "ann", "--by", "bob@example.org", expect=2).err
    for _ in range(2):  # one person counts once
        assert command("approve", run, "--key", "bob", "--json").json["decision"] == "waiting"
    assert "no stored run" in command("export", "approved", expect=2).err
    assert "is the key's" in command("approve", run, "--key", "cat", "--by", "the board").err
    (period,) = command("history", "--json").json
    assert period["run_id"] == run
    assert [line["by"] for line in period["approvals"]] == ["bob@example.org", "cat@example.org"]
    assert "cat@example.org" in command("verify", "--signers", "signers").out
    assert "cat@example.org" in command("show", "approved").out and run in command("runs").out


@pytest.mark.parametrize("login", ["reviewer", "ann", "ANN", "ann@example.org"])
def test_the_maker_of_an_unsigned_run_is_its_login(login, store, command):
    command("policy", "--signers", "signers")
    run = add_run(store, login=login)
    assert "is the login" in command("approve", run, "--key", "ann", expect=2).err
    assert in_force(command) == []


def test_people_who_share_a_login_are_told_apart_by_their_keys(store, command):
    command("policy", "--signers", "signers")
    run = add_run(store, login="reviewer", key="ann")
    command("approve", run, "--key", "bob")
    assert in_force(command) == [run]


def test_a_second_key_a_second_name_or_a_rerun_makes_no_second_person(store, command, tmp_path):
    listed = (tmp_path / "signers").read_text() + new_key(tmp_path, "laptop", "a.n.other,ann@example.org")
    (tmp_path / "signers").write_text(listed)
    assert "names 3" in command("policy", "--signers", "signers", "--approvals", 4, expect=2).err
    command("policy", "--signers", "signers", "--approvals", 2)
    made = add_run(store, key="ann")
    for run in (made, add_run(store, key="bob", rerun_of=made)):
        assert "maker" in command("approve", run, "--key", "laptop", expect=2).err
    run = add_run(store, key="bob")
    command("approve", run, "--key", "ann"), command("approve", run, "--key", "laptop")
    assert in_force(command) == []


def test_only_a_current_signer_changes_the_policy(store, command, tmp_path):
    command("policy", "--signers", "signers", "--approvals", 2)
    run = add_run(store)
    command("approve", run, "--key", "ann")
    (tmp_path / "usurper").write_text(new_key(tmp_path, "eve"))
    assert "Add --key" in command("policy", "--approvals", 1, expect=2).err
    assert "not that of a signer" in command("policy", "--signers", "usurper", "--key", "eve", expect=2).err
    (tmp_path / "fewer").write_text((tmp_path / "signers").read_text().partition("\n")[2])
    shown = command("policy", "--signers", "fewer", "--key", "bob", "--json").json
    assert (shown["approvals"], shown["by"], len(shown["signers"])) == (2, "bob@example.org", 2)
    assert "not that of a signer" in command("policy", "--signers", "signers", "--key", "ann", expect=2).err
    command("approve", run, "--key", "bob")
    assert in_force(command) == []  # the approval of somebody who has left no longer counts
    command("approve", run, "--key", "cat")
    assert in_force(command) == [run]


@pytest.mark.parametrize("forgery", ["unsigned", "another key", "another name", "maker", "policy"])
def test_a_line_written_past_the_commands_counts_as_damage(forgery, store, command, tmp_path):
    command("policy", "--signers", "signers")
    run, _ = add_run(store, key="ann"), new_key(tmp_path, "eve")
    key = {"another key": "eve", "another name": "cat", "maker": "ann"}.get(forgery)
    digest = store.summary(run)["manifest_sha256"]

    def finish(entry, _):
        more = signed(entry, digest, load_key(tmp_path / key, str)) if key else {}
        return more, signature_files(entry | more, digest)

    if forgery == "policy":
        store.ledger.append("policy", "", by="eve", details={"signers": [], "approvals": 1})
    else:
        name = "ann" if forgery == "maker" else "bob"
        store.ledger.append("approved", run, finish, by=f"{name}@example.org", reason="forged")
    assert "line 4" in command("verify", expect=1).out
    for words in (["export", "approved"], ["history"], ["approve", run, "--key", "bob"], ["pack", run]):
        assert "line 4" in command(*words, expect=2).err


def test_a_withdrawal_brings_back_the_run_before_and_history_has_each_date(store, command, monkeypatch):
    first, second, third = (add_run(store) for _ in range(3))
    other = add_run(store, name="other")
    for day, words in {
        "2030-01-10": ["approve", first, "--reason", "First"],
        "2030-02-10": ["approve", second, "--reason", "Second"],
        "2030-02-11": ["approve", other],
        "2030-03-10": ["reject", third, "--reason", "Provisional data"],
        "2030-04-10": ["reject", second, "--reason", "A wrong exposure"],
        "2030-05-10": ["reject", "approved:basis", "--reason", "Also wrong"],
    }.items():
        monkeypatch.setattr("qxflow.store.ledger.now", lambda day=day: f"{day}T12:00:00.000+00:00")
        command(*words)
    expected = {"01-09": [], "01-10": [first], "02-10T11:59": [first], "03-31": [second], "04-10": [first]}
    for day, runs in (expected | {"05-10T13:30+02:00": [first], "05-10": []}).items():
        listed = command("history", "--study", "basis", "--on", f"2030-{day}", "--json").json
        assert [period["run_id"] for period in listed] == runs, day
    assert "A wrong exposure" in " ".join(command("history").out.split())
    assert "Provisional data" in command("show", third).out
    assert store.last_approved("basis") is None and store.open("approved").id == other
    assert "no date" in command("history", "--on", "10/03/2030", expect=2).err
    assert "Did you mean" in command("history", "--study", "basic", expect=2).err
    assert "Say why" in command("reject", other, "--reason", " ", expect=2).err
    command("verify")


def test_a_ledger_of_format_2_keeps_its_policy_and_its_withdrawal(command, tmp_path):
    """The archive has two synthetic runs. Both were approved, and then the second was withdrawn."""
    with tarfile.open(ROOT / "tests/stores/decisions/format-2.tar.xz") as packed:
        packed.extractall(tmp_path, filter="data")
    assert len(command("verify", "--signers", "signers", "--json").json["signatures"]) == 3
    first, second = (run["run_id"] for run in command("runs", "--json").json)
    assert [period["run_id"] for period in command("history", "--json").json] == [first, second, first]
    assert "Add --key" in command("approve", second, expect=2).err


def test_only_the_new_kinds_of_line_shut_out_a_release(store, command, tmp_path):
    def formats():
        lines = (tmp_path / "qxflow-store/ledger.jsonl").read_text().splitlines()
        return {json.loads(line)["format_version"] for line in lines}

    run = add_run(store, key="ann")
    command("approve", run, "--key", "ann")
    assert formats() == {1} and in_force(command) == [run]
    command("reject", run, "--reason", "A test")
    assert formats() == {1, 2}


def test_a_new_key_does_not_make_the_maker_another_person(store, command, tmp_path):
    command("policy", "--signers", "signers")
    run = add_run(store, key="ann")
    (tmp_path / "signers").write_text(new_key(tmp_path, "renewed", "ann@example.org"))
    command("policy", "--signers", "signers", "--key", "ann")
    assert "maker" in command("approve", run, "--key", "renewed", expect=2).err


def test_a_slow_clock_puts_no_two_runs_in_force(store, command, monkeypatch):
    runs = [add_run(store) for _ in range(3)]
    for run, time in zip(runs, ["01-10T12:00", "04-01T00:05", "03-31T23:55"], strict=True):
        monkeypatch.setattr("qxflow.store.ledger.now", lambda time=time: f"2030-{time}:00.000+00:00")
        command("approve", run)
    for day, run in (("2030-03-31", runs[0]), ("2030-04-01", runs[2])):
        assert [period["run_id"] for period in command("history", "--on", day, "--json").json] == [run]


def test_each_approver_hears_of_an_earlier_rejection(store, command):
    command("policy", "--signers", "signers", "--approvals", 2)
    command("reject", run := add_run(store), "--key", "ann", "--reason", "Too low")
    assert all("Too low" in command("approve", run, "--key", key).out for key in ("bob", "cat"))
