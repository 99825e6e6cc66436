"""Keep a schedule's promise across restarts, and take over those in the user's own Prefect database."""

import asyncio
import hashlib
import logging
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any
from uuid import UUID

from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.actions import DeploymentScheduleCreate
from prefect.client.schemas.filters import FlowFilter, FlowRunFilter
from prefect.client.schemas.objects import FlowRun
from prefect.client.schemas.responses import DeploymentResponse
from prefect.client.schemas.sorting import FlowRunSort
from prefect.exceptions import ObjectNotFound
from prefect.server.schemas.schedules import CronSchedule

from qxflow._errors import QxflowError
from qxflow.flows.runtime.launch import flow_named
from qxflow.flows.runtime.server import private_home, user_database
from qxflow.flows.runtime.user_database import client_on_a_copy

log = logging.getLogger("qxflow")
_ENDED = ("COMPLETED", "FAILED", "CANCELLED")


def _flow() -> Any:
    return flow_named("annual_update")


def deployment_named(client: SyncPrefectClient, name: str) -> DeploymentResponse | None:
    with suppress(ObjectNotFound):
        return client.read_deployment_by_name(f"{_flow().name}/{name}")
    return None


def crons_of(deployment: DeploymentResponse) -> list[dict[str, Any]]:
    active = [entry.schedule.model_dump() for entry in deployment.schedules if entry.active]
    return [] if deployment.paused else [schedule for schedule in active if "cron" in schedule]


def _runs_of(client: SyncPrefectClient, deployment: DeploymentResponse) -> list[FlowRun]:
    of_deployment = FlowRunFilter.model_validate({"deployment_id": {"any_": [deployment.id]}})
    return client.read_flow_runs(flow_run_filter=of_deployment, sort=FlowRunSort.EXPECTED_START_TIME_DESC)


def _last_start(deployment: DeploymentResponse, runs: list[FlowRun]) -> datetime:
    """Give the time when its last finished run started, or else when it was made."""
    ended = [run for run in runs if run.state_type and run.state_type.value in _ENDED]
    return max(
        [deployment.created or datetime.now(UTC), *(run.start_time for run in ended if run.start_time)]
    )


def make_up(client: SyncPrefectClient, deployment: DeploymentResponse) -> None:
    """One run stands in for all that fell due since the last. Call it before the deployment is saved anew."""
    runs, now = _runs_of(client, deployment), datetime.now(UTC)
    overdue = [
        run
        for run in runs
        if run.state and run.state.is_scheduled() and (run.expected_start_time or now) < now
    ]
    for run in overdue:
        if run.auto_scheduled:
            client.delete_flow_run(run.id)
    if all(run.auto_scheduled for run in overdue):
        since = _last_start(deployment, runs)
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
    """Copy the deployments that `serve` once kept in the user's database. Each database is asked once."""
    marks, database = private_home() / "carried-over", user_database()
    marks.mkdir(exist_ok=True)
    if not database or (asked := marks / hashlib.sha256(bytes(database)).hexdigest()).exists():
        return
    try:
        with client_on_a_copy() as theirs:
            for saved in _served(theirs) if theirs else ():
                # An earlier version marked each one that it had copied, so that it could be deleted.
                if (
                    theirs
                    and not (marks / str(saved.id)).exists()
                    and not deployment_named(client, saved.name)
                ):
                    _copy(saved, _last_start(saved, _runs_of(theirs, saved)), client)
    except QxflowError as error:
        log.warning("No schedule was looked for in your own Prefect database. %s", error)
        return
    asked.touch()


def _served(client: SyncPrefectClient) -> list[DeploymentResponse]:
    """List the annual updates that have no worker."""
    of_flow = FlowFilter.model_validate({"name": {"any_": [_flow().name]}})
    return [saved for saved in client.read_deployments(flow_filter=of_flow) if not saved.work_queue_id]


def _copy(saved: DeploymentResponse, since: datetime, client: SyncPrefectClient) -> None:
    deployment = client.create_deployment(
        client.create_flow(_flow()),
        saved.name,
        schedules=[
            DeploymentScheduleCreate(schedule=entry.schedule) for entry in saved.schedules if entry.active
        ],
        parameters=saved.parameters,
        entrypoint=saved.entrypoint,
        parameter_openapi_schema=saved.parameter_openapi_schema,
        paused=saved.paused,
    )
    log.warning("The schedule of %s was carried over from your own Prefect database.", saved.name)
    _run_if_due(client, deployment, crons_of(saved), since)
