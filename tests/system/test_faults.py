"""Things die, with real processes. The store must verify, the ledger tell, and the next run work."""

import os
import resource
import shutil
import signal
import sqlite3
import subprocess
import sys
from collections import Counter
from contextlib import ExitStack, closing
from itertools import product
from pathlib import Path

import pytest
from prefect.client.orchestration import get_client
from prefect.states import Cancelling

import qxflow
from qxflow.flows.runtime.server import _server_environment, private_home
from tests.helpers import lee_carter_world, sampled, saved, study_file
from tests.system.processes import QXFLOW, forked, free_port, listening_addresses, started, until

pytestmark = pytest.mark.slow
PAUSED = [sys.executable, Path(__file__).with_name("paused.py")]
STAGES = {
    "ingest": "qxflow.stages.ingest:read_sources",
    "validate": "qxflow.stages.validate:check_inputs",
    "fit": "qxflow.families.terms:fit_model",
    "dynamics": "qxflow.families.base:estimate_dynamics",
    "simulate": "qxflow.stages.simulate:project_best",
    "report": "qxflow.reports.page:document_of",
    "tables": "qxflow.store.attempt:parquet_bytes",
    "commit": "qxflow.store.folder:move_durably",
}


@pytest.fixture
def study(tmp_path):
    return study_file(tmp_path, saved(lee_carter_world(), tmp_path))


def check_aftermath(cli, study, statuses):
    cli("verify")
    listed = cli("runs", "--json").json
    assert [run["status"] for run in listed] == statuses
    store = study.parent / "qxflow-store"
    assert sorted(path.name for path in store.glob("runs/*")) == sorted(
        r["run_id"] for r in listed if r["status"] == "complete"
    )
    assert not list((store / "staging").iterdir())
    cli("run", study), cli("verify")


def stop(process, number, folder):
    until((folder / "paused").exists, process)
    # A terminal sends Ctrl-C to the whole foreground group.
    (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)
    if number != signal.SIGKILL:
        until(lambda: "Stopping" in process.output() or process.poll() is not None, seconds=30)
    (folder / "resume").touch()
    assert process.wait(60) in (130, 143, -signal.SIGKILL) and "Traceback" not in process.output()


@pytest.mark.parametrize(
    ("stage", "name"),
    sampled(
        product(STAGES, ["SIGKILL", "SIGTERM", "SIGINT"]),
        [("commit", "SIGKILL")],
    ),
)
def test_a_signal_at_each_stage(stage, name, cli, study, tmp_path, prefect_environment):
    with forked([STAGES[stage], "run", study], tmp_path, prefect_environment) as process:
        stop(process, signal.Signals[name], tmp_path)
    # In the commit the ledger line is already written, so the run is finished for it.
    check_aftermath(cli, study, ["complete" if stage == "commit" else "interrupted"])


def prefect_states(table, run_id):
    with closing(sqlite3.connect(private_home() / "prefect.db", timeout=60)) as database:
        link = "id" if table == "flow_run" else "flow_run_id"
        query = (
            f"select name, state_type from {table} where {link} = (select id from flow_run where name = ?)"
        )
        return database.execute(query, [run_id]).fetchall()


@pytest.mark.exhaustive
def test_a_private_server_holds_every_task_run_and_is_gone_afterwards(cli, tmp_path):
    path = study_file(tmp_path, saved(lee_carter_world(["A", "B", "C"], ["male", "female"]), tmp_path))
    (tmp_path / "models.py").write_text("raise SystemExit('a file of the user, not to be imported')")
    with started(
        [*PAUSED, STAGES["report"], "run", path], tmp_path, {"HTTP_PROXY": f"http://127.0.0.1:{free_port()}"}
    ) as process:
        until((tmp_path / "paused").exists, process)
        assert listening_addresses(process) == {"127.0.0.1"}
        (tmp_path / "resume").touch()
        assert process.wait(120) == 0 and not process.family(), process.output()
    tasks = prefect_states("task_run", qxflow.open_run().id)
    assert {state for _, state in tasks} == {"COMPLETED"}
    assert Counter(name.partition(":")[0] for name, _ in tasks) == {
        **dict.fromkeys(["ingest", "validate", "gather", "find a remedy", "check outputs"], 1),
        **dict.fromkeys(["write tables", "report", "commit", "show results"], 1),
        **{"fit common trend": 2, "fit": 6, "estimate dynamics": 3, "simulate": 6, "judge": 3},
    }


@pytest.mark.parametrize(
    "number", sampled([signal.SIGKILL, signal.SIGINT], [signal.SIGINT]), ids=lambda number: number.name
)
@pytest.mark.exhaustive
def test_a_private_server_does_not_outlive_a_stopped_run(number, cli, study, tmp_path):
    with forked([STAGES["simulate"], "run", study], tmp_path) as process:
        stop(process, number, tmp_path)
        until(lambda: not process.family(), seconds=20)
    check_aftermath(cli, study, ["interrupted"])
    assert prefect_states("flow_run", cli("runs", "--json").json[0]["run_id"])[0][1] == "CRASHED"


@pytest.mark.parametrize("stage", ["validate", "commit"])
@pytest.mark.exhaustive
def test_a_server_that_dies_during_the_run(stage, cli, study, tmp_path):
    with forked([STAGES[stage], "run", study], tmp_path, {"PREFECT_CLIENT_MAX_RETRIES": "0"}) as process:
        until((tmp_path / "paused").exists, process)
        (server,) = (member for member in process.family() if member.pid != process.pid)
        server.kill()
        (tmp_path / "resume").touch()
        code = process.wait(120)
        assert "stopped answering" in process.output() and "Traceback" not in process.output()
    check_aftermath(cli, study, ["failed" if code else "complete"])


def test_an_unreachable_server(cli, study, tmp_path):
    with forked(
        [STAGES["ingest"], "run", study],
        tmp_path,
        {"PREFECT_API_URL": f"http://me:hush@127.0.0.1:{free_port()}/api"},
    ) as process:
        assert (
            process.wait(120) == 1
            and "does not answer" in process.output()
            and "hush" not in process.output()
        )
    assert "does not answer" in cli("runs", "--json").json[0]["error"]
    check_aftermath(cli, study, ["failed"])


def resume_with_file_limit(process, size, folder):
    until((folder / "paused").exists, process)
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (size, size))
    (folder / "resume").touch()


@pytest.mark.exhaustive
def test_a_full_disk(cli, study, tmp_path, prefect_environment):
    """A limit on file size makes the kernel refuse the report halfway, as a full disk would."""

    with forked([STAGES["ingest"], "run", study], tmp_path, prefect_environment) as process:
        resume_with_file_limit(process, 10**6, tmp_path)
        assert (
            process.wait(120) == 1
            and "free space" in process.output()
            and "Traceback" not in process.output()
        )
    check_aftermath(cli, study, ["failed"])


@pytest.mark.exhaustive
def test_a_ledger_line_that_does_not_fit_is_taken_back(cli, study, tmp_path):
    cli("run", study)
    size = (tmp_path / "qxflow-store/ledger.jsonl").stat().st_size + 40
    with forked(["qxflow.store.approvals:damage_to", "approve", "latest"], tmp_path) as process:
        resume_with_file_limit(process, size, tmp_path)
        assert process.wait(60) == 1 and "Cannot write" in process.output()
    check_aftermath(cli, study, ["complete"])


@pytest.mark.exhaustive
def test_a_read_only_store_can_be_read_but_not_written(cli, study, tmp_path):
    cli("run", study)
    store = tmp_path / "qxflow-store"
    # Root ignores permissions unless it gives up that power.
    user = [shutil.which("setpriv"), "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    subprocess.run(["chmod", "-R", "a-w", store], check=True)
    try:
        for words, code in (
            (["verify"], 0),
            (["runs"], 0),
            (["show"], 0),
            (["approve", "latest"], 1),
            (["run", study], 1),
        ):
            finished = subprocess.run([*user, *QXFLOW, *words], capture_output=True, text=True)
            assert finished.returncode == code and ("Cannot write" in finished.stderr) == bool(code), (
                finished.stderr
            )
    finally:
        subprocess.run(["chmod", "-R", "u+w", store], check=True)
    check_aftermath(cli, study, ["complete"])


@pytest.mark.exhaustive
def test_four_runs_and_approvals_at_once(cli, study, tmp_path, prefect_environment):
    first = cli("run", study, "--json").json["run_id"]
    with ExitStack() as stack:
        runs = [
            stack.enter_context(forked([STAGES["tables"], "run", study], tmp_path, prefect_environment))
            for _ in range(4)
        ]
        until(lambda: all("Simulate" in process.output() for process in runs))
        assert [run["status"] for run in cli("runs", "--json").json] == ["complete", *["running"] * 4]
        approvals = [
            stack.enter_context(started([*QXFLOW, "approve", first, "--reason", number], tmp_path))
            for number in range(4)
        ]
        (tmp_path / "resume").touch()
        assert [process.wait(120) for process in (*runs, *approvals)] == [0] * 8
    assert sorted(approval["reason"] for approval in cli("show", first, "--json").json["approvals"]) == list(
        "0123"
    )
    check_aftermath(cli, study, ["complete"] * 5)


@pytest.mark.parametrize("stage", ["fit", "report"])
@pytest.mark.exhaustive
def test_cancelling_in_prefect_stops_the_run(stage, cli, study, tmp_path, prefect_environment):
    with forked([STAGES[stage], "run", study], tmp_path, prefect_environment) as process:
        until((tmp_path / "paused").exists, process)
        name = cli("runs", "--json").json[0]["run_id"]
        with get_client(sync_client=True) as client:
            (run,) = (run for run in client.read_flow_runs() if run.name == name)
            client.set_flow_run_state(run.id, Cancelling())
        (tmp_path / "resume").touch()
        assert process.wait(60) == 130 and "cancelled" in process.output()
    assert prefect_states("flow_run", name)[0][1] == "CANCELLED"
    check_aftermath(cli, study, ["interrupted"])


def test_a_wrong_login_is_named_and_a_proxy_is_passed_by(study, tmp_path, prefect_environment):
    proxy = dict.fromkeys(["HTTP_PROXY", "http_proxy"], f"http://127.0.0.1:{free_port()}") | {"no_proxy": ""}
    wrong = prefect_environment | proxy | {"PREFECT_API_AUTH_STRING": "me:hush"}
    with forked([STAGES["ingest"], "run", study], tmp_path, wrong) as process:
        assert process.wait(60) == 1 and "refuses the login (status 401)" in process.output()


@pytest.mark.exhaustive
def test_a_renamed_part_of_prefect_does_not_fail_a_stored_run(cli, study, monkeypatch):
    monkeypatch.delattr("prefect.events.worker.EventsWorker")
    assert cli("run", study, "--json").json["status"] == "complete"


def test_block_registration_is_not_recorded_where_it_was_skipped():
    environment = _server_environment(private_home(), None, "a password")
    assert (
        environment["PREFECT_API_BLOCKS_REGISTER_ON_START"]
        == environment["PREFECT_MEMOIZE_BLOCK_AUTO_REGISTRATION"]
        == "False"
    )
