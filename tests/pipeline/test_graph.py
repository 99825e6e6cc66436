"""What a real Prefect server holds of a run."""

import errno
import json
from collections import Counter

import pytest
from prefect.client.orchestration import get_client

import qxflow
from qxflow.flows.runtime.launch import flow_named
from qxflow.sources.web import UnreachableError
from qxflow.stages import ingest
from qxflow.tasks import data
from tests.helpers import lee_carter_world, saved, study_file
from tests.system.processes import until

pytestmark = pytest.mark.slow
AVERAGE = ["model.name=average", 'model.members=["cbd","lee_carter"]', "model.weights=stacking"]
WORLD = lee_carter_world(["A", "B"], ["male", "female"], ages=(60, 90))


def asked(path, flow_run):
    with get_client(sync_client=True) as client:
        query = {"flow_runs": {"id": {"any_": [flow_run]}}}
        return client.request("POST", f"/{path}/filter", json=query).json()


def tasks_of(run):
    """Each task run by its id, once the server has heard of the last."""
    flow_run = run.manifest["prefect_flow_run_id"]

    def recorded():
        tasks = asked("task_runs", flow_run)
        ended = all(task["state_type"] == "COMPLETED" for task in tasks)
        return ended and any(task["name"] == "show results" for task in tasks) and tasks

    return {task["id"]: task for task in until(recorded, seconds=60)}


def parents(tasks, name):
    (task,) = (task for task in tasks.values() if task["name"] == name)
    return {tasks[source["id"]]["name"] for sources in task["task_inputs"].values() for source in sources}


def ancestors(tasks, name):
    return {found for parent in parents(tasks, name) for found in (parent, *ancestors(tasks, parent))}


def check_joined(run):
    tasks = tasks_of(run)
    names = Counter(task["name"] for task in tasks.values())
    assert max(names.values()) == 1
    assert ancestors(tasks, "commit") == set(names) - {"commit", "show results"}
    assert [name for name in names if not parents(tasks, name)] == ["ingest"]
    return tasks


def test_the_commit_descends_from_every_task_and_the_run_has_its_artifacts(cli, tmp_path):
    (tmp_path / "members.csv").write_text("sex,age,amount\nmale,70,1000\n")
    more = '[review]\nchallenger = "cbd"\n[basis]\npopulation = "A"\n[valuation]\npoints = "members.csv"\n'
    study = study_file(tmp_path, saved(WORLD, tmp_path), more + "[dynamics]\nstationary = true\n")
    cli("approve", cli("run", study, "--json").json["run_id"], "--reason", "a test")
    cli("run", study, "--set", "outputs.capital_refits=200")
    tasks = check_joined(run := qxflow.open_run())
    assert parents(tasks, "fit: B female") == {"fit common trend: female"}
    assert parents(tasks, "estimate dynamics: B") == {"fit: B male", "fit: B female"}
    assert parents(tasks, "simulate: B male") == parents(tasks, "judge: B") == {"estimate dynamics: B"}
    assert {"value: portfolio", "challenge: cbd", "value-at-risk: A"} <= parents(tasks, "gather")
    assert "analyse change" in ancestors(tasks, "commit")

    artifacts = asked("artifacts", run.manifest["prefect_flow_run_id"])
    tables = {entry["key"]: json.loads(entry["data"]) for entry in artifacts if entry["type"] == "table"}
    assert {row["Population"] for row in tables["qxflow-test-verdict"]} == {"A", "B"}
    assert {"Check": "duplicates", "Outcome": "pass", "Message": "Each cell appears once."} in tables[
        "qxflow-test-data-checks"
    ]
    assert any("Cohort e65" in rows[0] for key, rows in tables.items() if "headline" in key)
    assert [entry["data"] for entry in artifacts if entry["type"] == "progress"] == [100]


@pytest.mark.parametrize(
    "words",
    [
        ["run", *(word for setting in AVERAGE for word in ("--set", setting))],
        ["sweep", "--lookbacks", "20,25"],
        ["backtest", "--set", "backtest.paths=50", "--set", "backtest.origins=[2011]"],
    ],
    ids=["average", "sweep", "backtest"],
)
def test_other_runs_are_joined_too(words, cli, tmp_path):
    study = study_file(tmp_path, saved(lee_carter_world(), tmp_path))
    check_joined(qxflow.open_run(cli(words[0], study, *words[1:], "--json").json["run_id"]))


@pytest.mark.parametrize(
    ("fault", "failures", "code", "tries"),
    [
        (UnreachableError("The site did not answer."), 2, 0, 3),
        (OSError(errno.ESTALE, "Stale file handle"), 3, 1, 3),
        (qxflow.DataError("A cell is no number."), 1, 2, 1),
    ],
    ids=["passing", "lasting", "bad input"],
)
def test_a_passing_fault_is_tried_again_and_bad_input_is_not(
    fault, failures, code, tries, cli, tmp_path, monkeypatch
):
    read, calls = ingest.read_sources, []

    def failing(*arguments):
        calls.append(arguments)
        if len(calls) <= failures:
            raise fault
        return read(*arguments)

    monkeypatch.setattr(ingest, "read_sources", failing)
    monkeypatch.setattr(data, "ingest", data.ingest.with_options(retry_delay_seconds=0.01))
    said = cli("run", study_file(tmp_path, saved(lee_carter_world(), tmp_path)), expect=code).err
    assert len(calls) == tries and said.count("Trying again") == tries - 1


@pytest.mark.parametrize("name", ["annual_update", "lookback_sweep", "backtest", "rerun"])
def test_each_parameter_is_flat_typed_and_described_and_takes_its_default(name):
    for field in flow_named(name).parameters.properties.values():
        first, *others = (choice["type"] for choice in field.get("anyOf", [field]))
        assert first in ("string", "integer", "boolean", "array") and field["description"]
        assert others == (["null"] if field.get("default", "") is None else [])
