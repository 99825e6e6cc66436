"""Stay up: to run a study's annual update on a schedule, or only to show Prefect's records."""

import logging
import os
import re
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from qxflow._errors import StudyError
from qxflow.flows.runtime.launch import flow_named
from qxflow.flows.runtime.server import PASSWORD_VARIABLES, Door, new_password, prefect_server
from qxflow.planning.study import Study
from qxflow.store.runs import Store

log = logging.getLogger("qxflow")
_USUAL_PORT = 4200
# Shows a line to the person at the terminal. A password must not pass through logging.
Say = Callable[[str], None]


def show_records(port: int | None, say: Say) -> None:
    """Blocks until interrupted."""
    with _opened(port, say, always_private=True):
        while True:
            time.sleep(1)


def serve(
    path: Path,
    study: Study,
    store: Store,
    cron: str | None,
    timezone: str | None,
    port: int | None,
    parameters: dict,
    say: Say,
) -> None:
    """Blocks until interrupted. Without `cron`, the schedule is the one that was served last."""
    from prefect.client.orchestration import get_client
    from prefect.schedules import Cron
    from prefect.types.entrypoint import EntrypointType

    if cron:
        _check_schedule(cron, timezone)
    name = re.sub(r"[^\w.-]+", "-", study.name).strip("-") or "study"
    with _opened(port, say):
        from qxflow.flows.runtime import schedules
        from qxflow.flows.runtime.blocks import load_notifier

        if study.review.notify:  # better to fail now, while somebody is watching
            load_notifier(study.review.notify)
        with get_client(sync_client=True) as client:
            saved = schedules.deployment_named(client, name)
            crons = [{"cron": cron}] if cron else schedules.crons_of(saved) if saved else []
            if not crons:
                raise StudyError(f'{study.name} has no schedule yet. Give one, as in --cron "0 6 15 1 *".')
            if saved:
                schedules.make_up(client, saved)
        log.warning(
            "Serving %s on %s.", study.name, " and ".join(repr(schedule["cron"]) for schedule in crons)
        )
        flow_named("annual_update").serve(
            name=name,
            schedules=[
                Cron(schedule["cron"], timezone=timezone or schedule.get("timezone")) for schedule in crons
            ],
            parameters={"study": str(path.resolve()), "store": store.address, **parameters},
            entrypoint_type=EntrypointType.MODULE_PATH,
            limit=1,
            # Pausing would drop the next scheduled run, which may be a year away.
            pause_on_shutdown=False,
            print_starting_message=False,
        )


def _check_schedule(cron: str, timezone: str | None) -> None:
    from prefect.client.schemas.schedules import CronSchedule

    try:
        CronSchedule(cron=cron, timezone=timezone)
    except ValueError:
        raise StudyError(
            f"--cron {cron!r}{f' with --timezone {timezone!r}' if timezone else ''} is no schedule. Write "
            'minute, hour, day, month and weekday: "0 6 15 1 *" is 06:00 on 15 January. A time zone looks '
            "like Europe/Brussels."
        ) from None


@contextmanager
def _opened(port: int | None, say: Say, always_private: bool = False) -> Iterator[None]:
    """Whoever can change a deployment can run code as its owner, so the server always has a password."""
    variable = next((name for name in PASSWORD_VARIABLES if os.environ.get(name)), None)
    door = Door(
        _free(_USUAL_PORT) if port is None else port, os.environ[variable] if variable else new_password()
    )
    if not door.password.isascii():
        raise StudyError(f"{variable} must be plain ASCII: Prefect cannot compare other letters.")
    with prefect_server(door=door, always_private=always_private) as private:
        from prefect.client.orchestration import get_client
        from prefect.settings import get_current_settings

        from qxflow.flows.runtime.schedules import carry_over

        if private:
            with get_client(sync_client=True) as client:
                carry_over(client)
        page = re.sub(r"//.*@", "//", str(get_current_settings().api.url)).removesuffix("/api")
        log.warning("Prefect's UI: %s. Stop with Ctrl-C.", page)
        if private:
            say(f"The password is that in {variable}." if variable else f"Password: {door.password}")
        yield


def _free(port: int) -> int:
    """The port, or 0 for any if it is taken."""
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return 0
    return port
