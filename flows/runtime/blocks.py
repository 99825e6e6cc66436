"""Prefect's blocks: the HMD login, and where notifications go."""

from typing import Any

from prefect.blocks.abstract import NotificationBlock
from prefect.blocks.core import Block
from prefect.client.orchestration import SyncPrefectClient, get_client
from prefect.exceptions import ObjectNotFound

from qxflow._errors import StudyError
from qxflow.flows.runtime.user_database import client_on_a_copy


def _load(slug: str) -> Any:
    """Load a block from the server in use, or else from where a script without a server has saved it."""
    with get_client(sync_client=True) as client:
        if block := _read(client, slug):
            return block
    with client_on_a_copy() as on_a_copy:
        return on_a_copy and _read(on_a_copy, slug)


def _read(client: SyncPrefectClient, slug: str) -> Block | None:
    kind, _, name = slug.partition("/")
    try:
        document = client.read_block_document_by_name(name, kind)
    except ObjectNotFound:
        return None
    return Block.get_block_class_from_key(kind)(**document.data)


def load_secret(name: str) -> tuple[str, str]:
    """Give the user name and the password in a secret block."""
    try:
        value = _load(f"secret/{name}").get()
        return str(value["username"]), str(value["password"])
    except (ValueError, KeyError, TypeError, AttributeError):
        raise StudyError(
            f"There is no Prefect secret {name!r} with a username and a password. Save one with "
            f'Secret(value={{"username": ..., "password": ...}}).save("{name}").'
        ) from None


def load_notifier(slug: str) -> NotificationBlock:
    """Give the notification block that a study names."""
    import prefect.blocks.notifications  # noqa: F401 (makes its types known)

    try:
        block = _load(slug)
    except (ValueError, KeyError):
        block = None
    if not isinstance(block, NotificationBlock):
        raise StudyError(
            f"review.notify: there is no Prefect notification block {slug!r}. Make it under Blocks in: "
            "qxflow ui"
        )
    return block
