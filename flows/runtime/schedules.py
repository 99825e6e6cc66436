"""Keep a schedule's promise across restarts, and take over those in the user's own Prefect database."""

import asyncio
import json
import logging
import sqlite3
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any
from uuid import UUID

from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.actions import DeploymentScheduleCreate
from prefect.client.schemas.filters import FlowRunFilter
from prefect.client.schemas.responses import DeploymentResponse
from prefect.exceptions import ObjectNotFound
from prefect.server.schemas.schedules import CronSchedule

from qxflow.flows.annual_update import annual_update
from qxflow.flows.runtime.server import private_home
from qxflow.tasks.user_database import copy_of_database

log = logging.getLogger("qxflow")
_ENDED = ("COMPLETED", "FAILED", "CANCELLED")


def deployment_named(client: SyncPrefectClient, name: str) -> DeploymentResponse | None:
    with suppress(ObjectNotFound):
        return client.read_deployment_by_name(f"{annual_update.name}/{name}")
    return None


def crons_of(deployment: DeploymentResponse) -> list[dict[str, Any]]:
    active = [one.schedule.model_dump() for one in deployment.schedules if one.active]
    return [] if deployment.paused else [one for one in active if "cron" in one]


def make_up(client: SyncPrefectClient, deployment: DeploymentResponse) -> None:
    """One run stands in for all that fell due since the last. Call it before the deployment is saved anew."""
    own = FlowRunFilter.model_validate({"deployment_id": {"any_": [deployment.id]}})
    runs, now = client.read_flow_runs(flow_run_filter=own, sort="EXPECTED_START_TIME_DESC"), datetime.now(UTC)  # type: ignore[arg-type]
    ended = [
        run.start_time for run in runs if run.start_time and run.state_type and run.state_type.value in _ENDED
    ]
    overdue = [
        run
        for run in runs
        if run.state and run.state.is_scheduled() and (run.expected_start_time or now) < now
    ]
    for run in overdue:
        if run.auto_scheduled:
            client.delete_flow_run(run.id)
    if all(run.auto_scheduled for run in overdue):
        since = max([deployment.created or now, *ended])
        _run_if_due(client, deployment.id, crons_of(deployment), since, due=bool(overdue))


def _run_if_due(
    client: SyncPrefectClient,
    deployment: UUID,
    crons: list[dict[str, Any]],
    since: datetime,
    due: bool = False,
) -> None:
    for cron in crons:
        dates = asyncio.run(CronSchedule(**cron).get_dates(n=1, start=since))
        due |= bool(dates) and dates[0] <= datetime.now(UTC)
    if due:
        log.warning("A run fell due while the schedule was not being served. It is made up now.")
        client.create_flow_run_from_deployment(deployment)


def carry_over(client: SyncPrefectClient) -> None:
    """`serve` once kept its deployments in the user's database. Each is copied once, so it can be deleted."""
    marks = private_home() / "carried-over"
    marks.mkdir(exist_ok=True)
    for saved, schedules, since in _served_before():
        if not (mark := marks / str(UUID(saved["id"]))).exists() and not deployment_named(
            client, saved["name"]
        ):
            deployment = client.create_deployment(
                client.create_flow(annual_update),
                saved["name"],
                schedules=[DeploymentScheduleCreate(schedule=one) for one in schedules],
                parameters=json.loads(saved["parameters"]),
                entrypoint=saved["entrypoint"],
                parameter_openapi_schema=json.loads(saved["parameter_openapi_schema"]),
                paused=bool(saved["paused"]),
            )
            log.warning("The schedule of %s was carried over from your own Prefect database.", saved["name"])
            _run_if_due(
                client, deployment, [one for one in schedules if "cron" in one and not saved["paused"]], since
            )
        mark.touch()


def _served_before() -> list[tuple[sqlite3.Row, list[Any], datetime]]:
    """Each deployment that has no worker, its schedules, and when it was made or last ran."""
    deployments = (
        "select deployment.* from deployment join flow on flow.id = flow_id "
        "where flow.name = ? and work_queue_id is null"
    )
    schedules = "select schedule from deployment_schedule where deployment_id = ? and active"
    last = f"select max(start_time) from flow_run where deployment_id = ? and state_type in {_ENDED}"
    found = []
    with copy_of_database() as database, suppress(sqlite3.Error):
        for saved in database.execute(deployments, [annual_update.name]).fetchall():
            own = [json.loads(text) for (text,) in database.execute(schedules, [saved["id"]])]
            since = database.execute(last, [saved["id"]]).fetchone()[0] or saved["created"]
            found.append((saved, own, datetime.fromisoformat(since).replace(tzinfo=UTC)))
    return found
