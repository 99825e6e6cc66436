"""One thin Prefect task per stage."""

import logging
import os

from qxflow._errors import QxflowError

# Prefect reads these when it is first imported, and sends usage data unless they are set.
os.environ.update(
    DO_NOT_TRACK="1",
    PREFECT_SERVER_ANALYTICS_ENABLED="false",
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY="false",
    PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS="false",
)


def _without_traceback(record: logging.LogRecord) -> bool:
    """Prefect logs how a scheduled run ended. For bad input, the message says it all."""
    if record.exc_info and isinstance(error := record.exc_info[1], QxflowError):
        record.msg, record.args, record.exc_info = "%s", (str(error),), None
    return True


for _name in ("prefect.flow_runs", "prefect.task_runs"):
    logging.getLogger(_name).addFilter(_without_traceback)
