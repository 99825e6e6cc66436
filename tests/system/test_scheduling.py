"""Schedules, on a real Prefect server and worker on loopback."""

import os
import signal
import subprocess
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import httpx
import pytest

import qxflow
from qxflow.store.runs import Store
from tests.helpers import ROOT, lee_carter_world, saved, study_file
from tests.system.processes import PREFECT, QXFLOW, free_port, listening_addresses, started, until

pytestmark = pytest.mark.slow
PROMPT = {
    "PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "1",
    "PREFECT_WORKER_QUERY_SECONDS": "1",
    "PREFECT_RUNNER_POLL_FREQUENCY": "1",
}


def post(url, listed=None, **body):
    with suppress(httpx.TransportError):
        response = httpx.post(url, json=listed or body, trust_env=False, timeout=30)
        # 503 is the server's answer while SQLite is locked, and asks for another try.
        return (
            post(url, listed, **body) if response.status_code == 503 else response.raise_for_status().json()
        )
    return None


def fire_soon(api, deployment):
    """Add a schedule that fires once, in a few seconds, beside the annual one."""
    soon = {"interval": 365 * 86_400, "anchor_date": (datetime.now(UTC) + timedelta(seconds=5)).isoformat()}
    assert post(f"{api}/deployments/{deployment['id']}/schedules", [{"schedule": soon}])


def finished_runs(folder):
    return [run for run in Store(folder / "store").history() if run["status"] != "running"]


def test_a_deployment_fires_on_a_worker_and_takes_another_lookback(tmp_path):
    port, study = free_port(), study_file(tmp_path, saved(lee_carter_world(), tmp_path))
    api = f"http://127.0.0.1:{port}/api"
    environment = PROMPT | {"PREFECT_API_URL": api, "PREFECT_HOME": str(tmp_path / "prefect")}
    environment |= {"QXFLOW_STUDY": str(study), "QXFLOW_STORE": str(tmp_path / "store")}
    with started(
        [*PREFECT, "server", "start", "--host", "127.0.0.1", "--port", port, "--no-ui"], tmp_path, environment
    ) as server:
        until(lambda: post(f"{api}/work_pools/filter") is not None, server)
        with started(
            [
                *PREFECT,
                "worker",
                "start",
                "--pool",
                "qxflow",
                "--type",
                "process",
                "--install-policy",
                "never",
            ],
            tmp_path,
            environment,
        ) as worker:
            until(lambda: post(f"{api}/work_pools/filter"), worker)
            deploy = [
                *PREFECT,
                "--no-prompt",
                "deploy",
                "--all",
                "--prefect-file",
                ROOT / "deployments/prefect.yaml",
            ]
            subprocess.run(
                deploy, cwd=tmp_path, env=os.environ | environment, check=True, capture_output=True
            )
            update, _ = sorted(post(f"{api}/deployments/filter"), key=lambda deployment: deployment["name"])
            assert (
                update["schedules"][0]["schedule"]["cron"] == "0 6 15 1 *"
                and "lookback" in update["parameter_openapi_schema"]["properties"]
            )
            fire_soon(api, update)
            until(lambda: finished_runs(tmp_path), worker)
            post(f"{api}/deployments/{update['id']}/create_flow_run", parameters={"lookback": 20})
            completed = {"state": {"type": {"any_": ["COMPLETED"]}}}
            until(lambda: len(post(f"{api}/flow_runs/filter", flow_runs=completed)) == 2, worker)
            assert sorted(
                run["auto_scheduled"] for run in post(f"{api}/flow_runs/filter", flow_runs=completed)
            ) == [False, True]
            assert len(post(f"{api}/artifacts/filter")) == 2
    runs = [qxflow.open_run(run["run_id"], tmp_path / "store") for run in finished_runs(tmp_path)]
    assert [run.manifest["study"]["data"]["years"] for run in runs] == [[1985, 2014], [1995, 2014]]


def test_serve_needs_no_set_up_and_leaves_nothing_behind(tmp_path):
    port, study = free_port(), study_file(tmp_path, saved(lee_carter_world(), tmp_path))
    api, environment = f"http://127.0.0.1:{port}/api", PROMPT | {"PREFECT_HOME": str(tmp_path / "prefect")}
    with started(
        [
            *QXFLOW,
            "serve",
            study,
            "--cron",
            "0 6 15 1 *",
            "--port",
            port,
            "--store",
            "store",
            "--lookback",
            25,
        ],
        tmp_path,
        environment,
    ) as serve:
        (deployment,) = until(lambda: post(f"{api}/deployments/filter"), serve)
        assert listening_addresses(serve) == {"127.0.0.1"}
        fire_soon(api, deployment)
        assert until(lambda: finished_runs(tmp_path), serve)[0]["status"] == "complete"
        os.killpg(serve.pid, signal.SIGINT)
        serve.wait(60)
        until(lambda: not serve.family(), seconds=30)
    assert qxflow.open_run(store=tmp_path / "store").manifest["study"]["data"]["lookback"] == 25
