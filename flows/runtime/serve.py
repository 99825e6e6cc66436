"""Run a study's annual update on a schedule, with no worker or deployment to set up."""

import logging
import re
import socket
from pathlib import Path

from qxflow._errors import StudyError
from qxflow.flows.runtime.server import prefect_server
from qxflow.store.runs import Store

log = logging.getLogger("qxflow")
_USUAL_PORT = 4200


def serve(
    study: Path, name: str, store: Store, cron: str, timezone: str | None, port: int | None, parameters: dict
) -> None:
    """Blocks until interrupted."""
    from prefect.client.schemas.schedules import CronSchedule
    from prefect.schedules import Cron
    from prefect.settings import get_current_settings
    from prefect.types.entrypoint import EntrypointType

    try:
        CronSchedule(cron=cron, timezone=timezone)
    except ValueError:
        raise StudyError(
            f"--cron {cron!r}{f' with --timezone {timezone!r}' if timezone else ''} is no schedule. Write "
            "minute, hour, "
            'day, month and weekday: "0 6 15 1 *" is 06:00 on 15 January. A time zone looks like '
            "Europe/Brussels."
        ) from None
    with prefect_server(serve_port=_free(_USUAL_PORT) if port is None else port):
        from qxflow.flows.annual_update import annual_update

        page = re.sub(r"//.*@", "//", str(get_current_settings().api.url)).removesuffix("/api")
        log.warning("Serving %s on %r. Prefect's UI: %s. Stop with Ctrl-C.", name, cron, page)
        annual_update.serve(
            name=re.sub(r"[^\w.-]+", "-", name).strip("-") or "study",
            schedule=Cron(cron, timezone=timezone),
            parameters={"study": str(study.resolve()), "store": str(store.path), **parameters},
            entrypoint_type=EntrypointType.MODULE_PATH,
            limit=1,
            # Pausing would drop the next scheduled run, which may be a year away.
            pause_on_shutdown=False,
            print_starting_message=False,
        )


def _free(port: int) -> int:
    """The port, or 0 for any if it is taken."""
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return 0
    return port
