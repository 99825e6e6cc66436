"""Schedules, on a real Prefect server and worker on loopback."""

import json
import os
import pty
import re
import signal
import sqlite3
import subprocess
import threading
from contextlib import closing, suppress
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, HTTPServer

import httpx
import pytest
from prefect.blocks.notifications import CustomWebhookNotificationBlock
from prefect.client.orchestration import get_client
from prefect.states import Completed, Running
from prefect.types.entrypoint import EntrypointType

import qxflow
from qxflow.flows.annual_update import annual_update
from qxflow.flows.runtime import schedules
from qxflow.flows.runtime.server import private_home
from tests.helpers import lee_carter_world, saved, study_file
from tests.system.processes import QXFLOW, free_port, listening_addresses, started, until

pytestmark = pytest.mark.slow
NOTIFY = '[review]\nnotify = "custom-webhook/team"'
PROMPT = {
    "PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "1",
    "PREFECT_WORKER_QUERY_SECONDS": "1",
    "PREFECT_RUNNER_POLL_FREQUENCY": "1",
}


def post(url, listed=None, **body):
    with suppress(httpx.TransportError):
        # Plain HTTP on loopback. Loading the certificates would cost more than the request.
        response = httpx.post(url, json=listed or body, trust_env=False, verify=False, timeout=30)
        # 503 is the server's answer while SQLite is locked, and asks for another try.
        return (
            post(url, listed, **body) if response.status_code == 503 else response.raise_for_status().json()
        )
    return None


def fire_soon(api, deployment):
    """Add a schedule that fires once, in a few seconds, beside the annual one."""
    soon = {"interval": 365 * 86_400, "anchor_date": (datetime.now(UTC) + timedelta(seconds=5)).isoformat()}
    assert post(f"{api}/deployments/{deployment['id']}/schedules", [{"schedule": soon}])


@pytest.fixture
def webhook(prefect_environment):
    """A notification block that posts to a server on loopback."""

    class Hook(BaseHTTPRequestHandler):
        def do_POST(self):
            server.heard.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(server.status)
            self.end_headers()

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Hook) as server:
        server.heard, server.status = [], 200
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        url, form = (
            f"http://127.0.0.1:{server.server_port}/hush",
            {"subject": "{{subject}}", "body": "{{body}}"},
        )
        CustomWebhookNotificationBlock(name="hook", url=url, json_data=form).save("team", overwrite=True)
        yield server
        server.shutdown()


def served_long_ago(name, **parameters):
    """An annual deployment on the tests' server, made in 2020 and never run."""
    made = annual_update.to_deployment(
        name, cron="0 6 15 1 *", parameters=parameters, entrypoint_type=EntrypointType.MODULE_PATH
    ).apply()
    with closing(sqlite3.connect(private_home() / "prefect.db", timeout=60)) as database, database:
        database.execute(
            "update deployment set created = '2020-02-01 00:00:00.000000' where name = ?", [name]
        )
    return made


@pytest.mark.exhaustive
def test_serve_takes_over_from_a_users_own_prefect_and_leaves_it_unchanged(webhook, tmp_path, monkeypatch):
    monkeypatch.delenv("QXFLOW_USER_PREFECT_DATABASE")  # left by the tests' own server
    study = study_file(tmp_path, saved(lee_carter_world(), tmp_path), NOTIFY, name="served")
    served_long_ago("served", study=str(study), store=str(tmp_path / "store"))
    (home := tmp_path / "prefect").mkdir()
    with (
        closing(sqlite3.connect(private_home() / "prefect.db")) as ours,
        closing(sqlite3.connect(home / "prefect.db")) as theirs,
    ):
        ours.backup(theirs)
    url = f"sqlite+aiosqlite:///{home}/prefect.db"
    (home / "profiles.toml").write_text(
        f'active = "own"\n[profiles.own]\nPREFECT_API_DATABASE_CONNECTION_URL = "{url}"'
    )

    def content():
        return {path: path.is_file() and path.read_bytes() for path in home.rglob("*")}

    before, port = content(), free_port()
    environment = PROMPT | {"PREFECT_HOME": str(home), "QXFLOW_HOME": str(tmp_path / "own")}
    environment |= {"ALL_PROXY": f"socks5://127.0.0.1:{free_port()}", "NO_PROXY": "fd00::/8"}
    words = [*QXFLOW, "serve", study, "--port", port, "--store", "store", "--lookback", 25]
    with started(words, tmp_path, environment) as serve:
        until(lambda: webhook.heard, serve)  # the run of 2021, made up
        assert webhook.heard[0]["subject"] == "qxflow: served is complete"
        (password,) = re.findall(r"Password: (\S+)", serve.output())
        assert serve.output().count(password) == 1
        assert not any(password in " ".join(member.cmdline()) for member in serve.family())
        assert listening_addresses(serve) == {"127.0.0.1"}
        api = f"http://127.0.0.1:{port}/api"
        assert httpx.post(f"{api}/deployments/filter", trust_env=False).status_code == 401
        api = api.replace("//", f"//{password}@")
        (deployment,) = (own for own in post(f"{api}/deployments/filter") if own["name"] == "served")
        assert deployment["schedules"][0]["schedule"]["cron"] == "0 6 15 1 *"
        fire_soon(api, deployment)
        completed = {
            "state": {"type": {"any_": ["COMPLETED"]}},
            "deployment_id": {"any_": [deployment["id"]]},
        }
        until(lambda: len(post(f"{api}/flow_runs/filter", flow_runs=completed)) == 2, serve)
        os.killpg(serve.pid, signal.SIGINT)
        serve.wait(60)
        until(lambda: not serve.family(), seconds=30)
    assert qxflow.open_run(store=tmp_path / "store").manifest["study"]["data"]["lookback"] == 25
    with started([*QXFLOW, "run", study], tmp_path, environment) as run:
        assert run.wait(120) == 0, run.output()
    failing = [*QXFLOW, "run", study, "--set", "data.sources=nowhere"]
    screen, terminal = pty.openpty()  # on which Prefect notes its usage
    with subprocess.Popen(
        list(map(str, failing)), cwd=tmp_path, env=os.environ | environment, stderr=terminal
    ) as ended:
        os.close(terminal)
        with suppress(OSError), os.fdopen(screen, "rb") as shown:
            shown.read()
    assert ended.returncode == 2 and content() == before and len(webhook.heard) == 2
    kept = [path for path in (tmp_path / "own").glob("prefect/*") if path.is_file()]
    assert kept and not any(password.encode() in path.read_bytes() for path in kept)


@pytest.mark.exhaustive
def test_ui_shows_the_records_to_those_with_the_password(cli, tmp_path):
    made = cli("run", study_file(tmp_path, saved(lee_carter_world(), tmp_path)), "--json").json["run_id"]
    port = free_port()
    with started(
        [*QXFLOW, "ui", "--port", port], tmp_path, {"PREFECT_SERVER_API_AUTH_STRING": "me:hush"}
    ) as ui:
        until(lambda: "password is that in" in ui.output(), ui)
        assert httpx.get(f"http://127.0.0.1:{port}", trust_env=False, follow_redirects=True).is_success
        assert httpx.post(f"http://127.0.0.1:{port}/api/flow_runs/filter", trust_env=False).status_code == 401
        api = f"http://me:hush@127.0.0.1:{port}/api"
        assert made in [run["name"] for run in post(f"{api}/flow_runs/filter")] and "hush" not in ui.output()
        assert "slack-webhook" in [kind["slug"] for kind in post(f"{api}/block_types/filter")]


def test_a_missed_run_is_made_up_once(prefect_environment):
    missed = served_long_ago("missed", study="study.toml", store="store")
    annual_update.to_deployment("new", cron="0 6 15 1 *").apply()
    with get_client(sync_client=True) as client:

        def runs_after_restart(name):
            deployment = schedules.deployment_named(client, name)
            schedules.make_up(client, deployment)
            now = datetime.now(UTC)
            return [
                run
                for run in client.read_flow_runs()
                if run.deployment_id == deployment.id and run.expected_start_time < now
            ]

        assert not runs_after_restart("new")
        runs_after_restart("missed")
        (run,) = runs_after_restart("missed")
        for state in (Running(), Completed()):
            client.set_flow_run_state(run.id, state, force=True)
        assert len(runs_after_restart("missed")) == 1
        client.delete_deployment(missed)


@pytest.mark.parametrize("setting", ["data.horizn=3", "data.sources=nowhere"])
def test_a_scheduled_run_logs_bad_input_without_a_traceback(setting, prefect_environment, tmp_path, caplog):
    study = study_file(tmp_path, saved(lee_carter_world(), tmp_path))
    with pytest.raises(qxflow.QxflowError) as raised:
        annual_update(str(study), str(tmp_path / "store"), settings=[setting])
    assert str(raised.value) in caplog.messages and "Traceback" not in caplog.text


@pytest.mark.exhaustive
def test_every_end_of_a_scheduled_run_is_told(webhook, cli, tmp_path):
    cells = lee_carter_world()
    study = study_file(tmp_path, saved(cells[cells.year < 2014], tmp_path), f"{NOTIFY}\nlife_expectancy = 0")
    cli("run", study, "--if-changed"), cli("approve", "latest"), cli("run", study, "--if-changed")
    saved(cells, tmp_path)
    cli("run", study, "--if-changed")
    saved(cells.assign(deaths=-1.0), tmp_path)
    cli("run", study, "--if-changed", expect=2)
    study.write_text(study.read_text() + "\nbroken")
    with pytest.raises(qxflow.StudyError):
        annual_update(str(study), str(tmp_path / "qxflow-store"))
    cli("run", study, "--if-changed", expect=2)
    endings = ["is complete", "is unchanged", "is complete and needs review", *["failed"] * 3]
    assert [message["subject"].split(" ", 2)[2] for message in webhook.heard] == endings
    assert "Cohort e65" in webhook.heard[0]["body"] and "not valid TOML" in webhook.heard[-1]["body"]

    webhook.status = 500
    finished = cli(
        "run", study_file(tmp_path, saved(cells, tmp_path), NOTIFY, "other"), "--if-changed", "--json"
    )
    assert "was not sent" in finished.json["warnings"][0] and "hush" not in finished.out + finished.err
