"""Tell a team's Prefect server that the assumptions in force have changed, which starts a publication."""

import hashlib

from qxflow.flows.runtime.server import configured_url, prefect_server
from qxflow.store.history import Summary
from qxflow.store.runs import Store

CHANGED = "qxflow.assumptions.changed"


def announce_change(store: Store, run: Summary) -> str | None:
    """Send the event if a server is set, and give a warning if it did not arrive. The decision stands."""
    if not configured_url():
        return None
    from prefect.client.orchestration import get_client
    from prefect.events import Event

    place = hashlib.sha256(store.address.encode()).hexdigest()[:16]
    event = Event.model_validate(
        {
            "event": CHANGED,
            "resource": {
                "prefect.resource.id": f"qxflow.store.{place}",
                "prefect.resource.name": store.address[:500],
            },
            "payload": {"run_id": run["run_id"], "study": run["name"], "decision": run["decision"]},
        }
    )
    try:
        # `emit_event` would lose the event without a word if the server is down.
        with prefect_server(), get_client(sync_client=True) as client:
            client.request("POST", "/events", json=[event.model_dump(mode="json")]).raise_for_status()
    except Exception:  # whatever the transport raised
        return (
            "The Prefect server did not take the event that starts a publication. The decision is "
            "recorded, and the next scheduled publication makes up for it. To publish now, run: qxflow "
            "publish"
        )
    return None
