"""Prefect's blocks: the HMD login, and where notifications go."""

from typing import Any

from prefect.blocks.abstract import NotificationBlock
from prefect.blocks.core import Block

from qxflow._errors import StudyError
from qxflow.tasks.user_database import saved_block


def _load(slug: str) -> Any:
    """From the server in use, or else from where a script's `save` puts it when there is no server."""
    try:
        return Block.load(slug, _sync=True)  # type: ignore[call-arg]
    except ValueError:
        kind, _, name = slug.partition("/")
        saved = saved_block(kind, name)
    return saved and Block.get_block_class_from_key(kind)(**saved)


def load_secret(name: str) -> tuple[str, str]:
    try:
        value = _load(f"secret/{name}").get()
        return str(value["username"]), str(value["password"])
    except (ValueError, KeyError, TypeError, AttributeError):
        raise StudyError(
            f"There is no Prefect secret {name!r} with a username and a password. Save one with "
            f'Secret(value={{"username": ..., "password": ...}}).save("{name}").'
        ) from None


def load_notifier(slug: str) -> NotificationBlock:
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
