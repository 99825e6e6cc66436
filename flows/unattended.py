"""A command that nobody watches."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from qxflow._errors import QxflowError
from qxflow.flows.notify import TOLD, notifier_name, tell_of_failure
from qxflow.flows.runtime.server import prefect_server


@contextmanager
def telling_of_failure(study: Path, settings: Sequence[str] | None, store: str) -> Iterator[None]:
    """For what stops a scheduled command before its flow can speak: the study, the ledger or the server."""
    before = len(TOLD)
    try:
        yield
    except QxflowError as error:
        if len(TOLD) == before and (slug := notifier_name(str(study), settings, store)):
            for private in (False, True):
                with suppress(QxflowError), prefect_server(always_private=private):
                    tell_of_failure(slug, str(study), str(error))
                    break
        raise
