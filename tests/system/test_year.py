"""A team's year, on the services of deployments/compose.yaml, each run natively on loopback."""

import json
import os
import shutil
import subprocess
import zipfile

import pytest
import yaml
from prefect.settings import temporary_settings

import qxflow
from qxflow.flows.runtime.server import _SERVER_SETTINGS
from qxflow.sources.buckets import Bucket
from qxflow.store.runs import Store
from tests.helpers import ROOT, lee_carter_world, saved, study_file
from tests.servers import program
from tests.system.processes import PREFECT, free_port, started, until
from tests.system.test_scheduling import PROMPT, fire_soon, post
from tests.team.stores import team
from tests.team.test_publishing import consumed

pytestmark = pytest.mark.slow
COMPOSE = ROOT / "deployments/compose.yaml"
SERVICES = yaml.safe_load(COMPOSE.read_text())["services"]


def command_of(service):
    """The service's own Prefect command, on loopback and with the clone's deployments."""
    native = {"0.0.0.0": "127.0.0.1", "/opt/qxflow/prefect.yaml": ROOT / "deployments/prefect.yaml"}
    return [*PREFECT, *(native.get(word, word) for word in SERVICES[service]["command"][1:])]


def test_from_a_scheduled_run_to_a_rerun_from_the_pack(postgres, new_place, command, tmp_path, monkeypatch):
    (data := tmp_path / "data").mkdir()
    port, study = free_port(), study_file(data, saved(lee_carter_world(), data))
    api, store, published = f"http://127.0.0.1:{port}/api", new_place("s3"), new_place("s3")
    monkeypatch.setenv("QXFLOW_STORE", store)
    team(tmp_path, "ann", "bob")
    command("policy", "--signers", "signers")
    environment = _SERVER_SETTINGS | PROMPT | {"PREFECT_API_URL": api, "PREFECT_HOME": str(tmp_path / "home")}
    environment |= {"QXFLOW_STUDY": str(study), "QXFLOW_PUBLISH_TO": published, "LOGNAME": "ann"}
    environment |= {"QXFLOW_SIGNERS": str(tmp_path / "signers")}
    database = {"PREFECT_SERVER_DATABASE_CONNECTION_URL": postgres().replace("psycopg", "asyncpg")}

    def completed(deployment):
        wanted = {"state": {"type": {"any_": ["COMPLETED"]}}, "deployment_id": {"any_": [deployment["id"]]}}
        return post(f"{api}/flow_runs/filter", flow_runs=wanted)

    with started(
        [*command_of("prefect"), "--port", port, "--no-ui"], tmp_path, environment | database
    ) as server:
        until(lambda: post(f"{api}/work_pools/filter") is not None, server)
        with (
            started(command_of("worker"), tmp_path, environment) as worker,
            temporary_settings({"PREFECT_API_URL": api}, restore_defaults=["PREFECT_API_AUTH_STRING"]),
        ):
            until(lambda: post(f"{api}/work_pools/filter"), worker)
            subprocess.run(
                command_of("deploy"), env=os.environ | environment, check=True, capture_output=True
            )
            deployed = {found["name"]: found for found in post(f"{api}/deployments/filter")}
            assert deployed.keys() == {
                "annual-update",
                "lookback-sweep",
                "backtest",
                "weekly-monitor",
                "publish",
            }
            update, (hourly,) = deployed["annual-update"], deployed["publish"]["schedules"]
            assert update["schedules"][0]["schedule"]["cron"] == "0 6 15 1 *"
            assert "lookback" in update["parameter_openapi_schema"]["properties"]
            assert hourly["schedule"]["cron"] == "30 * * * *"

            fire_soon(api, update)
            until(lambda: completed(update), worker)
            run = Store().summary("latest")["run_id"]
            assert "maker" in command("approve", run, "--key", "ann", expect=2).err
            assert not command("approve", run, "--key", "bob", "--reason", "The committee").err
            post(f"{api}/deployments/{update['id']}/create_flow_run", parameters={"lookback": 20})
            until(
                lambda: any(not found["auto_scheduled"] for found in completed(deployed["publish"])), worker
            )
            assert consumed(published, Store(), "test") == run
            current = json.loads(Bucket(published).read("test/current.json"))
            assert [line["by"] for line in current["approvals"]] == ["bob@example.org"]

            until(lambda: len(completed(update)) == 2, worker)
            assert sorted(found["auto_scheduled"] for found in completed(update)) == [False, True]
            artifacts = [artifact["type"] for artifact in post(f"{api}/artifacts/filter")]
            assert (artifacts.count("markdown"), artifacts.count("progress") >= 3) == (2, True)
            assert artifacts.count("table") >= 6
            windows = [qxflow.open_run(name).manifest["study"]["data"]["years"] for name in (run, "latest")]
            assert windows == [[1985, 2014], [1995, 2014]]

            command("pack", "approved", "--output", "audit.zip")
            shutil.rmtree(data)
            monkeypatch.delenv("AWS_ACCESS_KEY_ID"), monkeypatch.setenv("QXFLOW_STORE", "pack")
            zipfile.ZipFile(tmp_path / "audit.zip").extractall(tmp_path / "pack")
            assert "bob@example.org" in command("verify", "--signers", "signers").out
            assert command("rerun", run, "--json").json["identical"]


def test_compose_accepts_its_file_and_opens_ports_to_this_machine_alone(tmp_path):
    words = [program("docker-compose"), "--file", COMPOSE, "config", "--format", "json"]
    secrets = (
        "PREFECT_API_AUTH_STRING",
        "AWS_ACCESS_KEY_ID",
        "AWS_SECRET_ACCESS_KEY",
        "POSTGRES_PASSWORD",
        "QXFLOW_DESK_SECRET",
    )
    chosen = dict.fromkeys(secrets, "made-up") | dict.fromkeys(
        ["QXFLOW_STUDY_FOLDER", "QXFLOW_DESK_FOLDER"], str(tmp_path)
    )
    services = json.loads(subprocess.run(words, env=chosen, check=True, capture_output=True).stdout)[
        "services"
    ]
    assert {port["host_ip"] for service in services.values() for port in service.get("ports", ())} == {
        "127.0.0.1"
    }
    for name in chosen:
        refused = subprocess.run(words, env=chosen | {name: ""}, capture_output=True, text=True)
        assert refused.returncode and name in refused.stderr
