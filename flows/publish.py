"""Publish the approved assumptions. It reads the ledger itself, so it may run at any time, and twice."""

import logging
from dataclasses import asdict
from pathlib import Path
from typing import Any

from prefect import flow

from qxflow._errors import QxflowError
from qxflow.flows.wiring import call, graph
from qxflow.reports.exports.publication import open_target
from qxflow.store.attempt import CancelledError
from qxflow.store.runs import Store
from qxflow.tasks import publishing

log = logging.getLogger("qxflow")


@flow(name="qxflow-publish", persist_result=False)
def publish(store: str, to: str | None = None, signers: str | None = None) -> dict[str, Any]:
    """Verify the ledger, write the exports of each study's approved run, and move its current.json last.

    Args:
        store: The absolute path of the store, or its bucket's URL.
        to: The absolute path of the folder to publish to, or a bucket's URL. Without one, nothing is done.
        signers: The absolute path of a list of signers, by whom each published run must have been approved.
    """
    if not to:
        log.warning("Nothing is published, as no place is set. Deploy again with QXFLOW_PUBLISH_TO.")
        return {"to": None, "studies": []}
    source, published, faults = Store(store), [], []
    target = open_target(to, source)
    with graph():
        studies = call(publishing.verify, source)
        for study in studies:
            try:
                published.append(
                    call(
                        publishing.publish,
                        source,
                        target,
                        study,
                        Path(signers) if signers else None,
                        label=study,
                    )
                )
            except CancelledError:
                raise
            except QxflowError as error:  # one study must not hold back the others
                faults.append(error)
    if faults:
        others = f" The other {len(published)} studies are published." if published else ""
        faults[0].args = ("\n".join(map(str, faults)) + others,)
        raise faults[0]
    return {"to": target.address, "studies": list(map(asdict, published))}
